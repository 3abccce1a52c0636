//! `peer`, `share` and `pair`, and installing.

use std::process::Command;

use super::{check, shell};
use crate::support::{Lab, Ran, skip};

const EXAMPLE: &str = include_str!("../../../config/config.toml");

#[test]
fn the_examples_stay_usable_when_peers_and_shares_come_and_go() {
    let lab = Lab::new();
    let text = || String::from_utf8(lab.read("client/config.toml")).unwrap();
    lab.write("client/config.toml", EXAMPLE);
    lab.write("client/readings.exclude", "");
    lab.run(&format!("peer add one {}", lab.id("one"))).ok();
    lab.run("share add mine one --read one").ok();
    lab.run(&format!("peer add two {}", lab.id("two"))).ok();
    let added = text();
    let appended = added.strip_prefix(EXAMPLE).expect("the file should begin as it did");
    let headers = Vec::from_iter(appended.lines().filter(|line| line.starts_with('[')));
    assert_eq!(headers, ["[peer.one]", "[share.mine]", "[peer.two]"]);

    for command in ["peer remove one", "peer remove two", "share remove mine"] {
        lab.run(command).ok();
    }
    assert_eq!(text(), EXAMPLE);

    let uncommented = added.replace("\n# ", "\n## ").replace("\n#", "\n");
    assert!(check(&lab, &uncommented).ok().stdout.contains("peers: 4, shares: 2, mirrors: 1"));
}

#[test]
fn pairing_survives_a_login_script_that_ends_no_line() {
    let lab = Lab::new();
    // Without its blank lines, the answer is that of release 0.1.0.
    lab.write("rsh", "shift; printf hello; EDSYNC_HOME=server sh -c \"$*\" | grep .; printf bye");
    shell(&lab, "$EDSYNC pair -e 'sh rsh' --remote-edsync $EDSYNC --name s --as c 127.0.0.1").ok();
    assert!(lab.run("peer list").ok().stdout.contains(&lab.id("server")));
}

/// `cargo install --git` reads every manifest in the repository, and refuses to choose.
#[test]
fn the_repository_has_one_manifest() {
    let mut git = Command::new("sh");
    git.args(["-c", "git ls-files '*Cargo.toml'"]).current_dir(env!("CARGO_MANIFEST_DIR"));
    match Ran::of(&mut git).stdout.as_str() {
        "" => skip("needs a git checkout"),
        manifests => assert_eq!(manifests, "Cargo.toml\n"),
    }
}
