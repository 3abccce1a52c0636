//! A full mirror makes progress, and keeps each file whole.

use super::flow::{Flow, assert_same_contents, has_problem};
use super::mounts::{Mount, can_mount_sshfs, in_own_namespace};
use crate::service::site::Site;
use crate::support::{Lab, noise, wait_for};

/// Four files that take 800 kB of a 1 MiB disk.
fn write_old_days(lab: &Lab, flow: Flow) {
    for day in 1..=4 {
        lab.write(flow.source(&format!("day{day}")), noise(200_000, day));
    }
}

/// Adds a file that fits only after the three that it deletes have gone.
fn replace_old_days(lab: &Lab, flow: Flow) {
    lab.write(flow.source("day5"), noise(400_000, 5));
    for day in 1..=3 {
        lab.remove(&flow.source(&format!("day{day}")));
    }
}

test_flows!(a_run_deletes_first_to_make_room);
fn a_run_deletes_first_to_make_room(flow: Flow) {
    if !in_own_namespace() {
        return;
    }
    let lab = Lab::new();
    let _disk = Mount::tmpfs(&lab, "1m", flow.to);
    let _server = lab.serve();
    write_old_days(&lab, flow);
    lab.run(flow.remote).ok();
    replace_old_days(&lab, flow);
    lab.run(flow.remote).ok();
    assert_eq!(lab.names(flow.to), ["day4", "day5"]);
    assert_same_contents(&lab);
}

test_flows!(a_mirror_deletes_first_to_make_room);
fn a_mirror_deletes_first_to_make_room(flow: Flow) {
    if !in_own_namespace() {
        return;
    }
    let lab = Lab::new();
    let _disk = Mount::tmpfs(&lab, "1m", flow.to);
    write_old_days(&lab, flow);
    let _daemons = lab.start_pair(flow.keys);
    replace_old_days(&lab, flow);
    lab.settle();
    assert_eq!(lab.names(flow.to), ["day4", "day5"]);
}

test_flows!(a_file_larger_than_the_free_room_is_renamed);
fn a_file_larger_than_the_free_room_is_renamed(flow: Flow) {
    if !in_own_namespace() {
        return;
    }
    let lab = Lab::new();
    let _disk = Mount::tmpfs(&lab, "1m", flow.to);
    let _server = lab.serve();
    lab.write(flow.source("before"), noise(700_000, 1));
    lab.run(flow.remote).ok();
    lab.rename(&flow.source("before"), &flow.source("after"));
    let bytes = lab.run(&format!("{} --json", flow.remote)).ok().wire_bytes();
    assert_eq!(lab.names(flow.to), ["after"]);
    assert_same_contents(&lab);
    assert!(bytes < 20_000, "{bytes} bytes");
}

// sshfs reports a full disk only when a file is closed or synced.
test_flows!(a_disk_that_fails_late_keeps_each_file_old_or_new: send, two_way_out, two_way_in);
fn a_disk_that_fails_late_keeps_each_file_old_or_new(flow: Flow) {
    // More than are synced one by one.
    const FILES: u64 = 60;
    if !can_mount_sshfs() {
        return;
    }
    let lab = Lab::new();
    // Room for the old versions, and for three quarters of the new ones beside them.
    let _disk = Mount::tmpfs(&lab, "616k", "disk");
    let _sshfs = Mount::sshfs(&lab, "disk", flow.to);
    let (old, new) = (|file| noise(4000, file), |file| noise(8000, FILES + file));
    (0..FILES).for_each(|file| lab.write(flow.source(&file.to_string()), old(file)));
    lab.run(flow.local).ok();
    (0..FILES).for_each(|file| lab.write(flow.source(&file.to_string()), new(file)));
    let ran = lab.run(flow.local);
    for file in 0..FILES {
        let copy = lab.read(format!("disk/{file}"));
        let is_whole = copy == new(file) || copy == old(file) && ran.code == 11;
        assert!(is_whole, "file {file} has {} bytes: {ran:#?}", copy.len());
        assert!(lab.read(flow.source(&file.to_string())) == new(file));
    }
}

#[test]
fn two_way_deletes_to_make_room_when_the_index_is_on_the_full_disk() {
    if !in_own_namespace() {
        return;
    }
    let lab = Lab::new();
    let _disk = Mount::tmpfs(&lab, "4m", "disk");
    let sync = || lab.run_on("disk/home", "sync src disk/dst");
    write_old_days(&lab, Flow::send());
    sync().ok();
    assert!(std::fs::write(lab.path("disk/ballast"), noise(4 << 20, 0)).is_err());
    replace_old_days(&lab, Flow::send());
    sync().ok();
    assert_eq!(lab.names("disk/dst"), ["day4", "day5"]);
}

#[test]
fn a_sparse_transfer_that_ran_out_of_room_is_not_sent_again() {
    if !in_own_namespace() {
        return;
    }
    let (lab, flow) = (Lab::new(), Flow::send());
    let _disk = Mount::tmpfs(&lab, "1m", flow.to);
    let _daemons = lab.start_pair(&format!("{}\nsparse = true", flow.keys));
    lab.write(flow.source("dense"), noise(3_000_000, 1));
    wait_for("the failure", || has_problem(&lab, &["dense"]));
    let before = lab.wire();
    // The first retry comes after two seconds.
    std::thread::sleep(std::time::Duration::from_secs(4));
    assert!(lab.wire() - before < 20_000);
}

#[test]
fn a_dry_run_foresees_a_full_disk() {
    if !in_own_namespace() {
        return;
    }
    let lab = Lab::new();
    let _disk = Mount::tmpfs(&lab, "1m", "share");
    lab.write("src/large", noise(2 << 20, 1));
    lab.write("src/small", "fits");
    let dry = lab.run("push -n src/ share").fails(11, "large");
    assert!(lab.names("share").is_empty());
    let real = lab.run("push src/ share").fails(11, "large");
    assert!(dry.stdout.contains("1 created") && real.stdout.contains("1 created"));
}
