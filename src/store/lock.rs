//! One writer at a time in a folder, without leaving anything in it.
//!
//! `flock` would be simpler, but users run their own jobs under `flock` on the same folders. A
//! folder cannot take an exclusive lock of the other kind. So a writer takes a shared one, and
//! gives way if it then finds another's.

use std::ops::Range;
use std::os::fd::OwnedFd;

use rustix::fs::OFlags;

use super::{Root, range_lock};
use crate::tree::RelPath;

/// Locked by a writer to the folder itself, and by a writer to one beneath it.
const WRITER_HERE: Range<u32> = 0..1;
const WRITER_BENEATH: Range<u32> = 1..2;
const ANY_WRITER: Range<u32> = 0..2;

/// Locks on the folders themselves, which end with the process at the latest.
pub struct Lock {
    _held: Vec<OwnedFd>,
}

impl Lock {
    /// Takes `path` for itself, and shares the folders above it with writers elsewhere in them.
    /// `None` if another writer is in the way.
    ///
    /// Where locks do not work, writers may undo each other's changes, but each file is still
    /// built apart and whole.
    pub fn try_take(root: &Root, path: &RelPath) -> Option<Self> {
        let above = path.ancestors().map(|above| (above, WRITER_BENEATH, WRITER_HERE));
        let mut held = Vec::new();
        for (path, own, rivals) in
            [(path.clone(), WRITER_HERE, ANY_WRITER)].into_iter().chain(above)
        {
            if let Ok(folder) = root.open_at(&path, OFlags::RDONLY | OFlags::DIRECTORY) {
                // The first look keeps those who wait from getting in each other's way.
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
