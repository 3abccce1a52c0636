//! Disks that are missing, full, or unable to keep what they are given.

use super::tools::{Disk, has, has_root, names_in, sh};
use crate::support::{Lab, noise};

const TMPFS: &str = "mount -t tmpfs -o size=1m tmpfs mounted";

/// It folds case, rounds times, and has no modes, owners or links.
fn exfat(lab: &Lab) -> Option<Disk> {
    (has_root() && has(&["mkfs.exfat", "mount.exfat-fuse"])).then_some(())?;
    Disk::mount(
        lab,
        "truncate -s 8M image; mkfs.exfat image; mount -t exfat-fuse -o loop image mounted",
    )
}

#[test]
fn an_empty_mount_point_does_not_empty_the_mirror() {
    let lab = Lab::new();
    sh(
        &lab,
        "mkdir -p empty fresh/lost+found dest/{empty,fresh}; echo 1 | tee dest/{empty,fresh}/f",
    );
    let before = crate::support::tree(&lab.path("dest"));
    for command in ["push empty/ dest", "push empty dest", "pull empty/ dest", "push fresh/ dest"] {
        lab.run(&format!("{command} --delete")).fails(25, "--allow-empty");
        assert_eq!(crate::support::tree(&lab.path("dest")), before);
    }
    lab.run("push --delete --allow-empty empty/ dest").ok();
    assert!(names_in(&lab, "dest").is_empty());
}

#[test]
fn a_full_disk_leaves_the_old_file_and_no_litter() {
    let lab = Lab::new();
    let Some(_disk) = Disk::mount(&lab, TMPFS) else { return };
    let old = noise(200_000, 1);
    lab.write("src/data", &old);
    lab.run("push src/ disk/dest").ok();
    lab.write("disk/ballast", noise(500_000, 2));
    lab.write("src/data", noise(600_000, 3));
    lab.run("push src/ disk/dest").fails(11, "data: No space left on device");
    assert!(lab.read("disk/dest/data") == old);
    assert_eq!(names_in(&lab, "disk/dest"), ["data"]);
    sh(&lab, "rm disk/ballast");
    lab.run("push src/ disk/dest").ok();
    lab.assert_mirrored("src", "disk/dest");
}

#[test]
fn one_file_system_leaves_mount_points_empty_and_their_mirrors_alone() {
    let lab = Lab::new();
    let script = format!(
        "{TMPFS}; cd mounted; mkdir -p src/inner; echo 1 > src/f; \
                          mount -t tmpfs tmpfs src/inner; echo 2 > src/inner/g; cd .."
    );
    let Some(_disk) = Disk::mount(&lab, &script) else { return };
    lab.write("dest/inner/earlier", "3");
    lab.run("push -x --delete disk/src/ dest").ok();
    assert_eq!(sh(&lab, "find dest -type f | sort"), "dest/f\ndest/inner/earlier\n");
}

#[test]
fn rounded_times_leave_nothing_to_do_the_second_time() {
    let lab = Lab::new();
    let Some(_disk) = exfat(&lab) else { return };
    sh(
        &lab,
        "mkdir -p src/d; seq 999 | tee src/{f,d/g}; touch -d '2020-01-01 00:00:01.987654321' src/{f,d/g,d}",
    );
    for _ in 0..2 {
        lab.run("push -a src/ disk/").ok();
        assert_ne!(sh(&lab, "stat -c %y disk/f"), sh(&lab, "stat -c %y src/f"));
        let again = lab.run("push -a --json src/ disk/").ok().json();
        assert!(
            again["files"] == serde_json::json!([]) && again["folders"] == again["files"],
            "{again}"
        );
        sh(
            &lab,
            "diff -r src disk/; sed -i s/5/6/ src/f; touch -d '2020-01-01 00:00:01.987654999' src/f",
        );
    }
}

#[test]
fn contents_survive_a_change_of_case_where_the_receiver_folds_it() {
    let lab = Lab::new();
    let Some(_disk) = exfat(&lab) else { return };
    sh(&lab, "mkdir -p src/DIR; seq 999 > src/FOO; seq 99 > src/DIR/BAR");
    for (change, flags) in [
        ("true", ""),
        ("mv FOO foo; mv DIR/BAR DIR/bar; mv DIR dir", "--delete"),
        ("mv foo Foo; echo more >> Foo", "--delete --remember"),
        ("mv Foo fOO; mv dir Dir", "--delete --remember"),
        ("mv fOO foo", ""),
    ] {
        sh(&lab, &format!("cd src; {change}"));
        lab.run(&format!("push {flags} src/ disk/dest")).ok();
        sh(&lab, "diff -r src disk/dest");
    }
}

#[test]
fn names_that_collide_at_the_receiver_are_reported() {
    let lab = Lab::new();
    let Some(_disk) = exfat(&lab) else { return };
    sh(&lab, "mkdir src; echo upper > src/FOO; echo lower case > src/foo; echo other > src/z");
    for flags in ["", "--delete", "--remember", "--remember"] {
        lab.run(&format!("push {flags} src/ disk/dest")).fails(23, "collides");
        assert_eq!(sh(&lab, "cd disk/dest; grep '' *"), "FOO:upper\nz:other\n");
    }
}

#[test]
fn a_read_only_disk_is_named_and_the_daemon_serves_on() {
    let lab = Lab::new();
    let script = format!(
        "{TMPFS}; mkdir mounted/dest; echo old > mounted/dest/data; mount -o remount,ro mounted"
    );
    let Some(_disk) = Disk::mount(&lab, &script) else { return };
    let server = lab.serve();
    lab.write("src/data", "new contents");
    drop(server);
    let config = String::from_utf8(lab.read("server/config.toml")).unwrap();
    lab.write("server/config.toml", config + "[share.disk]\npath = '../disk'\nwrite = ['client']");
    let _server = lab.start_daemon("server");
    for dest in ["disk/dest", "disk/other", "server:disk/dest"] {
        lab.run(&format!("push --delete src/ {dest}")).fails(11, "Read-only file system");
    }
    assert_eq!(sh(&lab, "cd disk/dest; grep -r ''"), "data:old\n");
    lab.run("push src/ server:data").ok();
}
