//! File systems without `chmod`, or without lasting inode numbers.

use super::flow::{Flow, assert_same_contents};
use super::mounts::{Mount, can_mount_fuse, can_mount_sshfs};
use crate::compat::tools::sh;
use crate::service::site::{Site, stop};
use crate::support::{Lab, tree};

test_flows!(contents_arrive_where_chmod_is_refused);
fn contents_arrive_where_chmod_is_refused(flow: Flow) {
    if !can_mount_fuse(&["bindfs"]) {
        return;
    }
    let lab = Lab::new();
    let _disk = Mount::without_chmod(&lab, "disk", flow.to);
    lab.create(&[&flow.source("file"), &flow.source("folder/script")]);
    sh(&lab, &format!("chmod 755 {}", flow.source("folder/script")));
    for _ in 0..2 {
        lab.append(&flow.source("file"), "more");
        let source = tree(&lab.path(flow.from));
        lab.run(flow.local).ok();
        assert_same_contents(&lab);
        lab.run(flow.local).ok();
        assert_eq!(tree(&lab.path(flow.from)), source);
    }
}

/// Mounts `disk` by sshfs, and makes the flow's source a link to `data` in it. sshfs numbers inodes
/// in the order in which they are first seen, so `first` decides which number `data` gets.
fn mount_source<'a>(lab: &'a Lab, flow: Flow, first: &str) -> Mount<'a> {
    let mount = Mount::sshfs(lab, "disk", "mounted");
    sh(lab, &format!("stat mounted/{first}; ln -sfn mounted/data {}", flow.from));
    mount
}

test_flows!(a_mirror_goes_on_after_a_remount);
fn a_mirror_goes_on_after_a_remount(flow: Flow) {
    if !can_mount_sshfs() {
        return;
    }
    let lab = Lab::new();
    lab.create(&["disk/data/old", "disk/other/file"]);
    let mount = mount_source(&lab, flow, "data");
    let (server, client) = (lab.serve(), lab.start_mirror(flow.keys));
    flow.wait_for_arrival(&lab, "old");
    lab.wait_for_state("in-sync");
    stop(client);
    stop(server);
    drop(mount);

    lab.create(&["disk/data/new"]);
    let _mount = mount_source(&lab, flow, "other");
    let _daemons = (lab.start_daemon("server"), lab.start_daemon("client"));
    lab.run("status --wait 90s").ok();
    flow.wait_for_arrival(&lab, "new");
}

test_flows!(sync_keeps_its_history_after_a_remount: two_way_out, two_way_in);
fn sync_keeps_its_history_after_a_remount(flow: Flow) {
    if !can_mount_sshfs() {
        return;
    }
    let lab = flow.lab();
    lab.create(&["disk/data/edited", "disk/data/deleted", "disk/other/file"]);
    let mount = mount_source(&lab, flow, "data");
    lab.run(flow.local).ok();
    drop(mount);

    lab.write("disk/data/edited", "edited");
    lab.remove("disk/data/deleted");
    let _mount = mount_source(&lab, flow, "other");
    lab.run(flow.local).ok();
    assert_eq!(lab.texts(flow.to), ["edited"]);
}
