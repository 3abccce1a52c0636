//! Finding out what the destination holds now, at the paths that a pass is about.

use std::collections::HashMap;

use rayon::prelude::*;

use super::Receiver;
use super::destination::Destination;
use crate::store::{LiveFile, Scan, Scanner, TreeWriter};
use crate::tree::filter::Filter;
use crate::tree::{self, Entry, PathSet, RelPath};

/// Without `--delete`, a scan gives up beyond this many entries plus `SCAN_LIMIT_FACTOR` for each
/// of the sender's. Both are chosen: they trade scanning time against sending the complete listing.
const SCAN_LIMIT_BASE: usize = 10_000;
/// See `SCAN_LIMIT_BASE`.
const SCAN_LIMIT_FACTOR: usize = 4;
/// POSIX's `S_IRUSR | S_IXUSR`, which the owner needs to scan a folder.
const OWNER_READ_SEARCH: u16 = 0o500;

impl Receiver<'_> {
    pub(super) fn scan_paths(
        &self,
        dest: &Destination,
        paths: &PathSet,
        enter: &(dyn Fn(&RelPath) -> bool + Sync),
        limit: usize,
    ) -> Scan {
        if dest.absent {
            return Scan::default();
        }
        let none = Filter::default();
        let filter = if self.options.delete_excluded { &none } else { &self.filter };
        let enter = &|path: &RelPath| !dest.is_backup(path) && enter(path);
        let one_file_system = self.options.one_file_system;
        let mut scan = Scanner {
            root: &dest.root,
            attr_policy: &self.attr_policy,
            filter,
            one_file_system,
            enter,
            limit,
        }
        .scan(paths);
        scan.entries.retain(|entry| !dest.is_backup(&entry.path));
        scan
    }

    fn complete(&self, dest: &Destination, scan: &mut Scan) {
        self.context.index.apply_aliases(&dest.root, self.rights, &mut scan.entries);
        if self.options.checksum {
            scan.add_hashes(|entry| {
                LiveFile::open(&dest.root, &entry.path, self.options.sparse)?.hash()
            });
        }
    }

    /// Scans the whole scope. Without `--delete`, extra paths only cost time. The scan then gives
    /// up if it finds far more than the sender's `count`, and skips folders that are not in the
    /// sender's `listing`.
    pub(super) fn scan(
        &self,
        dest: &Destination,
        count: Option<u32>,
        listing: Option<&[Entry]>,
    ) -> Scan {
        let (count, listing) = if self.options.delete { (None, None) } else { (count, listing) };
        let enter =
            |path: &RelPath| listing.is_none_or(|listing| tree::find(listing, path).is_some());
        let limit =
            count.map_or(usize::MAX, |count| SCAN_LIMIT_BASE + SCAN_LIMIT_FACTOR * count as usize);
        let mut scan = self.scan_paths(dest, &self.begin.scope, &enter, limit);
        if self.options.hard_links {
            scan.join_hard_links();
        }
        self.complete(dest, &mut scan);
        scan
    }

    /// Looks up only the offered paths, and everything in the folders that are to be deleted.
    pub(super) fn look_up(&self, dest: &Destination, new: &[Entry], removed: &[RelPath]) -> Scan {
        let found: Vec<Entry> = match dest.absent {
            true => Vec::new(),
            false => new
                .par_iter()
                .filter_map(|entry| self.attr_policy.look(&dest.root, &entry.path).ok()?)
                .collect(),
        };
        let replaced = found.iter().filter(|old| {
            old.is_folder() && tree::find(new, &old.path).is_some_and(|new| !new.is_folder())
        });
        let going: PathSet = removed.iter().chain(replaced.map(|old| &old.path)).cloned().collect();
        let mut scan = self.scan_paths(dest, &going, &|_| true, usize::MAX);
        scan.entries.retain(|entry| going.covers(&entry.path));
        scan.entries.extend(found);
        scan.sort();
        self.complete(dest, &mut scan);
        scan
    }

    /// Extends the scan into folders that we own but whose modes denied access. They are listed
    /// with their original modes.
    pub(super) fn open_up(
        &self,
        dest: &Destination,
        target: &mut TreeWriter,
        new: &[Entry],
        scan: &mut Scan,
    ) {
        let mut before = HashMap::new();
        while !scan.problems.is_empty() {
            let closed = scan.entries.iter().filter(|old| {
                old.is_folder()
                    && old.attrs.mode & OWNER_READ_SEARCH != OWNER_READ_SEARCH
                    && !before.contains_key(&old.path)
            });
            let opened =
                Vec::from_iter(closed.filter(|old| self.executor.open_up(target, &old.path)));
            if opened.is_empty() {
                break;
            }
            before.extend(opened.into_iter().map(|old| (old.path.clone(), old.attrs.clone())));
            *scan = self.scan(dest, None, Some(new));
        }
        for (path, attrs) in before {
            if let Ok(at) = scan.entries.binary_search_by(|old| old.path.cmp(&path)) {
                scan.entries[at].attrs = attrs;
            }
        }
    }
}
