//! Bad input gives one clear message and the right exit code, and changes nothing.

use std::os::unix::fs::symlink;

use super::*;
use crate::support::tree;

#[test]
fn an_unknown_key_is_told_what_to_run() {
    let lab = Lab::new();
    let server = lab.serve();
    lab.write("src/file", "text");
    lab.run_on("stranger", &format!("peer add server {} {}", lab.id("server"), server.address()))
        .ok();
    lab.run_on("stranger", "push src/ server:data")
        .fails(5, &format!("edsync peer add NAME {}", lab.id("stranger")));
    assert!(tree(&lab.path("share")).is_empty());
}

#[test]
fn a_server_with_another_key_is_not_spoken_to() {
    let lab = Lab::new();
    let server = lab.serve();
    lab.write("src/file", "text");
    lab.run(&format!("peer add impostor {} {}", lab.id("other"), server.address())).ok();
    lab.run("push src/ impostor:data").fails(5, "another key");
}

#[test]
fn rights_hold_for_each_share() {
    let lab = Lab::new();
    drop(lab.serve());
    lab.write("src/file", "text");
    lab.write("shelf/book", "text");
    lab.write("box/letter", "text");
    lab.run_on("server", "share add shelf shelf --read client").ok();
    lab.run_on("server", "share add box box --write client").ok();
    let _server = lab.start_daemon("server");
    lab.run("push src/ server:shelf").fails(5, "--write client");
    lab.run("pull server:box/ copy").fails(5, "--read client");
    lab.run("sync src server:box").fails(5, "--read client");
    lab.run("push src/ server:nothing").fails(5, "no share `nothing`");
    assert!(!lab.path("shelf/file").exists() && !lab.path("copy").exists());
    lab.run("push src/ server:box").ok();
    lab.run("pull server:shelf/ copy").ok();
}

#[test]
fn no_path_leaves_the_share() {
    let lab = Lab::new();
    let _server = lab.serve();
    lab.write("src/file", "text");
    lab.write("outside/secret", "text");
    symlink("../outside", lab.path("share/link")).unwrap();
    let before = tree(&lab.path("outside"));
    lab.run("push src/ server:data/../outside").fails(5, "leaves the share");
    lab.run("push src/file server:data/../outside/new").fails(5, "leaves the share");
    lab.run("push src/ server:data/link/").fails(5, "symlink");
    lab.run("push --backup-dir ../outside src/ server:data").fails(5, "leaves the share");
    lab.run("pull server:data/../outside/secret copy").fails(5, "leaves the share");
    lab.run("pull server:data/link/secret copy").fails(5, "symlink");
    lab.run("pull -L server:data/ copy").fails(23, "out of the share");
    assert_eq!(tree(&lab.path("outside")), before);
    assert!(!lab.path("copy/link").exists());
}

#[test]
fn a_missing_source_and_an_absent_peer() {
    let lab = Lab::new();
    let server = lab.serve();
    lab.write("src/file", "text");
    lab.run("push missing copy").fails(3, "missing");
    lab.run("pull server:data/missing copy").fails(3, "data/missing");
    assert!(!lab.path("copy").exists());
    drop(server);
    let ran = lab.run("push --json src/ server:data").fails(10, "no edsyncd answers");
    assert_eq!(ran.json()["errors"].as_array().unwrap().len(), 1);
}

#[test]
fn a_forgotten_destination_does_not_make_the_source_one() {
    let lab = Lab::new();
    ["photos/a", "photos/b", "here/note"].iter().for_each(|path| lab.write(path, "text"));
    let push = |arguments: &[&str]| {
        let mut command = lab.command("client", crate::support::EDSYNC);
        Ran::of(command.current_dir(lab.path("here")).args(["push", "--delete"]).args(arguments))
    };
    let before = tree(&lab.path("photos"));
    push(&["../photos/"]).fails(25, "give ./ as the source");
    assert_eq!(tree(&lab.path("photos")), before);
    push(&["./", "../photos/"]).ok();
    lab.assert_mirrored("here", "photos");
}
