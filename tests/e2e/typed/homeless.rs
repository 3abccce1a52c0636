//! An account without a home folder, or with one that it cannot write to.

use std::os::unix::process::CommandExt;
use std::process::Command;

use super::shell;
use crate::support::{Lab, Ran, skip, wait_for};

/// Has no entry in the password file, so it has no home folder there either.
const USER: u32 = 4001;
/// No `HOME`, a read-only one, one that cannot be entered, and one that is no folder.
const HOMES: [Option<&str>; 4] = [None, Some("read-only"), Some("closed"), Some("/dev/null")];

fn lab() -> Option<Lab> {
    if !rustix::process::geteuid().is_root() {
        skip("needs root");
        return None;
    }
    let lab = Lab::new();
    // The build folder may be closed to others.
    let script = "ln $EDSYNC edsync || cp $EDSYNC edsync; chmod 777 .; mkdir -m 755 src read-only
        mkdir -m 700 closed; mkdir -m 777 home; mkdir -m 1777 tmp; echo text > src/file";
    shell(&lab, script).ok();
    Some(lab)
}

fn edsync(lab: &Lab, home: Option<&str>, arguments: &str) -> Command {
    let mut command = lab.command("unused", lab.path("edsync"));
    command.env_clear().env("TMPDIR", lab.path("tmp"));
    command.envs(home.map(|home| ("HOME", lab.path(home))));
    command.uid(USER).gid(USER).args(arguments.split(' '));
    command
}

#[test]
fn one_way_transfers_work_and_status_finds_the_watch() {
    for home in HOMES {
        let Some(lab) = lab() else { return };
        for arguments in ["push --remember src/ pushed", "pull src/ pulled"] {
            assert_eq!(Ran::of(&mut edsync(&lab, home, arguments)).ok().stderr, "");
        }
        let _watch = lab.spawn(edsync(&lab, home, "watch src/ watched"), "watch.log");
        for asking in [home, Some("home")] {
            wait_for("status", || {
                Ran::of(&mut edsync(&lab, asking, "status")).stdout.contains("in-sync")
            });
        }
        lab.assert_mirrored("src", "watched");
    }
}

#[test]
fn a_temporary_folder_that_is_not_private_is_left_alone() {
    for spoil in ["mkdir -m 777 $f", "mkdir -m 777 $f; chown 4001 $f", "ln -s ../home $f"] {
        let Some(lab) = lab() else { return };
        shell(&lab, &format!("f=tmp/edsync-{USER}; {spoil}")).ok();
        let watch = lab.spawn(edsync(&lab, None, "watch src/ watched"), "watch.log");
        wait_for("a warning", || watch.log().contains("`edsync status` will not"));
        lab.write("src/later", "");
        wait_for("a change", || lab.path("watched/later").exists());
        assert_eq!(lab.path(format!("tmp/edsync-{USER}")).read_dir().unwrap().count(), 0);
    }
}

#[test]
fn a_key_and_two_way_history_need_a_folder_that_lasts() {
    for home in HOMES {
        let Some(lab) = lab() else { return };
        for (arguments, what) in [("id", "the key"), ("sync src copy", "two-way history")] {
            let ran = Ran::of(&mut edsync(&lab, home, arguments));
            assert!(ran.stderr.contains(what) && ran.stderr.contains("EDSYNC_HOME"), "{ran:?}");
            assert_ne!(ran.code, 0);
        }
        assert!(!lab.path("copy").exists());
        assert_eq!(lab.path("tmp").read_dir().unwrap().count(), 0);
    }
}
