//! A file that reserves some space on the index's disk.
//!
//! A two-way pass must write to the index before it deletes anything. If the index shares a full
//! disk with the folder, giving up this file lets the deletions that free room go ahead.

use std::fs::{self, File};
use std::path::Path;

use rustix::fs::{FallocateFlags, fallocate};

use crate::store::Space;

const FILE_NAME: &str = "reserve";
/// SQLite's shared memory takes 32 KiB, and each of a pass's ten or so transactions adds a few
/// pages of 4 KiB to its log.
const SIZE: u64 = 256 << 10;

/// Makes the file if it is missing and the disk has room to spare.
pub fn keep(folder: &Path) {
    let path = folder.join(FILE_NAME);
    let has_room =
        || File::open(folder).ok().and_then(Space::of).is_some_and(|space| space.free > 4 * SIZE);
    if !path.exists()
        && has_room()
        && let Ok(file) = File::create_new(&path)
    {
        let _ = fallocate(&file, FallocateFlags::KEEP_SIZE, 0, SIZE);
    }
}

/// Returns whether there was a file to give up.
pub fn release(folder: &Path) -> bool {
    fs::remove_file(folder.join(FILE_NAME)).is_ok()
}
