//! Runs and mirrors over QUIC to a daemon of the other build.

use super::changes::{
    assert_conflict_kept, assert_mirror_carries_changes, assert_runs_carry_changes, write_conflict,
    write_files,
};
use super::{Builds, FLOWS};
use crate::faults::flow::Flow;
use crate::service::site::{Site, stop};

test_roles!(push_pull_and_sync);
fn push_pull_and_sync(builds: Builds) {
    for flow in FLOWS {
        let lab = builds.lab();
        let _server = lab.serve();
        let run = || lab.run(&format!("{} --json", flow.remote)).ok().wire_bytes();
        assert_runs_carry_changes(&lab, flow, run);
    }
}

test_roles!(watch);
fn watch(builds: Builds) {
    let lab = builds.lab();
    write_files(&lab, Flow::send());
    let _server = lab.serve();
    let _watch = lab.watch("--delete src/ server:data");
    assert_mirror_carries_changes(&lab, Flow::send());
}

test_roles!(mirrors_of_every_mode);
fn mirrors_of_every_mode(builds: Builds) {
    for flow in FLOWS {
        let lab = builds.lab();
        write_files(&lab, flow);
        let _daemons = (lab.serve(), lab.start_mirror(flow.keys));
        assert_mirror_carries_changes(&lab, flow);
    }
}

test_roles!(a_mirror_keeps_both_sides_of_a_conflict);
fn a_mirror_keeps_both_sides_of_a_conflict(builds: Builds) {
    let lab = builds.lab();
    lab.create(&["src/notes"]);
    let (_server, client) = lab.start_pair(Flow::two_way_out().keys);
    stop(client);
    write_conflict(&lab);
    let _client = lab.start_daemon("client");
    lab.settle();
    assert_conflict_kept(&lab);
}
