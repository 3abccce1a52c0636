//! A version that a user brings back is a change, however outdated an agreement is.

use std::fs;

use super::site::{Site, TWO_WAY};
use crate::support::{Lab, noise, wait_for};

/// `a` and `b` agree on `stays`, `file` and `folder/inner`.
fn agreed() -> Lab {
    let lab = Lab::new();
    lab.create(&["a/stays", "a/file", "a/folder/inner"]);
    lab.run("sync a b").ok();
    lab
}

#[test]
fn what_another_command_deleted_and_a_user_restored_stays() {
    for other in ["sync -a a b", "sync --exclude *.tmp a b", "sync b a"] {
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
    lab.run("sync a b").ok();
    assert_eq!(lab.texts("b/folder"), ["a/folder/inner"]);
}

#[test]
fn what_went_round_a_ring_of_three_and_was_restored_stays() {
    for closing in ["sync a c", "sync c a"] {
        let lab = agreed();
        for command in ["sync b c", closing] {
            lab.run(command).ok();
        }
        lab.rename("a/file", "trash");
        for command in ["sync a b", "sync b c"] {
            lab.run(command).ok();
        }
        lab.rename("trash", "a/file");
        lab.run(closing).ok();
        assert_eq!(lab.text("c/file"), "a/file");
    }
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
