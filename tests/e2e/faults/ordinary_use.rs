//! Dry runs, `flock`, the cap on the state, and `~` where no shell expands it.

use std::fs::File;

use super::flow::{Flow, start_run};
use crate::compat::tools::sh;
use crate::service::site::Site;
use crate::support::{EDSYNC, Lab, Ran, wait_for};

test_flows!(a_dry_run_names_what_the_real_run_changes: send, receive, two_way_out);
fn a_dry_run_names_what_the_real_run_changes(flow: Flow) {
    let lab = flow.lab();
    let _server = lab.serve();
    // Only a remembered state shows a change that keeps the size and the time.
    let write = |text: &str| {
        lab.write(flow.source("file"), text);
        sh(&lab, &format!("touch -d 2020-01-01 {}", flow.source("file")));
    };
    let changed_paths = |flags: &str| {
        let report = lab.run(&format!("{} --remember --json {flags}", flow.remote)).ok().json();
        Vec::from_iter(report["files"].as_array().unwrap().iter().map(|file| file["path"].clone()))
    };
    write("aaaa");
    changed_paths("");
    write("bbbb");
    let announced = changed_paths("-n");
    assert_eq!(lab.text(&flow.copy("file")), "aaaa");
    assert_eq!(announced, changed_paths(""));
    assert!(flow.has_arrived(&lab, "file"));
}

/// Locks the destination as `flock DEST edsync ...` does.
fn lock_destination(lab: &Lab, flow: Flow) -> File {
    lab.create(&[&flow.source("file")]);
    std::fs::create_dir_all(lab.path(flow.to)).unwrap();
    let folder = File::open(lab.path(flow.to)).unwrap();
    folder.lock().unwrap();
    folder
}

test_flows!(a_run_writes_to_a_destination_under_flock);
fn a_run_writes_to_a_destination_under_flock(flow: Flow) {
    let lab = Lab::new();
    let _lock = lock_destination(&lab, flow);
    let mut run = start_run(&lab, flow.local);
    wait_for("the run to end", || run.child.try_wait().unwrap().is_some());
    assert!(run.child.wait().unwrap().success() && flow.has_arrived(&lab, "file"));
}

test_flows!(a_mirror_writes_to_a_destination_under_flock);
fn a_mirror_writes_to_a_destination_under_flock(flow: Flow) {
    let lab = Lab::new();
    let _lock = lock_destination(&lab, flow);
    let _daemons = lab.start_pair(flow.keys);
    assert!(flow.has_arrived(&lab, "file"));
}

/// Remembers a tree for many destinations, whose listings together take far more than `CAP`.
fn assert_state_is_capped(flags: &str, config: &str) {
    const CAP: u64 = 256 << 10;
    let lab = Lab::new();
    lab.write("client/config.toml", config);
    for file in 0..300 {
        lab.write(format!("src/{file:0>150}"), file.to_string());
    }
    for destination in 0..8 {
        lab.run(&format!("push --remember {flags} src/ copy{destination}")).ok();
    }
    let size = |name: &String| lab.path("client/state").join(name).metadata().unwrap().len();
    let bytes: u64 = lab.names("client/state").iter().map(size).sum();
    // SQLite's own files come on top.
    assert!(bytes <= CAP + (64 << 10), "{bytes} bytes");
}

#[test]
fn the_state_cap_flag_holds_for_many_destinations() {
    assert_state_is_capped("--state-cap 256K", "");
}

#[test]
fn the_state_cap_key_holds_for_many_destinations() {
    assert_state_is_capped("", "state_cap = '256K'");
}

/// Runs with the folder `home` as the home folder.
fn run_with_backups_in_home(lab: &Lab, arguments: &str) -> Ran {
    let mut command = lab.command("client", EDSYNC);
    command.args(arguments.split(' ')).arg("--backup-dir=~/old");
    Ran::of(command.env("HOME", lab.path("home")))
}

/// Mirrors `file` with a run, and then changes it at the source.
fn prepare_a_file_to_replace(lab: &Lab, flow: Flow, arguments: &str) {
    sh(lab, "mkdir -p home src share");
    lab.write(flow.source("file"), "old");
    lab.run(arguments).ok();
    lab.write(flow.source("file"), "newer");
}

test_flows!(a_tilde_in_the_backup_folder_is_the_home_folder);
fn a_tilde_in_the_backup_folder_is_the_home_folder(flow: Flow) {
    let lab = Lab::new();
    prepare_a_file_to_replace(&lab, flow, flow.local);
    run_with_backups_in_home(&lab, flow.local).ok();
    assert_eq!(lab.names(flow.to), ["file"]);
    assert_eq!([lab.text(&flow.copy("file")), lab.text("home/old/file")], ["newer", "old"]);
}

test_flows!(a_tilde_in_the_backup_folder_of_a_share_is_refused: send, two_way_out);
fn a_tilde_in_the_backup_folder_of_a_share_is_refused(flow: Flow) {
    let lab = Lab::new();
    let _server = lab.serve();
    prepare_a_file_to_replace(&lab, flow, flow.remote);
    let ran = run_with_backups_in_home(&lab, flow.remote);
    assert!(ran.code != 0 && ran.stderr.contains('~'), "{ran:#?}");
    assert_eq!(lab.names("share"), ["file"]);
    assert_eq!(lab.text("share/file"), "old");
    assert!(lab.names("home").is_empty());
}
