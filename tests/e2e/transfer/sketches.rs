//! Each kind of sketch, over QUIC and both ways.

use super::*;

#[test]
fn a_threshold_gives_edits_within_it_and_whole_beyond() {
    for flag in ["", "--two-sided"] {
        let (lab, _server, old) = mirrored(1 << 20);
        lab.write("src/file", scattered(&old, 10));
        let within = push(&lab, &format!("{flag} -k 16"));
        assert_eq!(only_file(&within), ("edits".into(), Some(10), false));
        assert!(within.wire_bytes() < if flag.is_empty() { 7000 } else { 115_000 });

        lab.write("src/file", &old);
        assert_eq!(only_file(&push(&lab, &format!("{flag} -k 4"))), ("whole".into(), None, true));
    }
}

#[test]
fn a_pull_uses_the_same_sketches() {
    let (lab, _server, old) = mirrored(600_000);
    for (flags, edits) in [("", 5), ("-k 9", 3), ("--two-sided", 6)] {
        lab.write("src/file", &old);
        lab.write("share/file", scattered(&old, edits));
        let ran = lab.run(&format!("pull --json -c {flags} server:data/ src")).ok();
        assert_eq!(only_file(&ran), ("edits".into(), Some(edits as u64), false), "{flags}");
        lab.assert_mirrored("share", "src");
    }
}

#[test]
fn a_small_file_is_its_own_sketch() {
    let (lab, _server, _) = mirrored(0);
    for (flags, contents, distance) in
        [("-k 8", "kitten", 6), ("-k 8", "sitting", 3), ("--two-sided", "", 7)]
    {
        lab.write("src/file", contents);
        assert_eq!(only_file(&push(&lab, flags)), ("edits".into(), Some(distance), false));
    }
}

#[test]
fn two_replicas_are_compared_without_fetching_either() {
    let (lab, _server, old) = mirrored(600_000);
    lab.write("share/other", scattered(&old, 3));
    let remote = lab.run("diff --json -k 4 server:data/file server:data/other").fails(1, "");
    assert_eq!(remote.json(), lab.run("diff --json share/file share/other").json());
    lab.run("diff server:data/file src/file").ok();
    lab.run("diff server:data/missing src/file").fails(2, "missing");
}

#[test]
fn a_remote_file_is_sketched_in_the_version_of_a_stored_sketch() {
    let (lab, _server, old) = mirrored(200_000);
    lab.write("new", scattered(&old, 1));
    for version in [1, 2] {
        let golden = super::golden::golden(&format!("two-sided-v{version}.sk"), Vec::new);
        lab.run(&format!("sketch new --like {golden:?} -o new.sk")).ok();
        assert_eq!(lab.read("new.sk")[8], version);
        for other in ["server:data/file", "src/file"] {
            let ran = lab.run(&format!("diff --json {other} new.sk")).fails(1, "");
            assert_eq!(ran.json()["distance"], 1);
        }
    }
}

#[test]
fn a_dry_run_names_the_method_and_changes_nothing() {
    let (lab, _server, old) = mirrored(100_000);
    lab.write("src/file", scattered(&old, 2));
    let ran = lab.run("push -n --json src/ server:data").ok();
    assert_eq!(only_file(&ran), ("edits".into(), Some(2), false));
    assert_eq!(lab.read("share/file"), old);
}
