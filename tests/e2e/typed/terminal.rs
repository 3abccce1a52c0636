//! `push` with one local path, at a terminal and without one.

use super::shell;
use crate::support::{Lab, Ran, skip};

/// Pushes from the folder `here` at a terminal, where `answer` is typed.
fn push(lab: &Lab, arguments: &str, answer: &str) -> Ran {
    let script = format!("script -qec \"$EDSYNC push {arguments}\" /dev/null");
    shell(lab, &format!("cd here; echo {answer} | {script}"))
}

fn lab() -> Option<Lab> {
    let lab = Lab::new();
    lab.write("site/index.html", "precious");
    lab.write("here/new", "");
    let has_script = shell(&lab, "command -v script").code == 0;
    if !has_script {
        skip("needs script");
    }
    has_script.then_some(lab)
}

#[test]
fn a_forgotten_destination_is_asked_about() {
    let Some(lab) = lab() else { return };
    lab.write("here/index.html", "other");
    for answer in ["n", ""] {
        let refused = push(&lab, "-a ../site/", answer);
        assert_eq!(lab.read("site/index.html"), b"precious");
        assert!(refused.code == 25 && refused.stdout.contains("index.html"), "{refused:?}");
        assert!(!lab.path("site/new").exists());
    }
    push(&lab, "-a ../site/", "y").ok();
    lab.assert_mirrored("here", "site");
}

#[test]
fn only_replacing_and_deleting_are_asked_about() {
    let Some(lab) = lab() else { return };
    push(&lab, "../site", "n").ok();
    assert_eq!(push(&lab, "--delete ../site", "n").code, 25);
    lab.write("here/index.html", "other");
    push(&lab, "-n ../site", "n").ok();
    assert_eq!(lab.read("site/index.html"), b"precious");
    push(&lab, "./ ../site", "n").ok();
    lab.write("here/index.html", "without a terminal");
    shell(&lab, "cd here; $EDSYNC push ../site").ok();
    lab.assert_mirrored("here", "site");
}
