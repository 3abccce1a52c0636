//! Signals, and sources that change, in the middle of a transfer.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::Signal;

use super::tools::{names_in, sh};
use crate::support::{EDSYNC, Lab, Process, noise, wait_for};

/// Starts a slow push from `src` to `dest`, and waits until it is building a file.
fn push_under_way(lab: &Lab, rate: &str) -> Process {
    let mut command = lab.command("client", EDSYNC);
    command.args(["push", "--delete", "--bwlimit", rate, "src/", "dest"]);
    let push = lab.spawn(command, "push.log");
    wait_for("a draft", || names_in(lab, "dest").iter().any(|name| name.starts_with(".edsync-")));
    push
}

#[test]
fn a_signal_leaves_the_old_files_and_the_next_run_tidies_up() {
    for (signal, code) in [(Signal::INT, Some(20)), (Signal::TERM, Some(20)), (Signal::KILL, None)]
    {
        let lab = Lab::new();
        lab.write("src/big", noise(3_000_000, 1));
        lab.write("dest/big", "old");
        lab.write("dest/extra", "extra");
        let mut push = push_under_way(&lab, "100");
        push.signal(signal);
        assert_eq!(push.child.wait().unwrap().code(), code);
        assert_eq!(sh(&lab, "cat dest/*"), "oldextra");
        lab.run("push --delete src/ dest").ok();
        lab.assert_mirrored("src", "dest");
    }
}

#[test]
fn a_file_that_vanishes_gives_24() {
    let lab = Lab::new();
    sh(&lab, "mkdir src; echo 1 > src/gone; echo 2 > src/kept");
    // The scan comes before the connection, so this is between the two.
    lab.write("rsh", r#"rm src/gone; shift; exec "$@""#);
    lab.run(&format!("push --via ssh -e 'sh rsh' --remote-edsync {EDSYNC} src/ host:dest"))
        .fails(24, "src/gone vanished");
    assert_eq!(names_in(&lab, "dest"), ["kept"]);
}

#[test]
fn a_source_that_is_overwritten_never_arrives_mixed() {
    let lab = Lab::new();
    let versions = [1, 2].map(|seed| noise(3_000_000, seed));
    lab.write("src/big", &versions[0]);
    let source = File::options().write(true).open(lab.path("src/big")).unwrap();
    let mut push = push_under_way(&lab, "2000");
    // Stopped, so that each state that the sender can see is one of the two versions.
    push.signal(Signal::STOP);
    let tasks = format!("cat /proc/{}/task/*/stat || true", push.child.id());
    wait_for("it to stop", || {
        sh(&lab, &tasks).lines().all(|l| l.contains(") T") || l.contains(") Z"))
    });
    source.write_all_at(&versions[1], 0).unwrap();
    push.signal(Signal::CONT);
    assert!(push.child.wait().unwrap().success(), "{}", push.log());
    assert!(versions.contains(&lab.read("dest/big")));
    lab.run("push src/ dest").ok();
    assert!(lab.read("dest/big") == versions[1]);
}

#[test]
fn a_source_under_constant_writing_arrives_as_it_once_was_or_not_at_all() {
    const SIZE: u64 = 2_000_000;
    let (lab, done) = (Lab::new(), AtomicBool::new(false));
    lab.write("src/db", noise(SIZE as usize, 1));
    let source = File::options().write(true).open(lab.path("src/db")).unwrap();
    // At every instant the first counter is the last one, or one more.
    let count = |number: u64| {
        for offset in [0, SIZE - 8] {
            source.write_all_at(&number.to_le_bytes(), offset).unwrap();
        }
    };
    count(0);
    lab.run("push src/ dest").ok();
    let copies = std::thread::scope(|scope| {
        scope.spawn(|| {
            for number in (1..).take_while(|_| !done.load(Ordering::SeqCst)) {
                count(number);
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
        });
        let copies = ["", "-W", "--remember", "--remember"].map(|flags| {
            (lab.run(&format!("push {flags} src/ dest")), std::fs::read(lab.path("dest/db")))
        });
        done.store(true, Ordering::SeqCst);
        copies
    });
    for (ran, copy) in copies {
        assert!(
            ran.code == 0 || ran.code == 23 && ran.stderr.contains("keeps changing"),
            "{ran:?}"
        );
        let copy = copy.unwrap();
        let [first, last] =
            [copy.first_chunk(), copy.last_chunk()].map(|c| u64::from_le_bytes(*c.unwrap()));
        assert!(first == last || first == last + 1, "{first} and {last}");
    }
    lab.run("push src/ dest").ok();
    lab.assert_mirrored("src", "dest");
}
