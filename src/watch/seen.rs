//! The source as it was last seen.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use crate::protocol::Failure;
use crate::store::Scan;
use crate::tree::{self, Entry, PathSet, RelPath};

#[derive(Default)]
pub struct Seen {
    pub listing: BTreeMap<RelPath, Entry>,
    pub problems: Vec<Failure>,
    pub unread: BTreeSet<RelPath>,
    /// Identifies the folder that was listed. `None` until the first scan, and while the folder is
    /// missing.
    pub root_id: Option<[u8; 8]>,
    pub scanned: bool,
}

impl Seen {
    /// Whether the listing has a hard link to one of `entries` that is not itself in `entries`.
    /// Most hard-linked files have their other names outside the tree, as in snapshots.
    pub fn has_other_names(&self, entries: &[Entry]) -> bool {
        let linked = entries.iter().filter(|entry| entry.stamp.linked);
        let linked: HashSet<_> = linked.map(|entry| entry.stamp.identity()).collect();
        let is_other = |entry: &Entry| {
            linked.contains(&entry.stamp.identity()) && tree::find(entries, &entry.path).is_none()
        };
        !linked.is_empty() && self.listing.values().any(is_other)
    }

    /// The listed entries beneath `covered` that `scan` has looked for and not found.
    pub fn missing_from<'a>(
        &'a self,
        scan: &'a Scan,
        covered: &'a PathSet,
    ) -> impl Iterator<Item = &'a Entry> {
        let unread = PathSet::from(scan.unread.clone());
        let beneath = |top| {
            self.listing.range::<RelPath, _>(top..).take_while(move |(path, _)| path.is_within(top))
        };
        let listed = covered.tops().flat_map(beneath).map(|(_, entry)| entry);
        listed.filter(move |entry| {
            tree::find(&scan.entries, &entry.path).is_none() && !unread.covers(&entry.path)
        })
    }

    /// Merges a scan that is complete beneath `covered`. Returns the paths that changed.
    pub fn update(&mut self, scan: Scan, covered: &PathSet) -> Vec<RelPath> {
        let mut changed =
            Vec::from_iter(self.missing_from(&scan, covered).map(|entry| entry.path.clone()));
        self.unread.retain(|path| !covered.covers(path));
        changed.iter().for_each(|path| _ = self.listing.remove(path));
        for entry in scan.entries {
            let same = |before: &Entry| {
                entry.unchanged_since(before)
                    && entry.kind == before.kind
                    && !(before.stamp.racy && entry.is_file())
            };
            if !self.listing.get(&entry.path).is_some_and(same) {
                changed.push(entry.path.clone());
                self.listing.insert(entry.path.clone(), entry);
            }
        }
        let new =
            Vec::from_iter(scan.problems.into_iter().filter(|new| !self.problems.contains(new)));
        self.problems.extend(new);
        self.unread.extend(scan.unread);
        changed
    }
}
