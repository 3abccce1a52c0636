//! This build goes on from what 0.1.0 stored, and 0.1.0 can still use the index afterwards.

use super::changes::{MAX_BYTES, assert_changed, change_files, write_files};
use super::{Builds, FLOWS};
use crate::faults::flow::{Flow, assert_same_contents};
use crate::service::site::{Site, stop};
use crate::support::{Lab, noise};

/// What the machines run after the client, the server, or both have been upgraded.
fn upgrades() -> Vec<Builds> {
    let Some(old) = Builds::old() else { return Vec::new() };
    let new = Builds::current();
    vec![Builds { client: new.client, ..old }, Builds { server: new.server, ..old }, new]
}

/// Changes both sides. A pass without their history would make a conflict and undo a deletion.
fn assert_sync_has_history(lab: &Lab, flow: Flow, arguments: &str) {
    change_files(lab, flow);
    lab.write(flow.copy("notes"), "edited on the other side");
    lab.run(arguments).ok();
    assert_changed(lab);
    assert_eq!(lab.text("src/notes"), "edited on the other side");
}

#[test]
fn a_local_sync_keeps_its_history() {
    let Some(old) = Builds::old() else { return };
    for flow in [Flow::two_way_out(), Flow::two_way_in()] {
        let lab = old.lab();
        write_files(&lab, flow);
        lab.run(flow.local).ok();
        Builds::current().install(&lab);
        assert_sync_has_history(&lab, flow, flow.local);
    }
}

#[test]
fn a_sync_with_a_daemon_keeps_its_history() {
    for upgraded in upgrades() {
        for flow in [Flow::two_way_out(), Flow::two_way_in()] {
            let lab = Builds::old().unwrap().lab();
            let server = lab.serve();
            write_files(&lab, flow);
            lab.run(flow.remote).ok();
            stop(server);
            upgraded.install(&lab);
            let _server = lab.start_daemon("server");
            assert_sync_has_history(&lab, flow, flow.remote);
        }
    }
}

#[test]
fn a_sync_keeps_its_history_when_the_ends_are_upgraded_in_turn() {
    for halfway in upgrades().into_iter().take(2) {
        let (lab, flow) = (Builds::old().unwrap().lab(), Flow::two_way_out());
        let mut server = lab.serve();
        write_files(&lab, flow);
        lab.create(&["src/early"]);
        lab.run(flow.remote).ok();
        let mut upgrade = |builds: Builds| {
            server.child.kill().and_then(|()| server.child.wait()).unwrap();
            builds.install(&lab);
            server = lab.start_daemon("server");
        };
        upgrade(halfway);
        lab.remove("share/early");
        lab.run(flow.remote).ok();
        upgrade(Builds::current());
        assert_sync_has_history(&lab, flow, flow.remote);
    }
}

#[test]
fn a_mirror_carries_what_changed_during_the_upgrade() {
    for upgraded in upgrades() {
        for flow in FLOWS {
            let lab = Builds::old().unwrap().lab();
            write_files(&lab, flow);
            let (server, client) = lab.start_pair(flow.keys);
            stop(client);
            stop(server);
            change_files(&lab, flow);
            upgraded.install(&lab);
            let _daemons = (lab.start_daemon("server"), lab.start_daemon("client"));
            lab.settle();
            assert_changed(&lab);
            assert!(lab.wire() < MAX_BYTES, "{}: {} bytes", flow.keys, lab.wire());
        }
    }
}

/// Only a sender that remembers the file can patch it in one round trip.
#[test]
fn a_push_stays_remembered_through_an_upgrade_and_back() {
    let Some(old) = Builds::old() else { return };
    let (lab, mut data) = (old.lab(), noise(100_000, 1));
    let push = || lab.run("push --remember --json src/ server:data").ok().json();
    let mut server = lab.serve();
    lab.write("src/file", &data);
    push();
    for builds in upgrades().into_iter().chain([old]) {
        stop(server);
        builds.install(&lab);
        server = lab.start_daemon("server");
        data.insert(777, b'!');
        lab.write("src/file", &data);
        let summary = push();
        assert_eq!(summary["round_trips"], 1, "{summary}");
        assert_eq!(summary["files"][0]["distance"], 1, "{summary}");
        lab.assert_mirrored("src", "share");
    }
}

/// 0.1.0 does not find the history that this build has taken over, so it merges the folders.
#[test]
fn the_release_still_opens_an_index_that_this_build_has_used() {
    let Some(old) = Builds::old() else { return };
    let (lab, flow) = (old.lab(), Flow::two_way_out());
    write_files(&lab, flow);
    lab.run(flow.local).ok();
    Builds::current().install(&lab);
    change_files(&lab, flow);
    lab.run(flow.local).ok();
    let state = lab.names("client/state");
    old.install(&lab);
    assert_eq!(lab.run(flow.local).ok().stderr, "");
    assert_eq!(lab.names("client/state"), state);
    assert_changed(&lab);
    lab.remove("share/new");
    lab.run(flow.local).ok();
    assert!(!lab.path("src/new").exists());
    assert_same_contents(&lab);
}
