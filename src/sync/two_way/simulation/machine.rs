//! A real folder with a real index.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::store::Index;
use crate::tree::RelPath;

/// Each path with its inode and ctime, which is what a watcher notices.
type Snapshot = BTreeMap<RelPath, (u64, i64, i64)>;

/// Each path with its mode and its contents. A folder has none.
pub type Tree = BTreeMap<RelPath, (u32, Option<String>)>;

pub struct Machine {
    pub folder: PathBuf,
    pub index: Index,
    watched: Snapshot,
}

impl Machine {
    pub fn create(home: &Path) -> Self {
        let folder = home.join("folder");
        fs::create_dir_all(&folder).unwrap();
        Self { folder, index: Index::in_folder(&home.join("state")), watched: Snapshot::new() }
    }

    pub fn folder_bytes(&self) -> Vec<u8> {
        self.folder.clone().into_os_string().into_vec()
    }

    pub fn path(&self, path: &RelPath) -> PathBuf {
        self.folder.join(std::ffi::OsStr::from_bytes(path.bytes()))
    }

    /// Opens the index as a new process would.
    pub fn restart(&mut self) {
        self.index = Index::in_folder(self.index.folder());
    }

    pub fn lose_index(&mut self) {
        self.restart();
        let _ = fs::remove_dir_all(self.index.folder());
    }

    /// Without temporary files.
    fn walk(&self) -> Vec<(RelPath, fs::Metadata)> {
        let (mut found, mut folders) = (Vec::new(), vec![RelPath::default()]);
        while let Some(folder) = folders.pop() {
            for child in self.path(&folder).read_dir().unwrap().flatten() {
                let (path, stat) =
                    (folder.join(child.file_name().as_bytes()), child.metadata().unwrap());
                if !path.is_temporary() {
                    folders.extend(stat.is_dir().then(|| path.clone()));
                    found.push((path, stat));
                }
            }
        }
        found
    }

    /// The paths that have changed since the last call.
    pub fn changes(&mut self) -> BTreeSet<RelPath> {
        let stamp = |stat: fs::Metadata| (stat.ino(), stat.ctime(), stat.ctime_nsec());
        let now = self.walk().into_iter().map(|(path, stat)| (path, stamp(stat))).collect();
        let (before, now) = (std::mem::replace(&mut self.watched, now), &self.watched);
        let changed = |path: &&RelPath| before.get(path) != now.get(path);
        before.keys().chain(now.keys()).filter(changed).cloned().collect()
    }

    pub fn tree(&self) -> Tree {
        let describe = |(path, stat): (RelPath, fs::Metadata)| {
            let contents = stat.is_file().then(|| fs::read_to_string(self.path(&path)).unwrap());
            (path, (stat.mode() & 0o777, contents))
        };
        self.walk().into_iter().map(describe).collect()
    }
}
