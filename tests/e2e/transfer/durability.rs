//! Being killed, and the order of writes that makes a power cut safe.

use std::collections::HashSet;
use std::fs;
use std::time::Duration;

use super::*;
use crate::support::{EDSYNC, skip, tree};

/// `EDSYNC_KILLS` sets how many.
#[test]
fn a_kill_at_any_moment_leaves_old_or_new_and_the_next_run_converges() {
    let lab = Lab::new();
    let mut server = lab.serve();
    let contents = |file: u64, version: u64| {
        scattered(&noise(3000 << (file % 8), file + version / 4 * 100), 1 + version as usize % 4)
    };
    let kills = std::env::var("EDSYNC_KILLS").map_or(12, |count| count.parse().unwrap());
    for version in 0..=kills {
        let before = tree(&lab.path("share"));
        let _ = fs::remove_dir_all(lab.path("src"));
        (version % 3..16).for_each(|file| {
            lab.write(format!("src/{}/{file}", file % 3), contents(file, version))
        });
        let after = tree(&lab.path("src"));

        let mut command = lab.command("client", EDSYNC);
        command.args([
            ["push", "push", "watch"][version as usize % 3],
            "--delete",
            "--remember",
            "src/",
            "server:data",
        ]);
        let client = lab.spawn(command, "client.log");
        std::thread::sleep(Duration::from_micros(u64::from(noise(1, version)[0]) * 400));
        if version % 2 == 0 {
            drop((server, client));
            server = lab.start_daemon("server");
        } else {
            drop(client);
        }

        let now = tree(&lab.path("share"));
        for (path, found) in now.iter().filter(|(path, found)| {
            found.starts_with("100") && !path.to_string_lossy().contains(".edsync-")
        }) {
            assert!(
                [&before, &after].iter().any(|tree| tree.get(path) == Some(found)),
                "{path:?} after kill {version}"
            );
        }
        assert!(
            before
                .keys()
                .filter(|path| after.contains_key(*path))
                .all(|path| now.contains_key(path))
        );
        push(&lab, "--delete --remember");
    }
}

#[test]
fn contents_are_synced_before_renames_and_renames_before_deletions() {
    if std::process::Command::new("strace")
        .args(["-o", "/dev/null", "true"])
        .status()
        .is_ok_and(|status| status.success())
    {
        [3, 60].into_iter().for_each(check_order);
    } else {
        skip("needs strace");
    }
}

/// Few files are synced one by one, and many by their file system.
fn check_order(files: u64) {
    let lab = Lab::new();
    lab.write("copy/doomed", "text");
    (0..files).for_each(|file| lab.write(format!("src/{file}"), noise(5000, file)));
    let calls = "trace=pwrite64,fsync,syncfs,renameat2,renameat,unlinkat";
    let arguments =
        ["-f", "-y", "-s0", "-o", "trace", "-e", calls, EDSYNC, "push", "--delete", "src/", "copy"];
    Ran::of(lab.command("client", "strace").args(arguments)).ok();
    lab.assert_mirrored("src", "copy");

    let (mut unsynced, mut names_unsynced, mut renames, mut deletions) =
        (HashSet::new(), false, 0, 0);
    for line in
        String::from_utf8(lab.read("trace")).unwrap().lines().filter(|line| line.contains("/copy"))
    {
        let temporary = line.split_once(".edsync-").map(|(_, rest)| &rest[..16]);
        match (line.split_whitespace().nth(1).unwrap().split('(').next().unwrap(), temporary) {
            ("pwrite64", Some(file)) => drop(unsynced.insert(file.to_owned())),
            ("fsync", Some(file)) => drop(unsynced.remove(file)),
            ("fsync", None) => names_unsynced = false,
            ("syncfs", _) => (unsynced, names_unsynced) = Default::default(),
            ("renameat2" | "renameat", Some(file)) => {
                assert!(!unsynced.contains(file), "{line}");
                (names_unsynced, renames) = (true, renames + 1);
            }
            ("unlinkat", None) => {
                assert!(!names_unsynced && renames == files, "{line}");
                deletions += 1;
            }
            _ => {}
        }
    }
    assert_eq!((renames, deletions, names_unsynced), (files, 1, false));
}
