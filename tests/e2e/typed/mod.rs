//! What people type, and the accounts that they type it in.

mod homeless;
mod output;
mod overlap;
mod rules;
mod setup;
mod terminal;
mod values;

use crate::support::{EDSYNC, EDSYNCD, Lab, Process, Ran};

/// Runs a shell script in which `$EDSYNC` is the program, and `home` the home folder.
fn shell(lab: &Lab, script: &str) -> Ran {
    let mut command = lab.command("client", "bash");
    Ran::of(command.args(["-ec", script]).env("EDSYNC", EDSYNC).env("HOME", lab.path("home")))
}

/// Runs `edsyncd --check` on this configuration.
fn check(lab: &Lab, config: &str) -> Ran {
    lab.write("client/config.toml", config);
    Ran::of(lab.command("client", EDSYNCD).arg("--check").env("HOME", lab.path("home")))
}

/// A mirror of `src` to `dest`, whose further keys start on line 4.
fn mirror(lab: &Lab, keys: &str) -> String {
    format!("[[mirror]]\npath = '../src'\nto = [{:?}]\n{keys}\n", lab.path("dest"))
}

fn watch(lab: &Lab, arguments: &str) -> Process {
    let mut command = lab.command("client", EDSYNC);
    command.arg("watch").args(arguments.split(' '));
    lab.spawn(command, "watch.log")
}
