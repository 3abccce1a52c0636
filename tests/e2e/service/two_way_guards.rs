//! Two-way mirrors whose ends could come to remember different agreements.

use std::process::Command;

use super::site::{Site, TWO_WAY, stop};
use crate::support::{Lab, wait_for};

#[test]
fn nothing_crosses_while_a_replaced_folder_halts_the_mirror() {
    let lab = Lab::new();
    lab.write("src/file", "ours");
    let (server, _client) = lab.start_pair(TWO_WAY);
    stop(server);
    lab.rename("share", "aside");
    lab.write("share/file", "a stranger");
    let _server = lab.start_daemon("server");
    lab.wait_for_halt("replaced");
    let before = lab.wire();
    lab.write("share/file", "a stranger, edited");
    wait_for("the server to speak up", || lab.wire() > before + 300);
    lab.wait_for_halt("replaced");
    lab.run("confirm").ok();
    lab.settle();
    assert_eq!(lab.texts("src"), ["a stranger, edited", "ours"]);
}

#[test]
fn two_folders_of_one_peer_have_each_their_own_agreement() {
    let lab = Lab::new();
    lab.write("src/file", "agreed");
    lab.write("second/other", "other");
    let _pair = lab.start_pair(TWO_WAY);
    lab.run("sync second server:data").ok();
    lab.settle();
    lab.write("second/file", "edited in the second");
    lab.run("sync second server:data").ok();
    lab.settle();
    assert_eq!(lab.texts("src"), ["edited in the second", "other"]);
}

#[test]
fn a_file_that_a_special_file_kept_out_is_not_overwritten_later() {
    let lab = Lab::new();
    lab.create(&["src/stays", "share/name"]);
    assert!(Command::new("mkfifo").arg(lab.path("src/name")).status().unwrap().success());
    let _pair = (lab.serve(), lab.start_mirror(TWO_WAY));
    wait_for("the complaint", || lab.mirrors()[0]["last_error"].to_string().contains("special"));
    lab.write("new", "src/name");
    lab.rename("new", "src/name");
    lab.settle();
    assert_eq!(lab.texts("share"), ["share/name", "src/name", "src/stays"]);
}

#[test]
fn without_delete_what_is_deleted_comes_back() {
    let lab = Lab::new();
    lab.create(&["src/a", "src/b", "src/c"]);
    let _pair = lab.start_pair("mode = 'two-way'\ndelete = false");
    for path in ["src/a", "share/b"] {
        lab.remove(path);
        lab.settle();
        assert_eq!(lab.names("src"), ["a", "b", "c"]);
    }
}

#[test]
fn what_both_sides_deleted_and_one_restored_stays() {
    let lab = Lab::new();
    lab.create(&["src/stays", "src/folder/file"]);
    // The client does not see its own changes before it is restarted.
    let (_server, client) = lab.start_pair("mode = 'two-way'\npoll = '1h'");
    lab.rename("src/folder", "trash");
    lab.rename("share/folder", "other trash");
    lab.create(&["share/later"]);
    lab.settle();
    stop(client);
    lab.rename("trash", "src/folder");
    let _client = lab.start_daemon("client");
    lab.settle();
    assert_eq!(lab.names("share"), ["folder", "later", "stays"]);
    assert_eq!(lab.names("share/folder"), ["file"]);
}

#[test]
fn a_file_that_leaves_a_new_folder_at_once_is_deleted_on_the_other_side() {
    let lab = Lab::new();
    lab.create(&["src/stays"]);
    let _pair = lab.start_pair(TWO_WAY);
    for (from, to) in [("src", "share"), ("share", "src")] {
        lab.create(&[&format!("{from}/{from}/job")]);
        let arrived = lab.path(format!("{to}/{from}/job"));
        wait_for("the file", || std::fs::rename(&arrived, lab.path("done")).is_ok());
        lab.settle();
        assert!(lab.names(&format!("{from}/{from}")).is_empty());
    }
}
