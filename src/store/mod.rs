//! The disk: reading trees and files beneath a confined [`Root`], changing them through a
//! [`TreeWriter`] so that each path is always old or new, and the [`Index`].

mod attrs;
mod backup;
mod file_system;
mod index;
mod live;
mod lock;
pub mod mounts;
mod names;
mod range_lock;
mod room;
mod root;
mod scan;
mod sparse;
pub mod sqlite;
mod temp_file;
mod writer;

use std::sync::atomic::{AtomicBool, Ordering};

pub use attrs::Rights;
pub use backup::Backup;
pub use file_system::{FileSystem, Space};
#[cfg(test)]
pub use index::pause;
pub use index::{Durability, Index, KeptCopy, MirrorId, Table, Transaction};
pub use live::LiveFile;
pub use lock::Lock;
pub use room::room_for_lists;
pub use root::{LinkPolicy, Root, expand_home, resolved, resolved_argument};
pub use scan::attr_policy::is_absence;
pub use scan::{AttrPolicy, Scan, Scanner};
pub use temp_file::{Staged, TempFile};
pub use writer::{Permissions, TreeWriter, foresee_permission, nearest_folder};

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Makes every long read and scan in the process fail soon, so that it can clean up and exit.
pub fn interrupt() {
    INTERRUPTED.store(true, Ordering::Relaxed);
}

pub fn is_interrupted() -> bool {
    INTERRUPTED.load(Ordering::Relaxed)
}

fn check_interrupt() -> std::io::Result<()> {
    if is_interrupted() { Err(std::io::Error::other("interrupted")) } else { Ok(()) }
}
