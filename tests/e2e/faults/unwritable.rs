//! A file that the receiver cannot take costs few bytes, is reported, and holds up no other.

use super::flow::{Flow, has_problem};
use super::mounts::{Mount, can_mount_exfat, in_own_namespace};
use super::permissions::{serve_as_nobody, start_as_nobody};
use crate::compat::tools::{NOBODY, has_root, sh};
use crate::service::site::Site;
use crate::support::{Lab, noise, wait_for};

const SIZE: usize = 600_000;
/// Enough for a connection and a few small passes, and far less than the file.
const MAX_BYTES: u64 = 30_000;
const NO_SPACE: &str = "No space left on device";
const ILLEGAL_NAME: &str = "cam 12:30.jpg";

/// Adds `path`, which cannot be written, between two small files, and makes one run.
#[track_caller]
fn assert_run_refuses(lab: &Lab, flow: Flow, path: &str, code: i32, message: &str) {
    lab.write(flow.source(path), noise(SIZE, 1));
    lab.create(&[&flow.source("a"), &flow.source("z")]);
    let ran = lab.run(&format!("{} --json", flow.remote));
    assert!(flow.has_arrived(lab, "a") && flow.has_arrived(lab, "z"), "{ran:#?}");
    assert!(ran.wire_bytes() < MAX_BYTES, "{} bytes", ran.wire_bytes());
    assert!(ran.stderr.contains(path), "{ran:#?}");
    ran.fails(code, message);
    assert!(!lab.path(flow.copy(path)).exists());
}

/// Adds `path`, which cannot be written, to a running mirror, and appends to another file.
#[track_caller]
fn assert_mirror_refuses(lab: &Lab, flow: Flow, path: &str, cause: &str) {
    let before = lab.wire();
    let assert_cheap = || {
        let bytes = lab.wire() - before;
        assert!(bytes < MAX_BYTES, "{bytes} bytes");
    };
    lab.write("scratch", noise(SIZE, 1));
    lab.rename("scratch", &flow.source(path));
    wait_for("a problem in the status", || {
        assert_cheap();
        has_problem(lab, &[path, cause])
    });
    for _ in 0..2 {
        flow.send_reading(lab);
    }
    assert_cheap();
    assert!(has_problem(lab, &[path, cause]));
    assert_eq!(lab.mirrors()[0]["state"], "syncing");
}

#[track_caller]
fn assert_mirror_recovers(lab: &Lab, flow: Flow, path: &str) {
    flow.wait_for_arrival(lab, path);
    assert_eq!(lab.wait_for_state("in-sync")["problems"], serde_json::json!([]));
}

/// Mounts a disk that has room for the file only once `ballast` is gone. That lies outside the
/// mirrored folder, so its removal raises no event there.
fn nearly_full_disk(lab: &Lab, flow: Flow) -> [Mount<'_>; 2] {
    let disk = Mount::tmpfs(lab, "1m", "disk");
    sh(lab, "mkdir disk/folder; head -c 700000 /dev/zero > disk/ballast");
    [Mount::bind(lab, "disk/folder", flow.to), disk]
}

test_flows!(a_run_refuses_a_file_that_does_not_fit);
fn a_run_refuses_a_file_that_does_not_fit(flow: Flow) {
    if !in_own_namespace() {
        return;
    }
    let lab = Lab::new();
    let _disk = nearly_full_disk(&lab, flow);
    let _server = lab.serve();
    assert_run_refuses(&lab, flow, "movie", 11, NO_SPACE);
    assert_eq!(lab.names(flow.to), ["a", "z"]);
}

test_flows!(a_mirror_waits_for_room);
fn a_mirror_waits_for_room(flow: Flow) {
    if !in_own_namespace() {
        return;
    }
    let lab = Lab::new();
    let _disk = nearly_full_disk(&lab, flow);
    lab.create(&[&flow.source("readings")]);
    let _daemons = lab.start_pair(flow.keys);
    assert_mirror_refuses(&lab, flow, "movie", NO_SPACE);
    lab.remove("disk/ballast");
    assert_mirror_recovers(&lab, flow, "movie");
}

test_flows!(a_run_refuses_a_file_without_permission: send, two_way_out);
fn a_run_refuses_a_file_without_permission(flow: Flow) {
    if !has_root() {
        return;
    }
    let lab = Lab::new();
    let _server = serve_as_nobody(&lab);
    sh(&lab, "mkdir -p src/locked share/locked");
    assert_run_refuses(&lab, flow, "locked/scan", 23, "Permission denied");
}

test_flows!(a_mirror_waits_for_permission);
fn a_mirror_waits_for_permission(flow: Flow) {
    if !has_root() {
        return;
    }
    let lab = Lab::new();
    lab.create(&[&flow.source("readings"), &flow.source("locked/old")]);
    let _server = serve_as_nobody(&lab);
    lab.add_mirror("client", "src", "server:data", flow.keys);
    let _client = start_as_nobody(&lab, "client", "src");
    lab.settle();
    sh(&lab, &format!("chown 0:0 {}", flow.copy("locked")));
    assert_mirror_refuses(&lab, flow, "locked/scan", "Permission denied");
    sh(&lab, &format!("chown {NOBODY}:{NOBODY} {}", flow.copy("locked")));
    assert_mirror_recovers(&lab, flow, "locked/scan");
}

test_flows!(a_run_refuses_an_illegal_name);
fn a_run_refuses_an_illegal_name(flow: Flow) {
    if !can_mount_exfat() {
        return;
    }
    let lab = Lab::new();
    let _disk = Mount::exfat(&lab, flow.to);
    let _server = lab.serve();
    assert_run_refuses(&lab, flow, ILLEGAL_NAME, 23, "");
    assert_eq!(lab.names(flow.to), ["a", "z"]);
    assert_eq!(lab.names(flow.from), ["a", ILLEGAL_NAME, "z"]);
}

test_flows!(a_mirror_waits_for_a_legal_name: send, two_way_in);
fn a_mirror_waits_for_a_legal_name(flow: Flow) {
    if !can_mount_exfat() {
        return;
    }
    let lab = Lab::new();
    let _disk = Mount::exfat(&lab, flow.to);
    lab.create(&[&flow.source("readings")]);
    let _daemons = (lab.serve(), lab.start_mirror(flow.keys));
    flow.wait_for_arrival(&lab, "readings");
    lab.wait_for_state("in-sync");
    assert_mirror_refuses(&lab, flow, ILLEGAL_NAME, "");
    lab.rename(&flow.source(ILLEGAL_NAME), &flow.source("cam.jpg"));
    assert_mirror_recovers(&lab, flow, "cam.jpg");
}
