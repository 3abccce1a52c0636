//! A version that a user brings back is a change, however outdated an agreement is.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::site::{Site, TWO_WAY, stop};
use crate::support::{EDSYNC, Lab, noise, wait_for};

/// `a` and `b` agree on `stays`, `file` and `folder/inner`.
fn agreed() -> Lab {
    let lab = Lab::new();
    lab.create(&["a/stays", "a/file", "a/folder/inner"]);
    lab.run("sync a b").ok();
    lab
}

#[test]
fn what_another_command_deleted_and_a_user_restored_stays() {
    for other in ["sync -a a b", "sync --exclude *.tmp a b", "sync -X a b", "sync b a"] {
        for (side, path) in [("a", "file"), ("b", "file"), ("a", "folder"), ("b", "folder")] {
            let lab = agreed();
            lab.run(other).ok();
            lab.rename(&format!("{side}/{path}"), "trash");
            lab.run(other).ok();
            assert!(!lab.path("a").join(path).exists() && !lab.path("b").join(path).exists());
            lab.rename("trash", &format!("{side}/{path}"));
            lab.run("sync a b").ok();
            assert_eq!(
                [lab.text("b/file"), lab.text("a/folder/inner")],
                ["a/file", "a/folder/inner"]
            );
        }
    }
}

#[test]
fn an_earlier_version_that_is_copied_back_is_not_overwritten() {
    let lab = agreed();
    lab.run("sync b a").ok();
    lab.write("a/file", "a mistake");
    lab.run("sync b a").ok();
    lab.write("a/file", "a/file");
    lab.run("sync a b").ok();
    assert!(lab.texts("b").contains(&"a/file".into()));
}

#[test]
fn other_options_go_on_from_the_same_agreement() {
    let lab = agreed();
    lab.write("a/file", "edited");
    lab.remove("b/stays");
    let ran = lab.run("sync -av --exclude folder a b").ok();
    assert_eq!(lab.names("a"), ["file", "folder"]);
    assert!(
        ran.stdout.starts_with("there: file (") && ran.stdout.contains("here:  deleting stays")
    );
    lab.write("a/folder/inner", "edited");
    lab.run("sync a b").ok();
    assert_eq!(lab.texts("b/folder"), ["edited"]);
}

#[test]
fn what_went_round_a_ring_of_three_and_was_restored_stays() {
    for (first, closing) in [("sync a c", "sync ./a c/"), ("sync c a", "sync c ./a")] {
        for path in ["a/file", "a/folder"] {
            let lab = agreed();
            for command in ["sync b c", first] {
                lab.run(command).ok();
            }
            lab.rename(path, "trash");
            for command in ["sync a b", "sync b c"] {
                lab.run(command).ok();
            }
            lab.rename("trash", path);
            lab.run(closing).ok();
            assert_eq!(
                [lab.text("c/file"), lab.text("c/folder/inner")],
                ["a/file", "a/folder/inner"]
            );
        }
    }
}

#[test]
fn what_a_broken_pass_deleted_and_a_user_restored_stays() {
    for restored in ["a", "b"] {
        let lab = agreed();
        lab.write("b/large", noise(2_000_000, 1));
        // The folder stays for this, so the deletion is not yet agreed when the pass is killed.
        lab.write("b/folder/own.tmp", "");
        lab.rename("a/folder", "trash");
        let mut command = lab.command("client", EDSYNC);
        command.args("sync --exclude *.tmp --bwlimit 50 a b".split(' '));
        let pass = lab.spawn(command, "pass.log");
        wait_for("the deletion", || !lab.path("b/folder/inner").exists());
        drop(pass);
        match restored {
            "a" => lab.rename("trash", "a/folder"),
            _ => lab.rename("trash/inner", "b/folder/inner"),
        }
        lab.run("sync --exclude *.tmp a b").ok();
        assert_eq!([lab.text("a/folder/inner"), lab.text("b/folder/inner")], ["a/folder/inner"; 2]);
    }
}

#[test]
fn what_a_broken_fetch_replaced_and_a_user_restored_stays() {
    let lab = agreed();
    lab.remove("b/stays");
    lab.write("b/file", "a mistake");
    lab.run("sync --max-delete 0 a b").fails(25, "nothing was changed");
    lab.write("b/large", noise(2_000_000, 1));
    let mut command = lab.command("client", EDSYNC);
    command.args("sync --bwlimit 50 a b".split(' '));
    let pass = lab.spawn(command, "pass.log");
    wait_for("the large file to begin", || {
        lab.names("a").iter().filter(|name| name.starts_with(".edsync-")).count() == 2
    });
    stop(pass);
    assert_eq!(lab.text("a/file"), "a mistake");
    lab.write("b/file", "a/file");
    lab.run("sync a b").ok();
    assert!(lab.texts("a").contains(&"a/file".into()));
}

#[test]
fn what_both_sides_deleted_and_the_hub_restored_stays_for_a_third() {
    let lab = agreed();
    fs::create_dir(lab.path("c")).unwrap();
    lab.run("sync c b").ok();
    lab.rename("b/folder", "trash");
    ["a/folder", "c/folder"].iter().for_each(|path| lab.remove(path));
    lab.run("sync a b").ok();
    lab.rename("trash", "b/folder");
    lab.run("sync c b").ok();
    assert_eq!(lab.text("c/folder/inner"), "a/folder/inner");
}

#[test]
fn snapshots_hard_links_times_and_modes_bring_nothing_back() {
    let lab = agreed();
    fs::hard_link(lab.path("a/file"), lab.path("a/twin")).unwrap();
    lab.run("sync a b").ok();
    fs::hard_link(lab.path("a/stays"), lab.path("snapshot")).unwrap();
    lab.write("b/stays", "edited");
    ["b/file", "b/twin"].iter().for_each(|path| lab.remove(path));
    lab.run("sync a b").ok();
    assert_eq!(lab.texts("a"), ["edited"]);

    fs::create_dir(lab.path("c")).unwrap();
    lab.run("sync c b").ok();
    let usual = lab.path("a/stays").metadata().unwrap().permissions();
    for mode in [PermissionsExt::from_mode(0o700), usual] {
        fs::set_permissions(lab.path("a/stays"), mode).unwrap();
        lab.run("sync a b").ok();
    }
    lab.write("a/stays", "edited");
    lab.run("sync a b").ok();
    lab.write("c/stays", "edited again");
    lab.run("sync c b").ok();
    assert_eq!(lab.texts("b"), ["edited again"]);
}

#[test]
fn a_machines_own_key_and_state_stay_where_they_are() {
    let lab = Lab::new();
    lab.create(&["a/file"]);
    let id = lab.id("a/home");
    for _ in 0..2 {
        lab.run_on("a/home", "sync a b").ok();
    }
    assert_eq!((lab.id("a/home"), lab.names("b/home").len()), (id, 0));
}

#[test]
fn the_other_side_cannot_supply_a_configuration_or_state_that_is_not_there_yet() {
    let lab = Lab::new();
    lab.create(&["a/file", "b/home/config.toml", "b/home/state/planted", "b/home/notes"]);
    for _ in 0..2 {
        lab.run_on("a/home", "sync a b").fails(23, "where edsync keeps its own");
    }
    assert!(lab.path("a/home/notes").exists() && lab.path("b/file").exists());
    for name in ["config.toml", "state/planted"] {
        assert!(!lab.path("a/home").join(name).exists(), "{name}");
        assert!(lab.path("b/home").join(name).exists(), "{name}");
    }
    assert_eq!(lab.names("b/home/state"), ["planted"]);
}

#[test]
fn nothing_is_changed_while_the_index_cannot_be_written() {
    let lab = agreed();
    lab.remove("a/file");
    let index = rusqlite::Connection::open(lab.path("client/state/index-1.sqlite")).unwrap();
    index.execute_batch("BEGIN IMMEDIATE").unwrap();
    lab.run("sync a b").fails(11, "cannot write to the index");
    assert!(lab.path("b/file").exists());
    drop(index);
    lab.run("sync a b").ok();
    assert!(!lab.path("b/file").exists());
}

#[test]
fn an_index_that_is_lost_under_a_running_mirror_makes_it_merge() {
    let lab = Lab::new();
    lab.create(&["src/a", "src/b"]);
    let _pair = lab.start_pair(&format!("{TWO_WAY}\nrescan = 0.5"));
    let index = |machine: &str| lab.path(machine).join("state/index-1.sqlite");
    for (number, machine) in ["client", "server"].into_iter().enumerate() {
        fs::remove_file(index(machine)).unwrap();
        lab.write(format!("src/{machine}"), noise(9000, number as u64));
        wait_for("a new index", || index(machine).exists());
        lab.settle();
    }
    lab.write("other/file", "text");
    assert_eq!(lab.run("sync other copy").ok().stderr, "");
    lab.remove("src/a");
    wait_for("the deletion", || {
        let _ = fs::remove_file(lab.path("src/a"));
        !lab.path("share/a").exists()
    });
    lab.settle();
    assert!(lab.mirrors()[0]["last_error"].is_null());
}

#[test]
fn a_disk_that_was_missing_has_not_changed() {
    for side in ["a", "b"] {
        let (lab, other) = (agreed(), if side == "a" { "b" } else { "a" });
        lab.rename(side, "unmounted");
        fs::create_dir(lab.path(side)).unwrap();
        lab.run("sync a b").fails(25, "empty or missing");
        lab.write(format!("{other}/file"), "edited");
        lab.remove(&format!("{other}/stays"));
        lab.rename("unmounted", side);
        lab.run("sync a b").ok();
        assert_eq!(lab.texts(side), ["edited"]);
    }
}
