//! `--delete` never removes the source.

use super::{check, shell};
use crate::support::Lab;

fn lab() -> Lab {
    let lab = Lab::new();
    let script = "mkdir -p d/in/in other/in outside many/{1..100}; touch many/1/f outside/f
        echo only > d/in/in/a; ln -s d/in/in link; ln -s d/in in; ln -s ../outside d/door
        ln -s d/door hall; ln -s ../../d/in other/in/far; printf 'in/in\n' > list";
    shell(&lab, script).ok();
    lab
}

#[test]
fn no_command_deletes_its_source() {
    for command in [
        "watch --delete d/in/in d",
        "watch --delete d/door/ d",
        "push --delete many/*/ d/in/ d",
        "pull --delete many/*/ d/in/ d",
        "push --delete link/ d",
        "push --delete d/door/ d",
        "push --delete hall/ d",
        "push --delete in d",
        "push --delete -R other/./in d/in/./in d",
        "push --delete --files-from list d/in/.. d --delete-excluded --exclude a",
        "push --delete-excluded --exclude a d/ d",
        "push --delete -L other/ d",
        "watch --delete -L other/ d",
        "sync d/door d",
    ] {
        let lab = lab();
        let ran = shell(&lab, &format!("timeout 10 $EDSYNC {command}"));
        assert!(lab.path("d/in/in/a").exists() && lab.path("d/door").exists(), "{command}");
        ran.fails(1, "would remove it");
    }
}

#[test]
fn no_configured_mirror_deletes_its_source() {
    let lab = lab();
    for (mode, path, to) in [
        ("send", "d/door", "d"),
        ("receive", "d", "d/door"),
        ("two-way", "d/door", "d"),
        ("two-way", "d", "d/door"),
    ] {
        let (path, to) = (lab.path(path), lab.path(to));
        let config =
            format!("[[mirror]]\npath = {path:?}\nto = [{to:?}]\nmode = '{mode}'\ndelete = true");
        check(&lab, &config).fails(1, "`delete` would remove it");
    }
}

#[test]
fn a_source_that_nothing_deletes_may_lie_in_the_destination() {
    let lab = lab();
    for arguments in ["--delete d/in d", "--delete d/in/in/a d", "d/in/ d", "--delete d/ d"] {
        lab.run(&format!("push {arguments}")).ok();
        assert!(lab.path("d/in/in/a").exists(), "{arguments}");
    }
    lab.run("push --delete -L --exclude far many/ other/ d").ok();
}
