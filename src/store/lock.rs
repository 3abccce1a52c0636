//! Allows one writer at a time in a folder, without creating a lock file.
//!
//! `flock` would be simpler, but users run their own jobs under `flock` on the same folders. So
//! this uses `fcntl` range locks, which cannot be exclusive on a folder. A writer takes a shared
//! lock, and backs off if it then finds another writer's lock.

use std::ops::Range;
use std::os::fd::OwnedFd;

use rustix::fs::OFlags;

use super::{Root, range_lock};
use crate::tree::RelPath;

/// A writer locks byte 0 of the folder that it writes to, and byte 1 of each folder above that.
const WRITER_HERE: Range<u32> = 0..1;
const WRITER_BENEATH: Range<u32> = 1..2;
const ANY_WRITER: Range<u32> = 0..2;

/// Locks on the folders themselves, which end with the process at the latest.
pub struct Lock {
    _held: Vec<OwnedFd>,
}

impl Lock {
    /// Locks `path` exclusively. The folders above it stay open to writers in other subfolders.
    /// Returns `None` if another writer holds a conflicting lock.
    ///
    /// On a file system without locks, writers may undo each other's changes, but each file is
    /// still built in its own temporary file and installed whole.
    pub fn try_take(root: &Root, path: &RelPath) -> Option<Self> {
        let above = path.ancestors().map(|above| (above, WRITER_BENEATH, WRITER_HERE));
        let mut held = Vec::new();
        for (path, own, rivals) in
            [(path.clone(), WRITER_HERE, ANY_WRITER)].into_iter().chain(above)
        {
            if let Ok(folder) = root.open_at(&path, OFlags::RDONLY | OFlags::DIRECTORY) {
                // Checking before locking keeps waiting writers from blocking each other.
                let is_taken = || range_lock::is_locked(&folder, rivals.clone());
                if is_taken() || (range_lock::try_share(&folder, own).is_ok() && is_taken()) {
                    return None;
                }
                held.push(folder);
            }
        }
        Some(Self { _held: held })
    }
}
