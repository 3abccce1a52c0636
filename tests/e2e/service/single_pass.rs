//! `edsync sync`.

use super::site::Site;
use crate::support::{Lab, tree};

#[test]
fn a_pass_takes_changes_both_ways() {
    for dest in ["share", "server:data"] {
        let (lab, sync) = (Lab::new(), format!("sync --json src {dest}"));
        let _server = lab.serve();
        lab.create(&["src/a", "src/b", "share/c", "share/d"]);
        lab.run(&sync).ok();
        lab.assert_mirrored("src", "share");
        for path in ["share/a", "src/c"] {
            lab.remove(path);
        }
        for path in ["share/b", "src/d", "share/d"] {
            lab.write(path, format!("{path}!"));
        }
        let ran = lab.run(&sync).ok();
        assert!(ran.stderr.contains("d was changed on both sides"), "{ran:?}");
        lab.assert_mirrored("src", "share");
        assert_eq!(lab.texts("src"), ["share/b!", "share/d!", "src/d!"]);
        assert_eq!(lab.run(&sync).ok().json()["files"], serde_json::json!([]));
    }
}

#[test]
fn a_dry_run_changes_and_remembers_nothing() {
    let lab = Lab::new();
    lab.create(&["src/a", "src/b"]);
    assert!(lab.run("sync -n -i src share").ok().stdout.contains(" b\n"));
    assert!(!lab.path("share").exists());
    lab.run("sync src share").ok();
    lab.remove("src/a");
    for path in ["src/b", "share/b", "share/c"] {
        lab.write(path, format!("{path}!"));
    }
    let trees = || ["src", "share"].map(|folder| tree(&lab.path(folder)));
    let before = trees();
    lab.run("sync -n src share").ok();
    assert_eq!(trees(), before);
    lab.run("sync src share").ok();
    assert_eq!(lab.texts("src"), ["share/b!", "share/c!", "src/b!"]);
}

#[test]
fn the_guards_hold_in_both_directions() {
    for (one, other) in [("src", "share"), ("share", "src")] {
        let lab = Lab::new();
        lab.create(&["src/a", "src/b", "src/c"]);
        lab.run("sync src share").ok();
        for name in ["a", "b"] {
            lab.remove(&format!("{one}/{name}"));
        }
        lab.run("sync --max-delete 1 src share").fails(25, "--max-delete allows 1");
        lab.remove(&format!("{one}/c"));
        lab.run("sync src share").fails(25, "--allow-empty");
        assert_eq!(lab.names(other), ["a", "b", "c"]);
        lab.run("sync --allow-empty src share").ok();
        assert!(lab.names(other).is_empty());
    }
}

#[test]
fn edits_during_a_halt_are_no_conflict() {
    let lab = Lab::new();
    lab.create(&["src/a", "src/b", "src/edited"]);
    lab.run("sync src share").ok();
    for path in ["src/a", "src/b"] {
        lab.remove(path);
    }
    lab.write("src/edited", "once");
    lab.run("sync --max-delete 1 src share").fails(25, "nothing was changed");
    lab.write("src/edited", "twice");
    lab.run("sync src share").ok();
    assert_eq!(lab.texts("share"), ["twice"]);
}

#[test]
fn a_deleted_folder_stays_for_what_is_excluded_in_it() {
    let lab = Lab::new();
    lab.create(&["src/stays", "src/folder/file", "share/folder/own.tmp"]);
    lab.run("sync --exclude *.tmp src share").ok();
    lab.remove("src/folder");
    lab.run("sync --exclude *.tmp src share").ok();
    assert_eq!(lab.names("share/folder"), ["own.tmp"]);
    lab.remove("src/folder");
    lab.write("src/folder", "a file in its place");
    lab.run("sync --exclude *.tmp src share").ok();
    assert_eq!(lab.texts("share"), ["a file in its place", "src/stays"]);
}

#[test]
fn a_replaced_folder_is_merged_and_no_delete_brings_back() {
    let lab = Lab::new();
    lab.write("src/a", "a");
    lab.run("sync src share").ok();
    lab.rename("share", "aside");
    lab.write("share/b", "b");
    lab.run("sync src share").ok();
    lab.remove("src/a");
    lab.run("sync --no-delete src share").ok();
    assert_eq!([lab.names("src"), lab.names("share")], [["a", "b"]; 2]);
}

#[test]
fn what_a_killed_transfer_left_is_removed() {
    let lab = Lab::new();
    let _server = lab.serve();
    lab.create(&[
        "src/a",
        "src/.edsync-0123456789abcdef.tmp",
        "share/.edsync-fedcba9876543210.tmp",
    ]);
    lab.run("sync src server:data").ok();
    assert_eq!([lab.names("src"), lab.names("share")], [["a"]; 2]);
}
