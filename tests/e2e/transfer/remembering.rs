//! `--remember`: no sketch on the wire, and state that can only cost bytes.

use std::fs;

use super::*;

fn state_files(lab: &Lab) -> Vec<std::path::PathBuf> {
    fs::read_dir(lab.path("client/state")).unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn a_remembered_change_takes_one_round_trip() {
    let (lab, _server, old) = mirrored(2 << 20);
    push(&lab, "--remember");
    for (new, distance) in [(scattered(&old, 100), 100), (old, 100)] {
        lab.write("src/file", new);
        let ran = push(&lab, "--remember --delete");
        assert_eq!(
            (only_file(&ran), round_trips(&ran)),
            (("edits".into(), Some(distance), false), 1)
        );
        assert!(ran.wire_bytes() < 5200, "{}", ran.stdout);
    }
}

#[test]
fn a_large_file_keeps_its_sketch_through_small_changes() {
    let (lab, _server, mut file) = mirrored(2 << 20);
    push(&lab, "--remember");
    for edits in 1..=4 {
        file = [&scattered(&file, edits)[..], b"\n"].concat();
        lab.write("src/file", &file);
        let ran = push(&lab, "--remember");
        assert_eq!((only_file(&ran).1, round_trips(&ran)), (Some(edits as u64 + 1), 1));
        let index = rusqlite::Connection::open(lab.path("client/state/index-1.sqlite")).unwrap();
        let stored: Vec<u8> =
            index.query_one("SELECT bytes FROM sketch", [], |row| row.get(0)).unwrap();
        assert!(stored.starts_with(b"edsyncr1"));
    }
}

#[test]
fn stale_damaged_or_deleted_state_only_costs_bytes() {
    let (lab, _server, old) = mirrored(300_000);
    let mishaps: [&dyn Fn(); 5] = [
        &|| lab.write("share/file", noise(300_000, 9)),
        &|| lab.write("share/stray", "not at the source"),
        &|| state_files(&lab).iter().for_each(|path| fs::write(path, noise(50_000, 9)).unwrap()),
        &|| {
            for path in state_files(&lab) {
                let mut bytes = fs::read(&path).unwrap();
                bytes.iter_mut().skip(4096).step_by(97).for_each(|byte| *byte ^= 0x10);
                fs::write(path, bytes).unwrap();
            }
        },
        &|| fs::remove_dir_all(lab.path("client/state")).unwrap(),
    ];
    for (mishap, edits) in mishaps.iter().zip(1..) {
        push(&lab, "--remember --delete");
        mishap();
        lab.write("src/file", scattered(&old, edits));
        push(&lab, "--remember --delete");
    }
}

#[test]
fn the_state_stays_under_its_cap() {
    let lab = Lab::new();
    (0..40).for_each(|file| lab.write(format!("src/{file}"), noise(100_000, file)));
    let state = || state_files(&lab).iter().map(|path| path.metadata().unwrap().len()).sum::<u64>();
    lab.run("push --remember src/ one").ok();
    assert!(state() > 400_000);
    lab.run("push --remember --state-cap 200K src/ two").ok();
    assert!(state() <= 200 << 10, "{}", state());
    lab.assert_mirrored("src", "two");
}

#[test]
fn a_remembered_folder_that_the_mirror_has_lost_is_no_error() {
    let lab = Lab::new();
    let _server = lab.serve();
    lab.write("src/folder/file", "old");
    push(&lab, "--remember");
    fs::remove_dir_all(lab.path("share/folder")).unwrap();
    lab.write("src/folder/file", "edited");
    assert_eq!(push(&lab, "--remember").stderr, "");
}
