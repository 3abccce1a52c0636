//! Lists a tree. An error on one path is recorded, and the scan continues.

pub(super) mod attr_policy;

use std::collections::HashMap;
use std::io;
use std::os::fd::AsFd;

pub use attr_policy::AttrPolicy;
use rayon::prelude::*;
use rustix::fs::{self, Access, AtFlags, Dir, OFlags};
use rustix::io::Errno;

use super::{Root, check_interrupt};
use crate::protocol::{Code, Failure};
use crate::tree::filter::Filter;
use crate::tree::{self, Entry, Kind, MAX_PATH, PathSet, RelPath};

/// Folders read in parallel between checks of the entry limit. Chosen: trades parallelism against
/// overshooting the limit.
const FOLDERS_AT_ONCE: usize = 256;
/// Names that one thread examines at a time. Chosen: trades scheduling cost against parallelism.
const NAMES_PER_JOB: usize = 2048;
/// Jobs run before their results are merged. Chosen: trades parallelism against peak memory.
const JOBS_PER_BATCH: usize = 16;

#[derive(Clone, Default)]
pub struct Scan {
    /// Sorted.
    pub entries: Vec<Entry>,
    pub problems: Vec<Failure>,
    /// Paths that were not read, because of an error or on purpose.
    pub unread: Vec<RelPath>,
    /// The edsync temporary files that the scan found.
    pub stale_temp_files: Vec<RelPath>,
    /// The scan stopped at its entry limit.
    pub cut_short: bool,
}

impl Scan {
    pub fn append(&mut self, mut other: Self) {
        if self.entries.len() < other.entries.len() {
            std::mem::swap(&mut self.entries, &mut other.entries);
        }
        self.entries.extend(other.entries);
        self.problems.extend(other.problems);
        self.unread.extend(other.unread);
        self.stale_temp_files.extend(other.stale_temp_files);
    }

    pub fn trouble(&mut self, root: &Root, path: &RelPath, error: &io::Error) {
        self.problems
            .push(Code::Partial.of(format_args!("cannot read {}", root.show(path)), error));
        self.unread.push(path.clone());
    }

    /// Whether a path that the scan lacks is known to be gone. A missing disk does not count
    /// against this: it hides only its own paths, and is listed in `unread`.
    pub fn is_scan_ok(&self) -> bool {
        self.problems.iter().all(|problem| problem.code == Code::NoSource)
    }

    pub fn sort(&mut self) {
        self.entries.par_sort_unstable_by(|a, b| a.path.cmp(&b.path));
        self.entries.dedup_by(|a, b| a.path == b.path);
    }

    /// Turns every name of a file but the first into a link to that one.
    pub fn join_hard_links(&mut self) {
        let mut leaders = HashMap::new();
        for entry in self.entries.iter_mut().filter(|entry| entry.stamp.linked && entry.is_file()) {
            let leader =
                leaders.entry(entry.stamp.identity()).or_insert_with(|| entry.path.clone());
            if *leader != entry.path {
                entry.kind =
                    Kind::HardLink { leader: Box::new(leader.clone()), size: entry.size() };
            }
        }
    }

    /// Hashes every file. Returns the files that could not be read, which get no hash.
    pub fn add_hashes(
        &mut self,
        hash: impl Fn(&Entry) -> io::Result<[u8; 32]> + Sync,
    ) -> Vec<(RelPath, io::Error)> {
        let add = |entry: &mut Entry| match hash(entry) {
            Ok(hash) => {
                entry.kind = Kind::File { size: entry.size(), hash: Some(Box::new(hash)) };
                None
            }
            Err(error) => Some((entry.path.clone(), error)),
        };
        self.entries.par_iter_mut().filter(|entry| entry.is_file()).filter_map(add).collect()
    }
}

pub struct Scanner<'a> {
    pub root: &'a Root,
    pub attr_policy: &'a AttrPolicy,
    pub filter: &'a Filter,
    pub one_file_system: bool,
    /// Called before each folder is read. If it returns false, the folder's contents are skipped.
    pub enter: &'a (dyn Fn(&RelPath) -> bool + Sync),
    /// Stop soon after this many entries.
    pub limit: usize,
}

/// A folder to read, and the device of the top folder that it was reached from.
type Pending = (RelPath, u32);

impl Scanner<'_> {
    /// The tops of `scope` with all beneath them, and the folders on the way to them.
    pub fn scan(&self, scope: &PathSet) -> Scan {
        let (mut scan, mut pending) = (Scan::default(), Vec::new());
        let mut previous = RelPath::default();
        for top in scope.tops() {
            let found = match self.attr_policy.look(self.root, top) {
                Ok(found) => found,
                Err(error) => {
                    scan.trouble(self.root, top, &error);
                    None
                }
            };
            let unseen = top.ancestors().take_while(|above| !previous.is_within(above));
            let unseen = Vec::from_iter(unseen.filter(|above| !self.filter.hides(above, true)));
            let way = unseen.iter().filter_map(|above| self.folder_on_the_way(above).transpose());
            match way.collect::<io::Result<Vec<Entry>>>() {
                Ok(way) => scan.entries.extend(way),
                // Nothing is listed without the folders above it.
                Err(error) => {
                    scan.trouble(self.root, top, &error);
                    continue;
                }
            }
            previous = top.clone();
            let hidden =
                |entry: &Entry| top.is_temporary() || self.filter.hides(top, entry.is_folder());
            let is_closed = |entry: &Entry| {
                let place = || self.root.place(top);
                top.is_lost_and_found()
                    && place().is_ok_and(|place| is_closed_lost_and_found(&place.folder, entry))
            };
            if found.as_ref().is_some_and(is_closed) {
                scan.unread.push(top.clone());
            } else if let Some(entry) = found.filter(|entry| !hidden(entry)) {
                pending.extend(entry.is_folder().then(|| (top.clone(), entry.stamp.device)));
                scan.entries.push(entry);
            }
        }
        while !pending.is_empty() {
            if scan.entries.len() > self.limit {
                return Scan { cut_short: true, ..Scan::default() };
            }
            let batch = pending.split_off(pending.len().saturating_sub(FOLDERS_AT_ONCE));
            let read: Vec<_> = batch.par_iter().map(|folder| self.read(folder)).collect();
            for (part, folders) in read {
                scan.append(part);
                pending.extend(folders);
            }
        }
        scan.sort();
        scan
    }

    fn folder_on_the_way(&self, path: &RelPath) -> io::Result<Option<Entry>> {
        match self.root.open_at(path, OFlags::PATH | OFlags::DIRECTORY) {
            Ok(folder) => self.attr_policy.look_at(folder.as_fd(), path).map(Some),
            Err(_) => Ok(self.attr_policy.look(self.root, path).ok().flatten()),
        }
    }

    fn read(&self, (path, device): &Pending) -> (Scan, Vec<Pending>) {
        let mut scan = Scan::default();
        if !(self.enter)(path) {
            return (scan, Vec::new());
        }
        match self.list(path) {
            Ok(listed) => scan = listed,
            // The folder was deleted or replaced after it was listed. The next scan will see that.
            Err(error) if attr_policy::is_absence(&error) => scan.unread.push(path.clone()),
            Err(error) => scan.trouble(self.root, path, &error),
        }
        let folders = scan.entries.iter().filter(|entry| entry.is_folder());
        let (here, mounted): (Vec<_>, Vec<_>) =
            folders.partition(|folder| !self.one_file_system || folder.stamp.device == *device);
        scan.unread.extend(mounted.iter().map(|folder| folder.path.clone()));
        let pending = here.iter().map(|folder| (folder.path.clone(), *device)).collect();
        (scan, pending)
    }

    fn list(&self, path: &RelPath) -> io::Result<Scan> {
        check_interrupt()?;
        let folder = self.root.open_at(path, OFlags::RDONLY | OFlags::DIRECTORY)?;
        if self.root.follows_links() {
            self.refuse_loop(path)?;
        }
        let mut children = Vec::new();
        for child in Dir::read_from(&folder)? {
            match child?.file_name().to_bytes() {
                b"." | b".." => {}
                name => children.push(path.join(name)),
            }
        }
        let look = |children: &[RelPath]| {
            let mut scan = Scan::default();
            for child in children {
                if child.is_temporary() {
                    scan.stale_temp_files.push(child.clone());
                    continue;
                }
                let found = match child.bytes().len() {
                    ..=MAX_PATH => self.attr_policy.look_in(self.root, folder.as_fd(), child),
                    _ => Err(io::Error::other(format!(
                        "the path passes the limit of {MAX_PATH} bytes"
                    ))),
                };
                match found {
                    Ok(entry) if self.filter.excludes(child, entry.is_folder()) => {}
                    Ok(entry) if is_closed_lost_and_found(&folder, &entry) => {
                        scan.unread.push(entry.path)
                    }
                    Ok(entry) => scan.entries.push(entry),
                    Err(error) if attr_policy::is_absence(&error) => {}
                    // The child's type is unknown, so a rule for either type excludes it, as in
                    // rsync.
                    Err(_) if [false, true].iter().any(|&is| self.filter.excludes(child, is)) => {}
                    Err(error) => scan.trouble(self.root, child, &error),
                }
            }
            scan
        };
        let mut scan = Scan::default();
        for name_batch in children.chunks(NAMES_PER_JOB * JOBS_PER_BATCH) {
            let parts: Vec<Scan> = name_batch.par_chunks(NAMES_PER_JOB).map(look).collect();
            parts.into_iter().for_each(|part| scan.append(part));
        }
        Ok(scan)
    }

    fn refuse_loop(&self, path: &RelPath) -> io::Result<()> {
        let identity = |path: &RelPath| Some(self.folder_on_the_way(path).ok()??.stamp.identity());
        let own = identity(path);
        match path.ancestors().any(|above| identity(&above) == own) {
            true => Err(io::Error::other("a symlink leads back to a folder above it")),
            false => Ok(()),
        }
    }
}

/// Whether `entry` is an unreadable `lost+found`. Most disks have one that only root may read, so
/// it is skipped without a warning.
fn is_closed_lost_and_found(parent: impl AsFd, entry: &Entry) -> bool {
    let access = || fs::accessat(parent, entry.path.name(), Access::READ_OK, AtFlags::EACCESS);
    entry.path.is_lost_and_found() && entry.is_folder() && access() == Err(Errno::ACCESS)
}

impl Root {
    /// Whether `path` is an empty folder, which is how a mount point looks without its disk.
    pub fn is_empty_root(&self, path: &RelPath, listing: &[Entry]) -> bool {
        let counts = |name: &[u8]| {
            !matches!(name, b"." | b".." | b"lost+found") && !path.join(name).is_temporary()
        };
        let folder = || {
            self.open_at(path, OFlags::RDONLY | OFlags::DIRECTORY)
                .ok()
                .and_then(|fd| Dir::new(fd).ok())
        };
        let listed = tree::subtree(listing, path).iter().filter(|entry| entry.path != *path);
        listed.take(2).all(|entry| !counts(entry.path.name()))
            && folder().is_some_and(|folder| {
                !folder.flatten().any(|child| counts(child.file_name().to_bytes()))
            })
    }
}
