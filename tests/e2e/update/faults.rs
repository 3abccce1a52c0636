//! Full disks, missing rights, kills and other writers.

use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use super::*;
use crate::compat::tools::{Disk, NOBODY, User, has, has_root};
use crate::faults::permissions::mode_and_owner;
use crate::support::{EDSYNC, Process, wait_for};

/// Edits, a swap, a renamed folder, a new one, and a folder that becomes a file.
fn busy_update() -> Lab {
    let lab = twins();
    edit(&lab, "new/0/file0", 3);
    edit(&lab, "new/1/file1", 3);
    sh(
        &lab,
        "mkdir old/box; cp new/2/file2 old/box/x; echo more >>old/box/x; cd new
         cp ../old/box/x box; mv 1 one; mv 0/file3 swap; mv 0/file6 0/file3; mv swap 0/file6
         mkdir -p a/b; echo new >a/b/c; rm 2/file5; chmod 600 2/file8",
    );
    lab.run("sketch new --for old -o new.sk").ok();
    lab
}

/// `patch copy new.sk` under strace, with a fault in the `nth` of each of these system calls.
fn patch_with_fault(lab: &Lab, calls: &str, fault: &str, nth: u32) -> Command {
    let mut command = lab.command("client", "strace");
    let inject = format!("inject={calls}:{fault}:when={nth}");
    command.args(["-o", "trace", "-e", &format!("trace={calls}"), "-e", &inject]);
    command.args([EDSYNC, "patch", "copy", "new.sk"]);
    command
}

#[test]
fn a_patch_that_is_killed_or_fails_at_any_step_is_completed_by_the_next() {
    if !has(&["strace"]) {
        return;
    }
    let lab = busy_update();
    for (calls, fault) in [
        ("linkat", "signal=KILL"),
        ("renameat,renameat2", "signal=KILL"),
        ("unlinkat", "signal=KILL"),
        ("renameat,renameat2", "error=EIO"),
    ] {
        let is_stopped = |&nth: &u32| {
            sh(&lab, "rm -rf copy; cp -a old copy");
            let ran = Ran::of(&mut patch_with_fault(&lab, calls, fault, nth));
            assert!(ran.code <= 0 || ran.stderr.contains("partly updated"), "{ran:#?}");
            lab.run("patch copy new.sk").ok();
            lab.assert_mirrored("new", "copy");
            ran.code != 0
        };
        assert!((1..).take_while(is_stopped).count() >= 3, "{calls}");
    }
}

/// Starts a patch, and returns once it has stopped in the middle of staging.
fn stopped_patch(lab: &Lab) -> (Process, Pid) {
    sh(lab, "cp -a old copy");
    let strace = lab.spawn(patch_with_fault(lab, "linkat", "signal=STOP", 1), "patch.log");
    let trace = || std::fs::read_to_string(lab.path("trace")).unwrap_or_default();
    wait_for("the patch to stop", || trace().contains("stopped by SIGSTOP"));
    let children = format!("/proc/{0}/task/{0}/children", strace.child.id());
    let child = std::fs::read_to_string(children).unwrap().trim().parse().unwrap();
    (strace, Pid::from_raw(child).unwrap())
}

#[test]
fn a_file_that_changes_meanwhile_is_not_overwritten() {
    if !has(&["strace"]) {
        return;
    }
    let lab = busy_update();
    let (mut strace, patch) = stopped_patch(&lab);
    sh(&lab, "echo precious | tee -a copy/0/file0 >>old/0/file0");
    kill_process(patch, Signal::CONT).unwrap();
    assert_eq!(strace.child.wait().unwrap().code(), Some(11));
    assert!(strace.log().contains("copy/0/file0 changed meanwhile"));
    sh(&lab, "diff -r old copy");
}

#[test]
fn a_push_waits_for_a_patch() {
    if !has(&["strace"]) {
        return;
    }
    let lab = busy_update();
    let (mut strace, patch) = stopped_patch(&lab);
    let mut push = lab.command("client", EDSYNC);
    push.args(["push", "new/", "copy"]);
    let mut push = lab.spawn(push, "push.log");
    wait_for("the push to wait", || push.log().contains("waiting for another edsync"));
    kill_process(patch, Signal::CONT).unwrap();
    assert!(strace.child.wait().unwrap().success() && push.child.wait().unwrap().success());
    lab.assert_mirrored("new", "copy");
}

#[test]
fn a_full_disk_changes_nothing() {
    let lab = twins();
    let Some(_disk) = Disk::mount(&lab, "mount -t tmpfs -o size=320k tmpfs mounted") else {
        return;
    };
    sh(&lab, "cp -a old disk/copy; mkdir new/added; rm new/0/file0");
    (1..12).for_each(|file| edit(&lab, &format!("new/{}/file{file}", file % 3), 1));
    for added in [10, 900_000] {
        lab.write("new/added/file", vec![0; added]);
        lab.run("sketch new --for old -o new.sk").ok();
        run_without_effect(&lab, "disk/copy", "patch disk/copy new.sk").fails(11, "No space");
    }
}

#[test]
fn a_folder_of_another_user_changes_nothing_and_a_read_only_one_is_patched() {
    if !has_root() {
        return;
    }
    let user = User::new();
    user.sh("mkdir -p old/a old/z; seq 99 | tee old/a/one >old/z/two; cp -a old new
         echo 1 | tee -a new/a/one >>new/z/two; chmod 555 {old,new}/a");
    user.run("sketch new -k 4 -o new.sk").ok();
    sh(&user.0, "chown 0 old/z");
    let before = tree(&user.0.path("old"));
    for flags in ["-n", ""] {
        user.run(&format!("patch {flags} old new.sk")).fails(11, "old/z/two: Permission denied");
    }
    assert_eq!(tree(&user.0.path("old")), before);
    sh(&user.0, &format!("chown {NOBODY} old/z"));
    user.run("patch old new.sk").ok();
    user.0.assert_mirrored("new", "old");

    user.sh("chmod 0 new/z/two");
    user.run("sketch new -k 4 -o new.sk").fails(11, "new/z/two: Permission denied");
}

#[test]
fn root_does_not_make_a_users_setuid_file_its_own() {
    if !has_root() {
        return;
    }
    let lab = twins();
    sh(&lab, &format!("cd new/0; chown {NOBODY} file0; chmod 4755 file0 file3"));
    lab.run("sketch new -k 0 -o new.sk").ok();
    lab.run("patch old new.sk").ok();
    assert_eq!(mode_and_owner(&lab, "old/0/file0"), (0o755, 0));
    assert_eq!(mode_and_owner(&lab, "old/0/file3"), (0o4755, 0));
}
