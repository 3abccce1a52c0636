//! Tracks the folders that a pass writes in. Each is made writable for the pass, then synced, and
//! then gets its mode and mtime back.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use rayon::prelude::*;
use rustix::fs::{self, OFlags, Timespec};

use super::super::attrs::{modified, set_mode, set_mtime};
use super::super::root::{Place, sync_folder};
use super::super::{FileSystem, Root};
use crate::tree::RelPath;

/// Up to this many files or folders are synced one by one. For more, `syncfs` is used. Chosen:
/// trades many `fsync` calls against waiting for other programs' unwritten data.
pub const MAX_SEPARATE_SYNCS: usize = 24;

struct SavedState {
    mtime: Timespec,
    /// The folder's original mode, if it had to be made writable.
    mode: Option<u32>,
    unsynced: bool,
}

pub struct Folders {
    root: Root,
    entered: BTreeMap<RelPath, SavedState>,
    last: Option<(RelPath, Arc<OwnedFd>)>,
    /// An open folder on each file system. `syncfs` reports the errors since it was opened.
    file_systems: HashMap<u64, File>,
}

impl Folders {
    pub fn new(root: &Root) -> Self {
        Self {
            root: root.clone(),
            entered: BTreeMap::new(),
            last: None,
            file_systems: HashMap::new(),
        }
    }

    /// The place of `path`, in a folder that can be written to.
    pub fn place(&mut self, path: &RelPath) -> io::Result<Place> {
        let folder = match &self.last {
            Some((last, folder)) if last.bytes() == path.parent_bytes() => folder.clone(),
            _ => self.enter(&path.parent().unwrap_or_default())?,
        };
        Ok(Place { folder, name: self.root.name_of(path).to_vec() })
    }

    pub fn enter(&mut self, path: &RelPath) -> io::Result<Arc<OwnedFd>> {
        let flags = OFlags::PATH | OFlags::DIRECTORY;
        let folder = match self.root.open_at(path, flags) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                for above in path.ancestors().collect::<Vec<_>>().iter().rev() {
                    self.note(above, &self.root.open_at(above, flags)?)?;
                }
                self.root.open_at(path, flags)?
            }
            folder => folder?,
        };
        self.note(path, &folder)?;
        Ok(self.last.insert((path.clone(), folder.into())).1.clone())
    }

    fn note(&mut self, path: &RelPath, folder: &OwnedFd) -> io::Result<()> {
        if let Some(before) = self.entered.get_mut(path) {
            before.unsynced = true;
            return Ok(());
        }
        let stat = fs::fstat(folder)?;
        let narrow = stat.st_mode & 0o700 != 0o700 && !rustix::process::geteuid().is_root();
        let widened = narrow && set_mode(folder.as_fd(), stat.st_mode | 0o700).is_ok();
        let before = SavedState {
            mtime: modified(&stat),
            mode: widened.then_some(stat.st_mode),
            unsynced: true,
        };
        self.entered.insert(path.clone(), before);
        if !self.file_systems.contains_key(&stat.st_dev)
            && let Ok(readable) = self.root.open_at(path, OFlags::RDONLY | OFlags::DIRECTORY)
        {
            self.file_systems.insert(stat.st_dev, readable.into());
        }
        Ok(())
    }

    /// Stops tracking a folder that was removed.
    pub fn forget(&mut self, path: &RelPath) {
        self.entered.remove(path);
        self.last = None;
    }

    /// Makes all that was written durable, contents included.
    pub fn sync_file_systems(&self) -> io::Result<()> {
        if self.file_systems.is_empty() {
            fs::sync();
        }
        Ok(self.file_systems.values().try_for_each(fs::syncfs)?)
    }

    /// Makes the names in each folder durable.
    pub fn sync(&mut self) -> io::Result<()> {
        self.last = None;
        let unsynced = self
            .entered
            .iter_mut()
            .filter_map(|(path, before)| std::mem::take(&mut before.unsynced).then_some(path));
        let unsynced: Vec<&RelPath> = unsynced.collect();
        let is_remote = |folder| FileSystem::of(folder).is_ok_and(FileSystem::is_remote);
        if unsynced.len() > MAX_SEPARATE_SYNCS && !self.file_systems.values().any(is_remote) {
            return self.sync_file_systems();
        }
        let folders = unsynced.par_iter().filter_map(|path| {
            // A user may have put a file in its place.
            self.root.open_at(path, OFlags::PATH | OFlags::DIRECTORY).ok()
        });
        folders.try_for_each(|folder| sync_folder(folder.as_fd()))
    }

    /// Restores the mode and, with `times`, the mtime of `first` and each folder sorted after it.
    pub fn restore(&mut self, first: &RelPath, times: bool, root_time: bool) {
        self.last = None;
        for (path, before) in self.entered.split_off(first).into_iter().rev() {
            // Both calls fail on another user's folder. That is fine: it is not ours to restore.
            if let Ok(folder) = self.root.open_at(&path, OFlags::PATH | OFlags::DIRECTORY) {
                let timed = times && (root_time || !path.is_root());
                let _ = timed.then(|| set_mtime(folder.as_fd(), before.mtime));
                let _ = before.mode.map(|mode| set_mode(folder.as_fd(), mode));
            }
        }
    }
}
