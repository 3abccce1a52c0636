//! Refuses to delete the copy of a disk that was mounted within a source and is now missing.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::Sources;
use crate::protocol::Code;
use crate::store::{Root, Scan, Table, mounts};
use crate::sync::Context;
use crate::tree::{self, PathSet, RelPath};

impl Sources {
    /// Remembers each disk that `scan` has entered, and marks each that is missing as unread.
    pub fn guard_missing_disks(&self, scan: &mut Scan, context: &Context) {
        let mounted = Vec::from_iter(mounts::all().iter().filter_map(|mount| key(&mount.point)));
        for (root, tops) in &self.groups {
            self.guard_disks_in(root, tops, &mounted, scan, context);
        }
    }

    fn guard_disks_in(
        &self,
        root: &Root,
        tops: &PathSet,
        mounted: &[RelPath],
        scan: &mut Scan,
        Context { index, .. }: &Context,
    ) {
        let Some(prefix) = key(&root.path_of(&RelPath::default())) else { return };
        // A source that is itself a mount point has the guards against an empty or replaced folder.
        let within = |key: &RelPath| {
            let path = RelPath::new(key.strip(&prefix)?).ok()?;
            let is_inner = path.parent().is_some_and(|parent| tops.covers(&parent));
            (is_inner && !self.filter.hides(&path, true)).then_some(path)
        };
        // The root id of the disk at `path`, if it is there now and was there for the scan.
        let root_id_at = |key: &RelPath, path: &RelPath| {
            let now = self.attr_policy.look(root, path).ok()??;
            let is_as_listed = tree::find(&scan.entries, path)
                .is_none_or(|listed| listed.stamp.identity() == now.stamp.identity());
            (mounted.contains(key) && is_as_listed)
                .then(|| index.root_id_of(&root.sub(path).ok()?).ok())?
        };
        let table = Table::<[u8; 8]>::named(&("disks", self.options.two_way));
        let known = index.values_beneath(&table, &prefix);
        let (mut updates, mut missing) = (Vec::new(), Vec::new());
        for (key, path) in mounted
            .iter()
            .filter(|key| !known.contains_key(key))
            .filter_map(|key| Some((key, within(key)?)))
        {
            if tree::find(&scan.entries, &path).is_some() && !scan.unread.contains(&path) {
                updates.extend(root_id_at(key, &path).map(|root_id| (key, Some(root_id))));
            }
        }
        for (key, path) in known.keys().filter_map(|key| Some((key, within(key)?))) {
            match root_id_at(key, &path) {
                now if now == Some(known[key]) => {}
                now if self.options.allow_empty => updates.push((key, now)),
                _ => missing.push(path),
            }
        }
        if !updates.is_empty() {
            index.transact(|index| {
                updates
                    .iter()
                    .try_for_each(|(key, root_id)| index.set(&table, key, root_id.as_ref()))
            });
        }
        for path in missing.into_iter().filter(|_| self.options.delete || self.options.two_way) {
            scan.problems.push(Code::NoSource.because(format_args!(
                "the disk that was mounted at {} is missing, so nothing of it is deleted from the \
                 other side; if it is gone for good, run once with {}",
                root.show(&path),
                self.options.spelled("--allow-empty", "`allow_empty = true`")
            )));
            scan.unread.push(path);
        }
    }
}

/// An absolute path as a key of the table.
fn key(path: &Path) -> Option<RelPath> {
    RelPath::normalised(path.as_os_str().as_bytes()).ok()
}
