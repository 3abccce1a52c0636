//! Renames what was staged into place, deletes, and sets attributes, in an order that is safe to
//! stop at any point.

use std::collections::HashSet;
use std::io;

use super::changes::{Change, Changes};
use super::snapshot::{self, Snapshot};
use super::stage::{Pending, cannot_write};
use crate::store::TreeWriter;
use crate::tree::{Entry, PathSet, RelPath};
use crate::update::error::{Error, Result, about};

pub struct Installer<'a> {
    copy: &'a Snapshot,
    changes: &'a Changes<'a>,
    pending: Vec<Pending<'a>>,
    /// The files that were given a second name.
    twins: HashSet<&'a RelPath>,
}

impl<'a> Installer<'a> {
    pub fn new(copy: &'a Snapshot, changes: &'a Changes, pending: Vec<Pending<'a>>) -> Self {
        let twins = pending.iter().filter_map(|pending| pending.twin).collect();
        Self { copy, changes, pending, twins }
    }

    pub fn pending(&self) -> &[Pending<'a>] {
        &self.pending
    }

    /// Fails if any path that the patch touches has changed since the scan.
    pub fn check_all_unchanged(&self) -> Result<()> {
        let changed = self.changes.changes.iter().map(|change| (&change.new.path, change.old));
        let deleted = self.changes.deletions.iter().map(|&old| (&old.path, Some(old)));
        changed.chain(deleted).try_for_each(|(path, old)| self.check_unchanged(path, old))
    }

    fn check_unchanged(&self, path: &RelPath, old: Option<&Entry>) -> Result<()> {
        let root = &self.copy.root;
        let now = snapshot::attr_policy().look(root, path);
        let is_unchanged = match (now.map_err(|error| cannot_write(root, path, &error))?, old) {
            (Some(now), Some(old)) if old.is_folder() => now.is_folder(),
            // Adding or removing another name of a file changes its ctime.
            (Some(now), Some(old)) if old.stamp.linked || self.twins.contains(path) => {
                (now.stamp.inode, now.size(), now.attrs.mtime)
                    == (old.stamp.inode, old.size(), old.attrs.mtime)
            }
            (Some(now), Some(old)) => now.unchanged_since(old),
            (None, None) => true,
            (Some(_), None) if root.is_misspelled(path) => {
                let why = "its name collides with another on this file system";
                return Err(cannot_write(root, path, &io::Error::other(why)));
            }
            _ => false,
        };
        if is_unchanged { Ok(()) } else { Err(Error::Changed(root.show(path))) }
    }

    /// Does all but set the attributes of the root, which removing `journal` would disturb. After
    /// an error, what is not yet installed stays on the disk, since it may be all that is left of
    /// a file that was replaced.
    pub fn run(mut self, writer: &mut TreeWriter, journal: &RelPath) -> Result<()> {
        let mut pending = std::mem::take(&mut self.pending);
        let result = self.run_steps(writer, &mut pending, journal);
        pending.into_iter().for_each(|pending| pending.staged.leave_behind());
        result
    }

    fn run_steps(
        &self,
        writer: &mut TreeWriter,
        pending: &mut Vec<Pending>,
        journal: &RelPath,
    ) -> Result<()> {
        let linked = pending.iter().filter(|pending| pending.twin.is_some());
        let linked = Vec::from_iter(linked.map(|pending| pending.change));
        // A folder can be replaced only once its contents have been deleted.
        self.install(writer, pending, |change| !change.old.is_some_and(Entry::is_folder))?;
        let in_use = pending.iter().filter_map(|pending| pending.staged.temporary());
        let in_use = in_use.chain([journal]).collect();
        self.sync_names(writer)?;
        writer.sweep(&self.copy.stale_temp_files, &PathSet::everything(), &in_use);
        for old in self.changes.deletions.iter().rev() {
            self.check_unchanged(&old.path, Some(old))?;
            let shown = || self.copy.root.show(&old.path);
            writer
                .remove(old)
                .map_err(|error| about(format!("cannot delete {}", shown()), &error))?;
        }
        self.install(writer, pending, |_| true)?;
        self.sync_names(writer)?;
        linked.into_iter().try_for_each(|change| set_attrs_of(writer, change))?;
        self.set_all_attrs(writer)
    }

    /// Installs the `chosen` of `pending` in the order of their paths, and removes them from it.
    fn install(
        &self,
        writer: &mut TreeWriter,
        pending: &mut Vec<Pending>,
        chosen: impl Fn(&Change) -> bool,
    ) -> Result<()> {
        let mut result = Ok(());
        pending.retain_mut(|Pending { change, staged, .. }| {
            if result.is_err() || !chosen(change) {
                return true;
            }
            let path = &change.new.path;
            result = self.check_unchanged(path, change.old).and_then(|()| {
                let installed = writer.install(staged, change.new, change.old);
                installed.map_err(|error| cannot_write(&self.copy.root, path, &error))
            });
            result.is_err()
        });
        result
    }

    fn sync_names(&self, writer: &mut TreeWriter) -> Result<()> {
        let failed = |error| cannot_write(&self.copy.root, &RelPath::default(), &error);
        writer.sync_names().map_err(failed)
    }

    /// Folders come after their contents, since their new mode may close them.
    fn set_all_attrs(&self, writer: &mut TreeWriter) -> Result<()> {
        let changes = || self.changes.changes.iter().filter(|change| !change.new.path.is_root());
        for change in changes().filter(|change| change.is_in_place && !change.new.is_folder()) {
            self.check_unchanged(&change.new.path, change.old)?;
            set_attrs_of(writer, change)?;
        }
        for change in changes().rev().filter(|change| change.new.is_folder()) {
            writer.restore_folders_from(&change.new.path);
            set_attrs_of(writer, change)?;
        }
        Ok(())
    }
}

/// Only its owner may set the time of a path. That is no reason to fail in a shared folder.
pub fn set_attrs_of(writer: &mut TreeWriter, change: &Change) -> Result<()> {
    let (root, path) = (writer.root, &change.new.path);
    match writer.set_attrs(change.new) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied && !change.changes_mode() => {
            tracing::warn!(
                "{}",
                about(format_args!("cannot set the time of {}", root.show(path)), &error)
            );
            Ok(())
        }
        set => set.map_err(|error| cannot_write(root, path, &error)),
    }
}
