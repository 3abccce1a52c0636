//! Listing and reading each SQLite database as one file that needs none beside it.

use std::collections::BTreeSet;
use std::io;

use super::Sources;
use crate::store::sqlite::{self, Companion, Database};
use crate::store::{Index, LiveFile, Root, Scan};
use crate::tree::{self, Entry, Kind, PathSet, RelPath};

impl Sources {
    /// The database that `path` belongs to, if that is sent too and its snapshot stands for both.
    fn database_of<'r>(
        &self,
        root: &'r Root,
        path: &RelPath,
    ) -> Option<(Companion, RelPath, Database<'r>)> {
        let (companion, owner) = Companion::named(path)?;
        (self.begin.scope.covers(&owner) && !self.filter.hides(&owner, false)).then_some(())?;
        let database = Database::at(root, &owner).filter(|database| !database.has_hot_journal())?;
        Some((companion, owner, database))
    }

    /// Changes a sorted scan of `scope` so that it lists the snapshots.
    pub(super) fn fold_databases(&self, root: &Root, scope: &PathSet, scan: &mut Scan) {
        // The scan lacks a database's log if the database was named by itself, or if the log is
        // excluded.
        let mut owners = BTreeSet::from_iter(scope.tops().cloned());
        let has_excluded_log = |entry: &&Entry| {
            sqlite::may_be_database(entry.size())
                && Companion::Log
                    .of(&entry.path)
                    .is_some_and(|log| self.filter.excludes(&log, false))
        };
        owners.extend(scan.entries.iter().filter(has_excluded_log).map(|entry| entry.path.clone()));
        let unlisted = scope.tops().filter(|top| tree::find(&scan.entries, top).is_none());
        let unlisted =
            unlisted.filter(|top| self.options.two_way && self.database_of(root, top).is_some());
        scan.unread.extend(unlisted.cloned());
        scan.entries.retain_mut(|entry| {
            let found = entry.is_file().then(|| self.database_of(root, &entry.path)).flatten();
            let Some((companion, owner, database)) = found else { return true };
            let stamped = self.attr_policy.look(root, &owner).ok().flatten();
            owners.insert(owner);
            match (companion, stamped) {
                // The other side may have the database open too, and needs its own.
                _ if self.options.two_way => scan.unread.push(entry.path.clone()),
                (Companion::SharedMemory, _) | (_, None) => {}
                (Companion::Journal, _) if database.is_locked() => {}
                // Send it as an empty file, to replace any older one at the mirror, which would
                // corrupt the snapshot.
                (_, Some(Entry { attrs, stamp, .. })) => {
                    (entry.attrs.mtime, entry.stamp) =
                        (attrs.mtime, tree::Stamp { linked: false, ..stamp });
                    entry.kind = Kind::File { size: 0, hash: None };
                    return true;
                }
            }
            false
        });
        for owner in owners {
            if let Ok(at) = scan.entries.binary_search_by(|entry| entry.path.cmp(&owner))
                && let Some(database) = Database::with_log(root, &scan.entries[at])
            {
                database.describe(&mut scan.entries[at]);
            }
        }
    }

    /// Opens a file as [`Self::fold_databases`] lists it.
    pub(super) fn open_folded(
        &self,
        root: &Root,
        path: &RelPath,
        index: &Index,
    ) -> io::Result<LiveFile> {
        if let Some((_, owner, _)) = self.database_of(root, path) {
            return LiveFile::open(root, &owner, false).map(LiveFile::emptied);
        }
        if let Some(snapshot) = self.snapshots.lock().get(path) {
            return Ok(snapshot.clone());
        }
        let file =
            sqlite::open(root, path, LiveFile::open(root, path, self.options.sparse)?, index)?;
        match file.is_frozen() {
            true => Ok(self.snapshots.lock().entry(path.clone()).or_insert(file).clone()),
            false => Ok(file),
        }
    }
}
