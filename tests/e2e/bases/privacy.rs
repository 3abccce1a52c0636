//! Filters and access rules bound the search for a basis.

use super::*;
use crate::service::site::reload;

/// Runs `command`, which sends `guess`, and checks that no file at the receiver has helped.
#[track_caller]
fn reveals_nothing(lab: &Lab, command: &str) {
    let ran = lab.run(&format!("{command} --json")).ok();
    assert!(ran.wire_bytes() > 100_000 && basis(&ran, "guess").is_none(), "{}", ran.stdout);
}

#[test]
fn an_excluded_file_or_a_backup_is_no_basis() {
    for flags in ["--exclude secret", "--exclude secret --remember", "--backup-dir secret"] {
        let lab = Lab::new();
        lab.write("dst/secret/guess", noise(100_000, 1));
        lab.create(&["src/other"]);
        push(&lab, flags);
        lab.write("src/guess", noise(100_000, 1));
        reveals_nothing(&lab, &format!("push {flags} src/ dst"));
    }
}

#[test]
fn a_peer_that_may_only_write_learns_nothing_of_other_files() {
    for source in ["src/", "src/guess"] {
        let lab = Lab::new();
        let server = lab.serve();
        lab.substitute("server/config.toml", "read = ['client']", "");
        reload(&server, "reloaded");
        lab.write("share/secret", noise(100_000, 1));
        lab.write("src/guess", noise(100_000, 1));
        reveals_nothing(&lab, &format!("push {source} server:data/"));
    }
}

#[test]
fn a_server_learns_nothing_of_files_beside_the_one_that_is_pulled() {
    let lab = Lab::new();
    let _server = lab.serve();
    lab.write("here/secret", noise(100_000, 1));
    lab.write("share/guess", noise(100_000, 1));
    reveals_nothing(&lab, "pull server:data/guess here/");
}

#[test]
fn a_file_that_the_receiver_may_not_use_is_not_chosen_by_the_sender() {
    for flags in ["sync --exclude hidden/", "push --backup-dir hidden"] {
        let lab = Lab::new();
        lab.write("src/hidden/file", noise(100_000, 1));
        lab.run(&format!("{} src/ dst", if flags.starts_with("sync") { "sync" } else { flags }))
            .ok();
        copy(&lab, "src/hidden/file", "src/guess");
        reveals_nothing(&lab, &format!("{flags} src/ dst"));
        assert!(lab.read("dst/guess") == noise(100_000, 1));
    }
}

#[test]
fn a_two_way_peer_cannot_use_the_configuration_as_a_basis() {
    let lab = Lab::new();
    let secret = format!("# {}\n", String::from_utf8(text(300_000, 1)).unwrap());
    lab.write("dst/home/config.toml", &secret);
    lab.create(&["src/other", "dst/home/notes"]);
    let sync = || lab.run_on("dst/home", "sync --json --no-delete src dst").ok();
    sync();
    lab.write("src/home/guess", &secret);
    let ran = sync();
    assert!(ran.wire_bytes() > 100_000 && basis(&ran, "home/guess").is_none(), "{}", ran.stdout);
}
