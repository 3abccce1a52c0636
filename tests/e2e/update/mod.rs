//! `sketch` and `patch` with no return channel.

mod faults;
mod files;
mod folders;
mod golden;
mod refusals;

use crate::compat::tools::sh;
use crate::support::{Lab, Ran, noise, tree};
use crate::transfer::scattered;

/// `old` has twelve files of noise in three folders, and `new` is a copy of it.
fn twins() -> Lab {
    let lab = Lab::new();
    for file in 0..12 {
        lab.write(format!("old/{}/file{file}", file % 3), noise(20_000 + file as usize, file));
    }
    sh(&lab, "cp -a old new");
    lab
}

fn edit(lab: &Lab, path: &str, edits: usize) {
    lab.write(path, scattered(&lab.read(path), edits));
}

/// Runs a command that must leave `folder` exactly as it is.
#[track_caller]
fn run_without_effect(lab: &Lab, folder: &str, arguments: &str) -> Ran {
    let state = || (tree(&lab.path(folder)), sh(lab, &format!("stat -c '%a %y' {folder}")));
    let before = state();
    let ran = lab.run(arguments);
    assert_eq!(state(), before, "{ran:#?}");
    ran
}

/// Makes `new.sk` of `new`, patches a copy of `old` with it, and returns the size of the sketch.
#[track_caller]
fn update_copy(lab: &Lab, flags: &str) -> usize {
    lab.run(&format!("sketch new {flags} -o new.sk")).ok();
    sh(lab, "rm -rf copy; cp -a old copy");
    lab.run("patch copy new.sk").ok();
    lab.assert_mirrored("new", "copy");
    lab.read("new.sk").len()
}
