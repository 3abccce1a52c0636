//! Setuid bits, and folders that cannot be read.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;

use super::flow::Flow;
use crate::compat::tools::{NOBODY, User, has_root, sh};
use crate::service::site::Site;
use crate::support::{EDSYNCD, Lab, Process, wait_for};

const SET_ID_BITS: u32 = 0o6000;

/// Gives a machine's home and a folder to [`NOBODY`], and starts its daemon as that user.
pub fn start_as_nobody(lab: &Lab, machine: &str, folder: &str) -> Process {
    // The build folder may be closed to others.
    let (built, copy) = (lab.program(machine, EDSYNCD), format!("{machine}-edsyncd"));
    sh(lab, &format!("[ -e {copy} ] || ln {built:?} {copy} || cp {built:?} {copy}"));
    sh(lab, &format!("chmod 755 .; chown -R --from=0:0 {NOBODY}:{NOBODY} {machine} {folder}"));
    let mut command = lab.command(machine, lab.path(copy));
    command.uid(NOBODY).gid(NOBODY);
    let daemon = lab.spawn(command, &format!("{machine}.log"));
    wait_for("edsyncd to be ready", || daemon.log().contains("is ready"));
    daemon
}

/// [`Lab::serve`], with a daemon that has no privileges.
pub fn serve_as_nobody(lab: &Lab) -> Process {
    drop(lab.serve());
    start_as_nobody(lab, "server", "share")
}

pub fn mode_and_owner(lab: &Lab, path: &str) -> (u32, u32) {
    let meta = lab.path(path).metadata().unwrap();
    (meta.mode() & 0o7777, meta.uid())
}

test_flows!(a_copy_that_root_owns_is_not_setuid);
fn a_copy_that_root_owns_is_not_setuid(flow: Flow) {
    if !has_root() {
        return;
    }
    let lab = flow.lab();
    let files = [("setuid", 0o4755), ("setgid", 0o2755), ("later", 0o6755)];
    files.iter().for_each(|(name, _)| lab.create(&[&flow.source(name)]));
    let in_source = |script: &str| sh(&lab, &format!("cd {}; {script}", flow.from));
    in_source(&format!("chown {NOBODY}:{NOBODY} *; chmod 4755 setuid; chmod 2755 setgid"));
    lab.run(flow.local).ok();
    in_source("chmod 6755 later");
    for _ in 0..2 {
        lab.run(flow.local).ok();
        for (name, mode) in files {
            assert_eq!(mode_and_owner(&lab, &flow.copy(name)), (mode & !SET_ID_BITS, 0), "{name}");
            assert_eq!(mode_and_owner(&lab, &flow.source(name)), (mode, NOBODY), "{name}");
        }
    }
}

#[test]
fn a_copy_with_the_same_owner_stays_setuid() {
    if !has_root() {
        return;
    }
    let lab = Lab::new();
    lab.create(&["src/users", "src/roots"]);
    sh(&lab, &format!("chown {NOBODY}:{NOBODY} src/users; chmod 6755 src/*"));
    lab.run("push -a src/ with-owners").ok();
    assert_eq!(mode_and_owner(&lab, "with-owners/users"), (0o6755, NOBODY));
    lab.run("push src/ without").ok();
    assert_eq!(mode_and_owner(&lab, "without/roots"), (0o6755, 0));
}

test_flows!(a_run_deletes_beside_an_unreadable_lost_and_found);
fn a_run_deletes_beside_an_unreadable_lost_and_found(flow: Flow) {
    if !has_root() {
        return;
    }
    let user = User::new();
    user.sh(&format!("mkdir src share; cd {}; echo 1 > deleted; echo 2 > kept", flow.from));
    sh(&user.0, &format!("mkdir -m 700 {}", flow.source("lost+found")));
    user.run(flow.local);
    assert!(flow.has_arrived(&user.0, "deleted"));
    user.sh(&format!("cd {}; rm deleted; echo 3 > new", flow.from));
    let ran = user.run(flow.local);
    assert_eq!(user.0.texts(flow.to), ["2\n", "3\n"], "{ran:#?}");
}

test_flows!(a_mirror_deletes_beside_an_unreadable_lost_and_found);
fn a_mirror_deletes_beside_an_unreadable_lost_and_found(flow: Flow) {
    if !has_root() {
        return;
    }
    let lab = Lab::new();
    lab.create(&[&flow.source("deleted"), &flow.source("readings")]);
    // Another group than root's keeps it from being given away with the rest.
    let folder = flow.source("lost+found");
    sh(&lab, &format!("mkdir -m 700 {folder}; chgrp {NOBODY} {folder}"));
    let _server = serve_as_nobody(&lab);
    lab.add_mirror("client", "src", "server:data", flow.keys);
    let _client = start_as_nobody(&lab, "client", "src");
    flow.wait_for_arrival(&lab, "deleted");
    lab.remove(&flow.source("deleted"));
    flow.send_reading(&lab);
    wait_for("the deletion", || !lab.path(flow.copy("deleted")).exists());
}

test_flows!(the_copy_of_a_folder_that_became_unreadable_stays);
fn the_copy_of_a_folder_that_became_unreadable_stays(flow: Flow) {
    if !has_root() {
        return;
    }
    let user = User::new();
    user.sh(&format!("mkdir src share; cd {}; mkdir private; echo 1 > private/file", flow.from));
    user.run(flow.local).ok();
    sh(&user.0, &format!("cd {}; chown 0 private; chmod 700 private; echo 2 > new", flow.from));
    user.run(flow.local).fails(23, "private");
    assert!(flow.has_arrived(&user.0, "new") && flow.has_arrived(&user.0, "private/file"));
}
