//! Two-way mirrors between daemons.

use std::thread;
use std::time::Duration;

use super::relay::Relay;
use super::site::{SEND, Site, TWO_WAY, stop};
use crate::support::{Lab, noise, tree, wait_for};

const DIRECTIONS: [(&str, &str); 2] = [("src", "share"), ("share", "src")];

/// Mirrors `files`, runs `changes` while the client is stopped, and lets the mirror settle again.
fn after_offline(files: &[&str], changes: impl FnOnce(&Lab)) -> Lab {
    let lab = Lab::new();
    files.iter().for_each(|path| lab.write(format!("src/{path}"), "agreed"));
    let (_server, client) = lab.start_pair(TWO_WAY);
    stop(client);
    changes(&lab);
    let _client = lab.start_daemon("client");
    lab.settle();
    lab
}

#[test]
fn the_first_pass_merges() {
    let lab = Lab::new();
    lab.create(&["src/ours", "share/theirs", "src/both", "share/both"]);
    for path in ["src/same", "share/same"] {
        lab.write(path, "same");
    }
    let _pair = lab.start_pair(TWO_WAY);
    assert_eq!(lab.texts("src"), ["same", "share/both", "share/theirs", "src/both", "src/ours"]);
}

#[test]
fn a_conflict_keeps_both_versions_and_is_listed_until_it_is_resolved() {
    let lab = Lab::new();
    lab.write("src/notes.txt", "agreed");
    let (server, _client) = lab.start_pair(TWO_WAY);
    stop(server);
    lab.write("src/notes.txt", "ours");
    lab.write("share/notes.txt", "theirs");
    let _server = lab.start_daemon("server");
    lab.settle();
    let name = lab.names("src").remove(0);
    assert!(name.starts_with("notes.conflict-") && name.ends_with(".txt"), "{name}");
    assert_eq!([lab.text(&format!("src/{name}")), lab.text("src/notes.txt")], ["ours", "theirs"]);
    assert_eq!(lab.mirrors()[0]["conflicts"], serde_json::json!([name]));
    assert!(lab.run("status").stdout.contains(&format!("conflict: {name}")));

    lab.rename(&format!("share/{name}"), "share/notes.txt");
    lab.settle();
    assert_eq!(lab.texts("src"), ["ours"]);
    wait_for("no conflicts", || lab.mirrors()[0]["conflicts"] == serde_json::json!([]));
}

#[test]
fn a_restart_remembers_what_was_agreed() {
    let lab = after_offline(&["a", "b", "c", "d", "e"], |lab| {
        for path in ["src/a", "share/b"] {
            lab.remove(path);
        }
        lab.create(&["src/c", "share/d"]);
        for path in ["src/e", "share/e"] {
            lab.write(path, "the same change");
        }
    });
    assert_eq!(lab.texts("src"), ["share/d", "src/c", "the same change"]);
}

#[test]
fn lost_state_merges_and_deletes_nothing() {
    let lab = after_offline(&["a", "b", "c"], |lab| {
        for path in ["client/state", "src/a", "share/b"] {
            lab.remove(path);
        }
        lab.write("src/c", "edited");
    });
    assert_eq!(lab.texts("src"), ["agreed", "agreed", "agreed", "edited"]);
}

#[test]
fn an_edit_beats_a_deletion_also_of_its_folder() {
    for (one, other) in DIRECTIONS {
        let lab = after_offline(&["stays", "file", "a/b/edited", "a/b/untouched"], |lab| {
            for path in ["file", "a"] {
                lab.remove(&format!("{one}/{path}"));
            }
            for path in ["file", "a/b/edited"] {
                lab.write(format!("{other}/{path}"), "edited");
            }
        });
        assert_eq!(lab.texts("src"), ["agreed", "edited"]);
        assert_eq!(lab.texts("src/a/b"), ["edited"]);
    }
}

#[test]
fn a_file_against_a_folder_keeps_both() {
    for (one, other) in DIRECTIONS {
        let lab = after_offline(&["thing"], |lab| {
            lab.write(format!("{one}/thing"), "a file");
            lab.remove(&format!("{other}/thing"));
            lab.write(format!("{other}/thing/inner"), "in a folder");
        });
        assert_eq!([lab.texts("src"), lab.texts("src/thing")], [["a file"], ["in a folder"]]);
    }
}

#[test]
fn an_edit_during_a_transfer_survives() {
    for (from, to) in DIRECTIONS {
        let (lab, large) = (Lab::new(), noise(400_000, 1));
        for path in ["src/file", "src/doomed"] {
            lab.write(path, "agreed");
        }
        let server = lab.serve();
        let relay = Relay::before(&server, &lab);
        let client = lab.start_mirror(TWO_WAY);
        lab.settle();
        stop(client);
        lab.write(format!("{from}/file"), &large);
        lab.remove(&format!("{from}/doomed"));
        relay.allow(200_000);
        let _client = lab.start_daemon("client");
        wait_for("the transfer to be under way", || relay.is_blocked() && lab.names(to).len() == 3);
        for name in ["file", "doomed"] {
            lab.write(format!("{to}/{name}"), format!("{name}, edited"));
        }
        relay.allow(u64::MAX);
        lab.settle();
        let large = String::from_utf8_lossy(&large).into_owned();
        let mut expected = ["doomed, edited".into(), "file, edited".into(), large];
        expected.sort();
        assert!(lab.texts(from) == expected, "{:?}", lab.names(from));
    }
}

#[test]
fn edits_that_cross_on_the_link_are_both_kept() {
    let lab = Lab::new();
    lab.write("src/file", "agreed");
    let server = lab.serve();
    let relay = Relay::before(&server, &lab);
    let _client = lab.start_mirror(TWO_WAY);
    lab.settle();
    relay.allow(0);
    let before = lab.wire();
    lab.create(&["src/file", "share/file"]);
    wait_for("the client's edit to leave", || lab.wire() > before + 100);
    relay.allow(u64::MAX);
    lab.settle();
    assert_eq!(lab.texts("src"), ["share/file", "src/file"]);
}

#[test]
fn our_own_writes_do_not_echo() {
    for (from, _) in DIRECTIONS {
        let lab = Lab::new();
        let _pair = lab.start_pair(TWO_WAY);
        lab.write("new/folder/file", noise(20_000, 1));
        let (before, written) = (lab.wire(), tree(&lab.path("new")));
        lab.rename("new/folder", &format!("{from}/folder"));
        lab.settle();
        // Long enough for an echo, which would be a second change in the log.
        thread::sleep(Duration::from_millis(900));
        assert_eq!(lab.text("client.log").matches("<-> server:data: ").count(), 1);
        assert!(lab.wire() - before < 23_000, "{} bytes", lab.wire() - before);
        assert_eq!(tree(&lab.path(from)), written);
    }
}

#[test]
fn what_is_deleted_as_soon_as_it_arrives_is_deleted_on_both_sides() {
    for (from, to) in DIRECTIONS {
        let lab = Lab::new();
        lab.write("src/stays", "1");
        let _pair = lab.start_pair(TWO_WAY);
        lab.write("job/file", "1");
        lab.rename("job", &format!("{from}/job"));
        wait_for("the job", || lab.text("client.log").contains("2 created"));
        lab.rename(&format!("{to}/job"), "taken");
        lab.settle();
        assert_eq!(lab.names(from), ["stays"]);
    }
}

#[test]
fn a_hub_passes_changes_between_two_peers() {
    let lab = Lab::new();
    lab.create(&["src/ours", "far/theirs"]);
    let (server, _client) = lab.start_pair(TWO_WAY);
    lab.admit("other", &server);
    lab.add_mirror("other", "far", "server:data", TWO_WAY);
    let settle = || {
        lab.wait_for_same("src", "far");
        lab.settle();
        lab.run_on("other", "status --wait").ok();
    };
    let other = lab.start_daemon("other");
    settle();
    lab.remove("far/ours");
    lab.write("src/theirs", "edited");
    settle();
    assert_eq!(lab.texts("far"), ["edited"]);

    stop(other);
    lab.create(&["src/theirs", "far/theirs"]);
    let _other = lab.start_daemon("other");
    settle();
    assert_eq!(lab.texts("share"), ["far/theirs", "src/theirs"]);
}

/// What one edit costs, where taking turns weighs the most: the second least of some tries. A busy
/// machine adds acknowledgements and sends packets twice, so more are made while it is over `limit`.
fn cost_of_an_edit(keys: &str, from: &str, limit: u64) -> u64 {
    let (lab, mut contents) = (Lab::new(), noise(500_000, 1));
    let (file, mut costs) = (format!("{from}/file"), Vec::new());
    lab.write(&file, &contents);
    let _pair = lab.start_pair(keys);
    lab.wait_for_quiet();
    while costs.len() < 3 || (costs[1] > limit && costs.len() < 40) {
        contents.insert(100_000 + costs.len() * 10_000, b'!');
        lab.write("next", &contents);
        costs.push(lab.cost(|| {
            lab.rename("next", &file);
            lab.settle();
            lab.wait_for_quiet();
        }));
        costs.sort();
    }
    costs[1]
}

#[test]
fn a_change_costs_at_most_half_more_than_one_way() {
    let one_way = cost_of_an_edit(SEND, "src", u64::MAX);
    let limit = one_way * 3 / 2;
    for (from, _) in DIRECTIONS {
        let cost = cost_of_an_edit(TWO_WAY, from, limit);
        assert!(cost <= limit, "{cost} bytes from {from}, against {one_way} one way");
    }
}
