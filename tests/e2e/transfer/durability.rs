//! Being killed, and the order of writes that makes a power cut safe.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::time::Duration;

use super::*;
use crate::support::{EDSYNC, skip, tree, wait_for};

/// Gives `src` its files for one version: some edited, some replaced, some gone and some new.
fn write_version(lab: &Lab, version: u64) {
    for file in 0..16 {
        let (path, base) = (format!("{}/{file}", file % 3), file + version / 4 * 100);
        if file < version % 3 {
            let _ = fs::remove_file(lab.path("src").join(path));
        } else {
            // By a rename, so that a watch never sees a third version.
            lab.write(
                "next",
                scattered(&noise(3000 << (file % 8), base), 1 + version as usize % 4),
            );
            fs::create_dir_all(lab.path(format!("src/{}", file % 3))).unwrap();
            fs::rename(lab.path("next"), lab.path("src").join(path)).unwrap();
        }
    }
}

fn drafts(lab: &Lab) -> usize {
    let paths = tree(&lab.path("share")).into_keys();
    paths.filter(|path| path.to_string_lossy().contains(".edsync-")).count()
}

/// `EDSYNC_KILLS` sets how many. With `--nocapture` it says where they fell.
#[test]
fn a_kill_at_any_moment_leaves_old_or_new_and_the_next_run_converges() {
    let lab = Lab::new();
    let mut server = lab.serve();
    let start = |verb: &str| {
        let mut command = lab.command("client", EDSYNC);
        command.args([verb, "--delete", "--remember", "src/", "server:data"]);
        lab.spawn(command, "client.log")
    };
    write_version(&lab, 0);
    push(&lab, "--remember");
    let kills = std::env::var("EDSYNC_KILLS").map_or(12, |count| count.parse().unwrap());
    // How long a push and a watch take to mirror a change, on this machine and at this load.
    let (mut spans, mut fell) = ([Duration::from_millis(100); 2], BTreeMap::<_, u32>::new());
    for version in 1..=kills {
        let (before, watches) = (tree(&lab.path("share")), version % 2 == 0);
        let watch = watches.then(|| start("watch"));
        if watches {
            lab.run("status --wait").ok();
        }
        write_version(&lab, version);
        let (after, mut client) = (tree(&lab.path("src")), watch.unwrap_or_else(|| start("push")));
        let span = &mut spans[usize::from(watches)];
        std::thread::sleep(span.mul_f64(0.5 + f64::from(noise(1, version)[0]) / 256.0));
        let kills_server = version % 4 < 2;
        let victim = if kills_server { &mut server } else { &mut client };
        victim.child.kill().and_then(|()| victim.child.wait()).unwrap();

        let now = tree(&lab.path("share"));
        let files = now.iter().filter(|(path, found)| {
            found.starts_with("100") && !path.to_string_lossy().contains(".edsync-")
        });
        let (mut old, mut new) = (0, 0);
        for (path, found) in files {
            match [&before, &after].map(|tree| tree.get(path) == Some(found)) {
                [_, true] => new += 1,
                [true, _] => old += 1,
                _ => panic!("{path:?} is neither old nor new after kill {version}"),
            }
        }
        assert!(before.keys().all(|path| now.contains_key(path) || !after.contains_key(path)));
        // The next kill aims closer to the writing.
        let (moment, correction) = match (old, new, drafts(&lab)) {
            (_, 0, 0) => ("before any write", 1.2),
            (0, _, 0) => ("after the last rename", 0.8),
            _ => ("amid the writes", 1.0),
        };
        *span = span.mul_f64(correction);
        *fell.entry(moment).or_default() += 1;
        if kills_server {
            server = lab.start_daemon("server");
            match watches {
                true => wait_for("the watch", || tree(&lab.path("share")) == after),
                // It was cut off, or had not connected yet.
                false => assert!(matches!(client.child.wait().unwrap().code(), Some(0 | 10))),
            }
        }
        drop(client);
        // This compares all names, so no temporary file has stayed.
        push(&lab, "--delete --remember");
    }
    println!("{fell:?}");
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
