//! With three folders and one writer, nothing is undone and nothing is a conflict.

use super::flow::contents;
use crate::service::site::{Site, TWO_WAY, reload};
use crate::support::{Lab, Process, wait_for};

/// Creates, edits and deletes files in `writer`. Each change must reach all `folders`, and stay.
fn assert_changes_stand(lab: &Lab, writer: &str, folders: [&str; 3], dialling: &[&str]) {
    let settle = || {
        let expected = contents(lab, writer);
        let has_spread = || {
            assert_eq!(contents(lab, writer), expected, "the writer's folder was changed");
            folders.iter().all(|folder| contents(lab, folder) == expected)
        };
        wait_for("the change to spread", has_spread);
        for machine in dialling {
            lab.run_on(machine, "status --wait 90s").ok();
        }
        lab.wait_for_quiet();
        assert!(has_spread());
    };
    lab.write(format!("{writer}/stays"), "stays");
    settle();
    // Each step is several chances for passes that overlap.
    let files = ["a", "b", "c"].map(|name| format!("{writer}/{name}"));
    for text in ["one", "two two", "three three"] {
        files.iter().for_each(|file| lab.write(file, format!("{file}: {text}")));
        settle();
    }
    files.iter().for_each(|file| lab.remove(file));
    settle();
}

fn write_around_a_hub(writer: &str) {
    let lab = Lab::new();
    let (hub, _client) = lab.start_pair(TWO_WAY);
    lab.admit("second", &hub);
    lab.add_mirror("second", "other", "server:data", TWO_WAY);
    let _second = lab.start_daemon("second");
    assert_changes_stand(&lab, writer, ["src", "share", "other"], &["client", "second"]);
}

#[test]
fn the_changes_of_one_peer_of_a_hub_stand() {
    write_around_a_hub("src");
}

#[test]
fn the_changes_at_a_hub_stand() {
    write_around_a_hub("share");
}

const MACHINES: [&str; 3] = ["client", "second", "third"];
const FOLDERS: [&str; 3] = ["a", "b", "c"];

/// Each machine shares its folder with the one before it, and mirrors it with the one after.
fn start_ring(lab: &Lab) -> [Process; 3] {
    let daemons = [0, 1, 2].map(|at| {
        let (previous, folder) = (lab.id(MACHINES[(at + 2) % 3]), FOLDERS[at]);
        std::fs::create_dir(lab.path(folder)).unwrap();
        lab.write(
            format!("{}/config.toml", MACHINES[at]),
            format!(
                "listen = '127.0.0.1:0'\n[peer.previous]\nid = '{previous}'\n[share.data]\n\
                 path = '../{folder}'\nread = ['previous']\nwrite = ['previous']\n"
            ),
        );
        lab.start_daemon(MACHINES[at])
    });
    let addresses = daemons.each_ref().map(Process::address);
    for (at, next) in [(0, 1), (1, 2), (2, 0)] {
        let id = lab.id(MACHINES[next]);
        lab.run_on(MACHINES[at], &format!("peer add next {id} {}", addresses[next])).ok();
        lab.add_mirror(MACHINES[at], FOLDERS[at], "next:data", TWO_WAY);
        reload(&daemons[at], "reloaded");
    }
    daemons
}

#[test]
fn the_changes_of_one_peer_in_a_ring_stand() {
    let lab = Lab::new();
    let _daemons = start_ring(&lab);
    assert_changes_stand(&lab, "a", FOLDERS, &MACHINES);
}

#[test]
fn a_change_that_meets_its_earlier_version_in_a_ring_is_no_conflict() {
    let lab = Lab::new();
    let go_round = || ["a b", "b c", "c a"].map(|pair| lab.run(&format!("sync {pair}")).ok());
    lab.create(&["a/stays", "a/edited"]);
    go_round();
    // These reach c by way of b. The later changes go there directly.
    lab.write("a/edited", "once");
    lab.create(&["a/deleted"]);
    for pair in ["a b", "b c"] {
        lab.run(&format!("sync {pair}")).ok();
    }
    lab.write("a/edited", "and twice");
    lab.remove("a/deleted");
    lab.run("sync c a").ok();
    go_round();
    for folder in FOLDERS {
        assert_eq!(lab.texts(folder), ["a/stays", "and twice"], "in {folder}");
    }
}
