//! Owners, devices, modes and holes.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};

use super::tools::{NOBODY, User, has, has_root, sh, unshare};
use crate::support::{EDSYNC, Lab, Ran, noise};

#[test]
fn owners_go_by_name_unless_numbers_are_asked_for() {
    if !has_root() || unshare("--mount").is_none() {
        return;
    }
    let lab = Lab::new();
    // The other side is a machine on which `daemon` has other numbers.
    lab.write(
        "rsh",
        r#"shift; exec unshare --mount sh -c \
        'mount --bind passwd /etc/passwd; mount --bind group /etc/group; exec "$@"' sh "$@""#,
    );
    lab.write("passwd", "root:x:0:0::/:/bin/sh\ndaemon:x:701:702::/:/bin/sh\n");
    lab.write("group", "root:x:0:\ndaemon:x:702:\n");
    sh(
        &lab,
        "mkdir src; touch src/{named,unnamed}; chown daemon: src/named; chown 54321:54322 src/unnamed",
    );
    let run = |arguments| {
        lab.run(&format!("{arguments} --via ssh -e 'sh rsh' --remote-edsync {EDSYNC}")).ok()
    };
    let owners = |folder| sh(&lab, &format!("stat -c %u:%g {folder}/*"));
    run("push -a src/ host:by-name");
    assert_eq!(owners("by-name"), "701:702\n54321:54322\n");
    assert!(run("push -a src/ host:by-name").stdout.starts_with("nothing changed"));
    run("pull -a host:by-name/ back");
    run("push -a --numeric-ids src/ host:by-number");
    assert_eq!([owners("back"), owners("by-number")], [owners("src"), owners("src")]);
    run("push src/ host:plain");
    assert_eq!(owners("plain"), "0:0\n0:0\n");
}

#[test]
fn what_only_root_may_set_is_no_error_for_a_user() {
    if !has_root() {
        return;
    }
    let user = User::new();
    let lab = &user.0;
    sh(
        lab,
        "mkdir src; echo text > src/file; chown 1:1 src/file; mknod src/null c 1 3; mkfifo src/pipe",
    );
    let ran = user.run("push -a src/ dest").ok();
    assert!(ran.stderr.contains("skipping the device"), "{ran:?}");
    assert_eq!(
        sh(lab, "stat -c '%n %u' dest/*"),
        format!("dest/file {NOBODY}\ndest/pipe {NOBODY}\n")
    );
    assert!(user.run("push -a src/ dest").ok().stdout.starts_with("nothing changed"));
    lab.run_on("root", "push -a src/ exact").ok();
    assert_eq!(sh(lab, "stat -c '%F %t,%T' exact/null"), "character special file 1,3\n");
}

#[test]
fn special_files_are_skipped_aloud_without_their_flag() {
    let lab = Lab::new();
    sh(&lab, "mkdir src; mkfifo src/pipe");
    let ran = lab.run("push src/ dest").ok();
    assert!(ran.stderr.contains("src/pipe") && ran.stderr.contains("-D"), "{ran:?}");
    assert!(!lab.path("dest/pipe").exists());
}

#[test]
fn root_keeps_and_updates_any_mode() {
    if !has_root() {
        return;
    }
    let lab = Lab::new();
    let each = "for m in 0 111 444 1777 2750 4755 7777; do";
    sh(
        &lab,
        &format!(
            "{each} mkdir -p src/$m; echo 1 > src/$m/f; chown 1:1 src/$m/f; chmod -R $m src/$m; done"
        ),
    );
    for _ in 0..2 {
        lab.run("push -a src/ dest").ok();
        lab.assert_mirrored("src", "dest");
        sh(&lab, &format!("{each} echo 2 >> src/$m/f; done"));
    }
}

#[test]
fn a_user_updates_and_deletes_within_read_only_folders() {
    let user = User::new();
    user.sh("mkdir -p src/{a/b,gone/deep}; seq 999 | tee src/a/b/{f,old} src/gone/deep/f; chmod -R a-w src");
    user.run("push src/ dest").ok();
    user.sh("chmod -R u+w src; rm -r src/gone src/a/b/old; echo 0 | tee -a src/a/{b/f,new}; chmod -R a-w src");
    user.run("push --delete --backup-dir ../backup src/ dest").ok();
    user.0.assert_mirrored("src", "dest");
    assert_eq!(
        user.sh("find backup -type f | sort"),
        "backup/a/b/f\nbackup/a/b/old\nbackup/gone/deep/f\n"
    );
}

#[test]
fn a_user_repairs_a_mirror_whose_modes_lock_them_out() {
    let user = User::new();
    user.sh("mkdir -p src/a/b; seq 999 | tee src/{f,a/b/f}");
    user.run("push src/ dest").ok();
    user.sh("echo 0 | tee -a src/{f,a/b/f}; mkdir -p dest/x/y; touch dest/x/y/z; chmod 0 dest/{f,a/b,a,x/y,x}");
    user.run("push --delete src/ dest").ok();
    user.0.assert_mirrored("src", "dest");
}

#[test]
fn backups_are_as_private_as_the_folders_that_they_came_from() {
    let lab = Lab::new();
    sh(
        &lab,
        "mkdir -p {src,dest}/secret/open; echo old > dest/secret/open/f; chmod 700 {src,dest}/secret",
    );
    lab.run("push --delete --backup-dir ../backup src/ dest").ok();
    assert_eq!(sh(&lab, "stat -c %a backup/secret; cat backup/secret/open/f"), "700\nold\n");
}

#[test]
fn the_same_contents_sent_again_leave_the_backup_alone() {
    let lab = Lab::new();
    for (contents, year) in [("old", 2001), ("new", 2002), ("new", 2003)] {
        sh(&lab, &format!("mkdir -p src; echo {contents} > src/f; touch -d {year}-01-01 src/f"));
        lab.run("push -W --backup-dir ../backup src/ dest").ok();
    }
    lab.assert_mirrored("src", "dest");
    assert_eq!(lab.read("backup/f"), b"old\n");
}

#[test]
fn default_acls_are_kept_and_not_inherited_by_what_had_none() {
    if !has(&["setfacl"]) {
        return;
    }
    let lab = Lab::new();
    sh(
        &lab,
        "mkdir -p src/d; touch src/d/early; setfacl -dm \"u:$UID:rx\" src/d; touch src/d/late",
    );
    for _ in 0..2 {
        lab.run("push -A src/ dest").ok();
        assert_eq!(sh(&lab, "cd dest; getfacl d d/*"), sh(&lab, "cd src; getfacl d d/*"));
        sh(&lab, "echo more >> src/d/early");
    }
}

#[test]
fn holes_are_neither_read_nor_sent() {
    const SIZE: u64 = 8 << 30;
    let lab = Lab::new();
    let (file, data) = (File::create_new(lab.path("image")).unwrap(), noise(100_000, 1));
    file.set_len(SIZE).unwrap();
    // The shell's count of bytes read takes in those of the children that it has waited for.
    let push = |most_sent| {
        let script = r#""$EDSYNC" push -S --json image copy; grep rchar /proc/$$/io >&2"#;
        let ran =
            Ran::of(lab.command("client", "sh").args(["-ec", script]).env("EDSYNC", EDSYNC)).ok();
        let read: u64 = ran.stderr.trim().strip_prefix("rchar: ").unwrap().parse().unwrap();
        assert!(ran.wire_bytes() < most_sent && read < 10_000_000, "{ran:?}");
    };
    let places = [0, SIZE / 2 + 1, SIZE - 200_000];
    file.write_all_at(&data, places[1]).unwrap();
    push(110_000);
    places.iter().for_each(|&place| file.write_all_at(&data, place).unwrap());
    push(220_000);
    file.write_all_at(b"edit", places[1] - 4).unwrap();
    push(5_000);

    let (copy, mut found) = (File::open(lab.path("copy")).unwrap(), data.clone());
    for place in [places[0], places[1] - 4, places[2], SIZE / 4] {
        let mut expected = data.clone();
        file.read_exact_at(&mut expected, place).unwrap();
        copy.read_exact_at(&mut found, place).unwrap();
        assert!(found == expected, "at {place}");
    }
    let meta = copy.metadata().unwrap();
    assert!(meta.len() == SIZE && meta.blocks() * 512 < 1 << 20, "{meta:?}");
}

#[test]
fn a_file_that_is_patched_in_place_keeps_its_owners_and_mode() {
    if !has_root() {
        return;
    }
    let lab = Lab::new();
    let script = r#"echo old > db; echo new > next; chown 1234:4321 db; chmod 640 db
        "$EDSYNC" sketch db -k 3 -o - | "$EDSYNC" delta - next -o - | "$EDSYNC" patch db - -o db
        cat db; stat -c '%u:%g %a' db"#;
    assert_eq!(sh(&lab, script), "new\n1234:4321 640\n");
}
