//! The bytes on the wire follow the change. A connection alone costs about 4,000.

use std::fs;
use std::time::{Duration, SystemTime};

use super::*;

#[test]
fn each_kind_of_change_in_a_file_costs_about_itself() {
    let (lab, _server, old) = mirrored(4 << 20);
    let (fresh, mib) = (noise(20_000, 2), 1 << 20);
    let cases = [
        ("one byte at the front", [b"!", &old[..]].concat(), "edits", 5600),
        ("scattered", scattered(&old, 50), "edits", 11_000),
        ("appended", [&old[..], &fresh[..500]].concat(), "edits", 6000),
        ("cut short", old[..3 * mib + 5].to_vec(), "blocks", 6500),
        (
            "moved",
            [&old[mib + 7..3 * mib], &old[..mib + 7], &old[3 * mib..]].concat(),
            "blocks",
            7000,
        ),
        ("repeated", [&old[..], &old[mib..2 * mib]].concat(), "blocks", 7000),
        (
            "rewritten among edits",
            scattered(&[&old[..mib], &fresh, &old[mib + 20_000..]].concat(), 20),
            "blocks",
            31_000,
        ),
        ("unrelated", noise(4 << 20, 3), "whole", 4_400_000),
    ];
    for (name, new, method, most) in cases {
        lab.write("share/file", &old);
        fs::File::open(lab.path("share/file"))
            .unwrap()
            .set_modified(SystemTime::UNIX_EPOCH)
            .unwrap();
        lab.write("src/file", new);
        let ran = push(&lab, "");
        assert_eq!(only_file(&ran).0, method, "{name}");
        assert!(ran.wire_bytes() < most && round_trips(&ran) <= 8, "{name}: {}", ran.stdout);
    }
}

/// 600 files of 1 kB in `src/a` to `src/f`, mirrored.
fn mirrored_tree() -> (Lab, Process) {
    let lab = Lab::new();
    let server = lab.serve();
    for file in 0..600 {
        lab.write(
            format!("src/{}/{file}.dat", ["a", "b", "c", "d", "e", "f"][file % 6]),
            noise(1000, file as u64),
        );
    }
    push(&lab, "");
    (lab, server)
}

fn methods(ran: &Ran, method: &str) -> usize {
    ran.json()["files"].as_array().unwrap().iter().filter(|file| file["method"] == method).count()
}

#[test]
fn equal_trees_take_one_round_trip() {
    let (lab, _server) = mirrored_tree();
    let ran = push(&lab, "-a --delete");
    assert_eq!((round_trips(&ran), &ran.json()["files"]), (1, &serde_json::json!([])));
    assert!(ran.wire_bytes() < 3700, "{}", ran.stdout);
}

#[test]
fn all_files_share_each_round_trip() {
    let (lab, _server) = mirrored_tree();
    for file in (0..600).step_by(6) {
        lab.write(format!("src/a/{file}.dat"), scattered(&noise(1000, file), 2));
    }
    let ran = push(&lab, "");
    assert!(methods(&ran, "edits") >= 90 && round_trips(&ran) <= 8, "{}", ran.stdout);
    assert!(ran.wire_bytes() < 35_000, "{}", ran.wire_bytes());
}

#[test]
fn a_moved_folder_costs_a_name_and_the_edit_in_it() {
    let (lab, _server) = mirrored_tree();
    fs::rename(lab.path("src/a"), lab.path("src/b/moved")).unwrap();
    lab.write("src/b/moved/6.dat", scattered(&noise(1000, 6), 1));
    let ran = push(&lab, "--delete");
    assert_eq!((methods(&ran, "renamed"), methods(&ran, "edits")), (99, 1));
    assert!(ran.wire_bytes() < 7500, "{}", ran.wire_bytes());
}

#[test]
fn renamed_files_and_rotated_logs_are_not_sent_again() {
    let (lab, _server, old) = mirrored(200_000);
    fs::rename(lab.path("src/file"), lab.path("src/file.1")).unwrap();
    lab.write("src/file", "a new log");
    let ran = push(&lab, "--delete");
    assert!(methods(&ran, "renamed") == 1 && ran.wire_bytes() < 6000, "{}", ran.stdout);

    fs::remove_file(lab.path("src/file.1")).unwrap();
    lab.write("src/elsewhere/other", scattered(&old, 3));
    let ran = push(&lab, "--delete");
    assert!(methods(&ran, "edits") == 1 && ran.wire_bytes() < 6500, "{}", ran.stdout);
}

#[test]
fn touched_files_cost_a_few_bytes_each_and_an_edit_among_them_is_found() {
    let (lab, _server) = mirrored_tree();
    let mut edited = noise(1000, 1);
    edited[500] ^= 1;
    lab.write("src/b/1.dat", edited);
    for path in crate::support::tree(&lab.path("src")).keys() {
        let file = fs::File::open(lab.path("src").join(path)).unwrap();
        file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(1_700_000_000)).unwrap();
    }
    let ran = push(&lab, "");
    assert_eq!((methods(&ran, "metadata"), methods(&ran, "edits")), (599, 1));
    assert!(ran.wire_bytes() < 9000, "{}", ran.wire_bytes());
}

#[test]
fn an_interrupted_transfer_goes_on_from_what_arrived() {
    for (job, source, mirror) in
        [("push src/ server:data", "src", "share"), ("pull server:data/ src", "share", "src")]
    {
        let (lab, _server, _) = mirrored(0);
        lab.write(format!("{source}/large"), noise(1_500_000, 4));
        let mut command = lab.command("client", crate::support::EDSYNC);
        command.args(job.split(' ')).args(["--bwlimit", "600"]);
        let client = lab.spawn(command, "client.log");
        let arrived = || {
            fs::read_dir(lab.path(mirror))
                .unwrap()
                .flatten()
                .map(|e| e.metadata().map_or(0, |m| m.len()))
                .sum::<u64>()
        };
        crate::support::wait_for("half of the file", || arrived() > 750_000);
        drop(client);
        let ran = lab.run(&format!("{job} --json")).ok();
        assert!(ran.wire_bytes() < 820_000, "{job}: {}", ran.stdout);
        lab.assert_mirrored(source, mirror);
    }
}
