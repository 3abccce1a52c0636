//! Any name and depth that Linux allows, and paths that change their type.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::tools::{User, sh};
use crate::support::{Lab, noise};

#[test]
fn odd_names_arrive_and_print_one_to_a_line() {
    let lab = Lab::new();
    let names: [&[u8]; 10] = [
        b"caf\xe9", b"\xff", b"a\nb", b"]", b"*", b"a\\b", b"-rf", b"end ", b"\x1b[2J", b"\"a:b\"",
    ];
    for name in names.map(OsStr::from_bytes) {
        lab.write(Path::new("src").join(name).join(name), name.as_bytes());
    }
    let json = lab.run("push --json src/ dest").ok().json();
    lab.assert_mirrored("src", "dest");
    let paths = Vec::from_iter(json["files"].as_array().unwrap().iter().map(|file| &file["path"]));
    assert!(paths.len() == names.len() && paths.contains(&&r"caf\xe9/caf\xe9".into()), "{json}");

    let listed = lab.run("pull -v dest/ back").ok().stdout;
    lab.assert_mirrored("src", "back");
    assert_eq!(listed.lines().count(), 2 * names.len() + 2);
    assert!(!listed.contains(['\x1b', char::REPLACEMENT_CHARACTER]), "{listed}");
    sh(&lab, r#"cd src; "$EDSYNC" push -- -rf $'\xff' ../named; cmp {.,../named}/$'\xff/\xff'"#);
}

#[test]
fn names_of_255_bytes_arrive_and_can_be_edited() {
    let lab = Lab::new();
    let mut files =
        [("1", 1), ("2", 2)].map(|(last, seed)| ("n".repeat(254) + last, noise(70_000, seed)));
    for round in 0..3 {
        for (name, data) in &mut files {
            data.insert(500, b'!');
            lab.write(format!("src/{name}"), data);
        }
        let json = lab.run("push --json --backup-dir ../backup src/ dest").ok().json();
        lab.assert_mirrored("src", "dest");
        assert!(
            round == 0 || [0, 1].iter().all(|&at| json["files"][at]["distance"] == 1),
            "{json}"
        );
    }
    // Its backup is now in the way of a folder's.
    let name = &files[0].0;
    sh(&lab, &format!("rm {{src,dest}}/{name}; mkdir dest/{name}; touch dest/{name}/f"));
    lab.run("push --delete --backup-dir ../backup src/ dest").ok();
    assert_eq!(sh(&lab, "find backup -type f | wc -l").trim(), "3");
}

#[test]
fn paths_beyond_path_max_are_made_edited_and_deleted() {
    let descend = "n=$(printf %0200d 0); for _ in {1..45}; do mkdir -p $n; cd $n; done";
    let check = |sh: &dyn Fn(&str) -> String, push: &dyn Fn()| {
        let list = |top| {
            sh(&format!(
                "cd {top}; find . -printf '%d %f %y %m %T@ %n\n' -type f -execdir cksum {{}} + | sort"
            ))
        };
        for change in ["seq 999 > f; ln f g; ln -s f l", "echo 0 >> f; rm l", "cd ../..; rm -r $n"]
        {
            sh(&format!("mkdir -p src; cd src; {descend}; {change}"));
            push();
            assert_eq!(list("dest"), list("src"));
        }
    };
    let (lab, user, push) =
        (Lab::new(), User::new(), "push -aHX --delete --backup-dir ../old src/ dest");
    // `find -execdir` refuses a relative entry in PATH.
    let safe = |script: &str| format!("PATH=/usr/bin:/bin; {script}");
    check(&|script| sh(&lab, &safe(script)), &|| drop(lab.run(push).ok()));
    check(&|script| user.sh(&safe(script)), &|| drop(user.run(push).ok()));
}

#[test]
fn a_file_becomes_a_folder_a_symlink_and_a_file_again() {
    let steps = [
        "echo file > x",
        "mkdir -p x/y; echo inner > x/y/z",
        "ln -s ../outside x",
        "echo again > x",
        "ln -s ../outside x",
        "mkdir x; echo new > x/kept",
        "echo last > x",
    ];
    for flags in ["", "--remember", "--backup-dir ../backup"] {
        let lab = Lab::new();
        lab.write("outside/kept", "untouched");
        for step in steps {
            sh(&lab, &format!("mkdir -p src; cd src; rm -rf x; {step}"));
            lab.run(&format!("push --delete {flags} src/ dest")).ok();
            lab.assert_mirrored("src", "dest");
        }
        assert_eq!(lab.read("outside/kept"), b"untouched");
    }
}

#[test]
fn a_change_of_case_is_a_rename() {
    let lab = Lab::new();
    lab.write("src/FOO", noise(50_000, 1));
    lab.run("push src/ dest").ok();
    sh(&lab, "mv src/FOO src/foo");
    assert_eq!(
        lab.run("push --delete --json src/ dest").ok().json()["files"][0]["method"],
        "renamed"
    );
    lab.assert_mirrored("src", "dest");
}
