//! One writer at a time in a folder, without leaving anything in it.

use std::os::fd::OwnedFd;

use rustix::fs::{self, FlockOperation, OFlags};
use rustix::io::Errno;

use super::Root;
use crate::tree::RelPath;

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
        let above = path.ancestors().map(|above| (above, FlockOperation::NonBlockingLockShared));
        let mut held = Vec::new();
        for (path, kind) in
            [(path.clone(), FlockOperation::NonBlockingLockExclusive)].into_iter().chain(above)
        {
            if let Ok(folder) = root.open_at(&path, OFlags::RDONLY | OFlags::DIRECTORY) {
                if fs::flock(&folder, kind) == Err(Errno::WOULDBLOCK) {
                    return None;
                }
                held.push(folder);
            }
        }
        Some(Self { _held: held })
    }
}
