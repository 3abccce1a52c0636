//! The folders whose locks the passes of one connection hold.

use std::path::Path;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

#[derive(Default)]
pub struct HeldFolders(Mutex<Vec<Weak<Path>>>);

impl HeldFolders {
    /// Lists `folder` until the result is dropped.
    pub fn hold(&self, folder: &Path) -> Arc<Path> {
        let (mut held, folder) = (self.0.lock(), Arc::from(folder));
        held.retain(|other| other.strong_count() > 0);
        held.push(Arc::downgrade(&folder));
        folder
    }

    /// Whether `folder`, a folder within it, or one above it is held.
    pub fn overlap(&self, folder: &Path) -> bool {
        let overlaps = |held: Arc<Path>| held.starts_with(folder) || folder.starts_with(&held);
        self.0.lock().iter().filter_map(Weak::upgrade).any(overlaps)
    }
}
