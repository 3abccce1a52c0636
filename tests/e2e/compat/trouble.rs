//! Trouble with one path is reported, and the rest goes on.

use super::tools::{User, has_root, names_in, sh};
use crate::support::Lab;

#[test]
fn what_cannot_be_read_is_named_and_nothing_is_deleted_for_it() {
    for verb in ["push", "pull"] {
        let user = User::new();
        user.sh("mkdir -p {src,dest}/closed; echo 1 | tee src/{a,secret,z} dest/{extra,closed/kept}; chmod 0 src/{secret,closed}");
        let ran = user
            .run(&format!("{verb} --delete --json src/ dest"))
            .fails(23, "src/secret: Permission denied");
        assert!(ran.json()["errors"].to_string().contains("src/closed"), "{ran:?}");
        user.sh("chmod 700 dest/closed");
        assert_eq!(names_in(&user.0, "dest"), ["a", "closed", "extra", "z"]);
        assert_eq!(names_in(&user.0, "dest/closed"), ["kept"]);
    }
}

#[test]
fn what_cannot_be_written_is_named() {
    if !has_root() {
        return;
    }
    let user = User::new();
    user.sh("mkdir -p src/foreign dest; echo 1 | tee src/{a,foreign/f,z}");
    sh(&user.0, "mkdir dest/foreign");
    user.run("push src/ dest").fails(23, "dest/foreign/f: Permission denied");
    assert_eq!(names_in(&user.0, "dest"), ["a", "foreign", "z"]);
}

#[test]
fn a_listed_path_that_is_missing_does_not_stop_the_others() {
    let lab = Lab::new();
    sh(&lab, r"mkdir src; touch src/{a,z}; printf 'a\nmissing\nno/such\nz\n' > list");
    lab.run("push --files-from list src dest").fails(23, "src/missing");
    assert_eq!(names_in(&lab, "dest"), ["a", "z"]);
}

#[test]
fn symlinks_that_lead_nowhere_or_in_a_circle_are_named() {
    let lab = Lab::new();
    sh(&lab, "mkdir -p src/d; touch src/f; ln -s nothing src/dangling; ln -s .. src/d/up");
    lab.run("push -L src/ dest").fails(23, "src/dangling").fails(23, "src/d/up");
    assert_eq!(names_in(&lab, "dest"), ["d", "f"]);
}

#[test]
fn a_change_that_keeps_size_and_time_is_caught_on_request() {
    for (flags, is_caught) in [("", false), ("-c", true), ("--remember", true)] {
        let lab = Lab::new();
        sh(&lab, "mkdir src; seq 9999 > src/f; touch -d 2020-01-01 src/f");
        lab.run(&format!("push {flags} src/ dest")).ok();
        sh(&lab, "printf x | dd of=src/f bs=1 seek=500 conv=notrunc; touch -d 2020-01-01 src/f");
        lab.run(&format!("push {flags} src/ dest")).ok();
        assert_eq!(lab.read("src/f") == lab.read("dest/f"), is_caught, "{flags}");
    }
}
