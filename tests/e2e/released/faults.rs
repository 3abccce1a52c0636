//! Faults for which this build has messages that 0.1.0 does not know. With 0.1.0 at either end
//! they may cost more bytes, but they are reported, and nothing is lost.

use super::{Builds, FLOWS};
use crate::compat::tools::{NOBODY, has_root, sh};
use crate::faults::flow::{Flow, assert_same_contents};
use crate::faults::mounts::{Mount, in_own_namespace};
use crate::faults::permissions::{mode_and_owner, serve_as_nobody, start_as_nobody};
use crate::service::site::Site;
use crate::support::{noise, wait_for};

test_roles!(a_run_reports_an_unwritable_path);
fn a_run_reports_an_unwritable_path(builds: Builds) {
    if !has_root() {
        return;
    }
    for flow in [Flow::send(), Flow::two_way_out()] {
        let lab = builds.lab();
        let _server = serve_as_nobody(&lab);
        sh(&lab, "mkdir share/locked");
        lab.create(&["src/a", "src/locked/scan", "src/z"]);
        lab.run(flow.remote).fails(23, "locked/scan");
        assert!(flow.has_arrived(&lab, "a") && flow.has_arrived(&lab, "z"));
        sh(&lab, &format!("chown {NOBODY}:{NOBODY} share/locked"));
        lab.run(flow.remote).ok();
        assert!(flow.has_arrived(&lab, "locked/scan"));
    }
}

test_roles!(a_mirror_goes_on_beside_an_unwritable_path);
fn a_mirror_goes_on_beside_an_unwritable_path(builds: Builds) {
    if !has_root() {
        return;
    }
    for flow in FLOWS {
        let lab = builds.lab();
        lab.create(&[&flow.source("readings"), &flow.source("locked/old")]);
        let _server = serve_as_nobody(&lab);
        lab.add_mirror("client", "src", "server:data", flow.keys);
        let _client = start_as_nobody(&lab, "client", "src");
        lab.settle();
        sh(&lab, &format!("chown 0:0 {}", flow.copy("locked")));
        lab.create(&[&flow.source("locked/scan")]);
        wait_for("the path in the status", || lab.mirrors()[0].to_string().contains("locked/scan"));
        flow.send_reading(&lab);
        sh(&lab, &format!("chown {NOBODY}:{NOBODY} {}", flow.copy("locked")));
        flow.wait_for_arrival(&lab, "locked/scan");
    }
}

test_roles!(a_run_reports_a_full_disk);
fn a_run_reports_a_full_disk(builds: Builds) {
    if !in_own_namespace() {
        return;
    }
    for flow in FLOWS {
        let lab = builds.lab();
        let _disk = Mount::tmpfs(&lab, "256k", flow.to);
        let _server = lab.serve();
        lab.create(&[&flow.source("movie")]);
        lab.run(flow.remote).ok();
        lab.write(flow.source("movie"), noise(400_000, 1));
        lab.run(flow.remote).fails(11, "No space left on device");
        assert_eq!(lab.text(&flow.copy("movie")), flow.source("movie"));
        sh(&lab, &format!("mount -o remount,size=2m {}", flow.to));
        lab.run(flow.remote).ok();
        assert!(lab.read(flow.source("movie")) == noise(400_000, 1));
        assert_same_contents(&lab);
    }
}

test_roles!(a_mirror_waits_for_room);
fn a_mirror_waits_for_room(builds: Builds) {
    if !in_own_namespace() {
        return;
    }
    for flow in FLOWS {
        let lab = builds.lab();
        let _disk = Mount::tmpfs(&lab, "256k", flow.to);
        lab.create(&[&flow.source("readings")]);
        let _daemons = lab.start_pair(flow.keys);
        lab.write("scratch", noise(400_000, 1));
        lab.rename("scratch", &flow.source("movie"));
        wait_for("the cause in the status", || lab.mirrors()[0].to_string().contains("No space"));
        sh(&lab, &format!("mount -o remount,size=2m {}", flow.to));
        flow.send_reading(&lab);
        flow.wait_for_arrival(&lab, "movie");
    }
}

test_roles!(a_setuid_file_arrives);
fn a_setuid_file_arrives(builds: Builds) {
    if !has_root() {
        return;
    }
    for flow in FLOWS {
        let lab = builds.lab();
        let _server = lab.serve();
        let (users, roots) = (flow.source("users"), flow.source("roots"));
        lab.create(&[&users, &roots]);
        sh(&lab, &format!("chown {NOBODY}:{NOBODY} {users}; chmod 6755 {users} {roots}"));
        // A second pass must not carry the copy's mode back.
        for _ in 0..2 {
            lab.run(flow.remote).ok();
            assert_same_contents(&lab);
            assert_eq!(mode_and_owner(&lab, &users), (0o6755, NOBODY), "{}", flow.remote);
            assert_eq!(mode_and_owner(&lab, &roots), (0o6755, 0), "{}", flow.remote);
            if builds.receiver_is_current(flow) {
                assert_eq!(mode_and_owner(&lab, &flow.copy("users")), (0o755, 0));
            }
        }
    }
}
