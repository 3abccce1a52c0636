//! The changes that every way of mirroring must carry.

use crate::faults::flow::{Flow, assert_same_contents};
use crate::service::site::Site;
use crate::support::{Lab, noise};

/// The size of each of the two large files.
pub const SIZE: usize = 100_000;
/// Enough for a connection and the changes, and far less than a large file.
pub const MAX_BYTES: u64 = 25_000;

pub fn write_files(lab: &Lab, flow: Flow) {
    lab.write(flow.source("folder/edited"), noise(SIZE, 1));
    lab.write(flow.source("before"), noise(SIZE, 2));
    lab.create(&[&flow.source("deleted"), &flow.source("gone/inside"), &flow.source("notes")]);
    std::os::unix::fs::symlink("notes", lab.path(flow.source("link"))).unwrap();
}

/// An edit, a rename, a new file, and the deletion of a file and of a folder.
pub fn change_files(lab: &Lab, flow: Flow) {
    lab.write("scratch", edited());
    lab.rename("scratch", &flow.source("folder/edited"));
    lab.rename(&flow.source("before"), &flow.source("after"));
    lab.create(&[&flow.source("new")]);
    lab.remove(&flow.source("deleted"));
    lab.remove(&flow.source("gone"));
}

fn edited() -> Vec<u8> {
    let mut bytes = noise(SIZE, 1);
    bytes.insert(777, b'!');
    bytes
}

/// Both sides have the changes, with no conflict copy and nothing brought back.
#[track_caller]
pub fn assert_changed(lab: &Lab) {
    assert_eq!(lab.names("src"), ["after", "folder", "link", "new", "notes"]);
    assert_eq!(lab.names("src/folder"), ["edited"]);
    assert!(lab.read("src/folder/edited") == edited());
    assert_same_contents(lab);
}

pub fn write_conflict(lab: &Lab) {
    lab.write("src/notes", "the client's notes");
    lab.write("share/notes", "those of the server");
}

/// Both sides have both versions, and the client's has the conflict name.
#[track_caller]
pub fn assert_conflict_kept(lab: &Lab) {
    let mut copies = lab.names("src");
    copies.retain(|name| name.contains(".conflict-"));
    assert_eq!(copies.len(), 1, "{copies:?}");
    assert_eq!(lab.text(&format!("src/{}", copies[0])), "the client's notes");
    assert_eq!(lab.text("src/notes"), "those of the server");
    assert_same_contents(lab);
}

/// Takes the folders through all of the above. `run` makes one run and returns its bytes.
pub fn assert_runs_carry_changes(lab: &Lab, flow: Flow, run: impl Fn() -> u64) {
    write_files(lab, flow);
    run();
    assert_same_contents(lab);
    change_files(lab, flow);
    let bytes = run();
    assert_changed(lab);
    assert!(bytes < MAX_BYTES, "{}: {bytes} bytes", flow.remote);
    if flow.is_two_way() {
        write_conflict(lab);
        run();
        assert_conflict_kept(lab);
    } else {
        lab.assert_mirrored(flow.from, flow.to);
    }
}

/// Waits for a running mirror to carry the first files, and then their changes.
pub fn assert_mirror_carries_changes(lab: &Lab, flow: Flow) {
    lab.settle();
    let bytes = lab.cost(|| change_files(lab, flow));
    assert_changed(lab);
    assert!(bytes < MAX_BYTES, "{}: {bytes} bytes", flow.keys);
}
