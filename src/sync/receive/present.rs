//! Finding out what the destination holds now, at the paths that a pass is about.

use std::collections::HashMap;

use rayon::prelude::*;

use super::Receiver;
use super::destination::Destination;
use crate::protocol::Code;
use crate::store::{LiveFile, Scan, Scanner, Target};
use crate::tree::filter::Filter;
use crate::tree::{self, Entry, PathSet, RelPath};

/// A folder and a file in it may both be spelled anew, and so on down.
const RESPELLINGS: usize = 8;

impl Receiver<'_> {
    fn scan_paths(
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
        let mut scan =
            Scanner { root: &dest.root, sight: &self.sight, filter, one_file_system, enter, limit }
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

    /// All that lies in the scope. Unless extras are to be deleted, they only cost time, so the
    /// scan gives up if it finds far more than the sender's `count`, and with the sender's
    /// `listing` it stays out of foreign folders.
    pub(super) fn scan(
        &self,
        dest: &Destination,
        count: Option<u32>,
        listing: Option<&[Entry]>,
    ) -> Scan {
        let (count, listing) = if self.options.delete { (None, None) } else { (count, listing) };
        let enter =
            |path: &RelPath| listing.is_none_or(|listing| tree::find(listing, path).is_some());
        let limit = count.map_or(usize::MAX, |count| 10_000 + 4 * count as usize);
        let mut scan = self.scan_paths(dest, &self.begin.scope, &enter, limit);
        if self.options.hard_links {
            scan.join_hard_links();
        }
        self.complete(dest, &mut scan);
        scan
    }

    /// Only the offered paths, and all in the folders that are to go.
    pub(super) fn look_up(&self, dest: &Destination, new: &[Entry], removed: &[RelPath]) -> Scan {
        let found: Vec<Entry> = match dest.absent {
            true => Vec::new(),
            false => new
                .par_iter()
                .filter_map(|entry| self.sight.look(&dest.root, &entry.path).ok()?)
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

    /// Deals with offered paths that the scan did not list, though something answers to them: a
    /// thing that a rule hides, or another spelling on a file system that folds case. Returns the
    /// paths that cannot be written.
    pub(super) fn uncover(
        &self,
        dest: &Destination,
        target: &mut Target,
        new: &[Entry],
        scan: &mut Scan,
    ) -> Vec<RelPath> {
        for _ in 0..RESPELLINGS {
            let old = &scan.entries;
            let in_listed_folder = |path: &RelPath| {
                path.parent()
                    .is_some_and(|above| above.is_root() || tree::find(old, &above).is_some())
            };
            let unlisted: Vec<&RelPath> = (tree::pair(new, old))
                .filter_map(|(in_new, in_old)| {
                    Some(&new[in_new.filter(|_| in_old.is_none() && !dest.absent)?].path)
                })
                .filter(|path| !dest.is_backup(path) && in_listed_folder(path))
                .collect();
            let found: Vec<Entry> = unlisted
                .par_iter()
                .filter_map(|path| self.sight.look(&dest.root, path).ok()?)
                .collect();
            if found.is_empty() {
                break;
            }
            let folded = |path: &RelPath| String::from_utf8_lossy(path.bytes()).to_lowercase();
            let by_spelling: HashMap<_, _> =
                old.iter().map(|entry| (folded(&entry.path), entry)).collect();
            let by_inode: HashMap<_, _> = old
                .iter()
                .filter(|old| !old.stamp.linked)
                .map(|old| (old.stamp.identity(), old))
                .collect();
            let (mut respelled, mut hidden, mut collisions) = (false, Vec::new(), Vec::new());
            for entry in found {
                let twin =
                    by_inode.get(&entry.stamp.identity()).or(by_spelling.get(&folded(&entry.path)));
                let twin = twin.filter(|twin| {
                    twin.stamp.ctime_nanos == entry.stamp.ctime_nanos
                        && twin.path.parent() == entry.path.parent()
                });
                match twin {
                    None => hidden.push(entry),
                    Some(twin) if tree::find(new, &twin.path).is_some() => {
                        collisions.push((entry.path, twin.path.clone()))
                    }
                    Some(_) if self.options.dry_run => hidden.push(entry),
                    Some(twin) => respelled |= target.respell(&twin.path, &entry.path).is_ok(),
                }
            }
            if respelled {
                target.restore_folders();
                *scan = self.scan(dest, None, Some(new));
                continue;
            }
            scan.entries.extend(hidden);
            scan.sort();
            scan.problems.extend(collisions.iter().map(|(path, twin)| {
                let (path, twin) = (dest.root.show(path), dest.root.show(twin));
                Code::Partial.because(format_args!(
                    "cannot write {path}: its name collides with {twin} on this file system"
                ))
            }));
            return collisions.into_iter().map(|collision| collision.0).collect();
        }
        Vec::new()
    }
}
