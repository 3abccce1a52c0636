//! Handles paths that exist under a name which no listing shows, as on a file system that folds
//! case.

use std::collections::HashMap;

use rayon::prelude::*;

use super::Receiver;
use super::destination::Destination;
use crate::protocol::Code;
use crate::store::{Scan, TreeWriter};
use crate::tree::{self, Entry, RelPath};

/// The most rounds of renaming. A folder and a file in it may both change case, and each level
/// takes a round. Chosen: trades depth against one scan per round.
const MAX_RESPELLINGS: usize = 8;

impl Receiver<'_> {
    /// The paths that were looked up one by one, and found under another spelling. A two-way pass
    /// gets none, since its preconditions already refuse them as unexpected.
    pub(super) fn misspelled(&self, dest: &Destination, found: &Scan) -> Vec<RelPath> {
        let paths = found.entries.par_iter().map(|entry| &entry.path);
        paths
            .filter(|path| !self.options.two_way && dest.root.is_misspelled(path))
            .cloned()
            .collect()
    }

    /// Handles offered paths that exist although the scan did not list them. Either a rule hides
    /// them, or they have another spelling on a file system that folds case. Returns the paths that
    /// cannot be written.
    pub(super) fn resolve_case_collisions(
        &self,
        dest: &Destination,
        target: &mut TreeWriter,
        new: &[Entry],
        scan: &mut Scan,
    ) -> Vec<RelPath> {
        for _ in 0..MAX_RESPELLINGS {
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
                .filter_map(|path| self.attr_policy.look(&dest.root, path).ok()?)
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
                    // FUSE may give each spelling its own inode, and cache its times apart.
                    twin.path.parent() == entry.path.parent()
                        && (twin.stamp.unchanged_since(&entry.stamp)
                            || dest.root.is_misspelled(&entry.path))
                });
                match twin {
                    None => hidden.push(entry),
                    Some(twin) if tree::find(new, &twin.path).is_some() => {
                        collisions.push((entry.path, twin.path.clone()))
                    }
                    Some(twin) => match self.executor.respell(target, &twin.path, &entry.path) {
                        Some(result) => respelled |= result.is_ok(),
                        None => hidden.push(entry),
                    },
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
