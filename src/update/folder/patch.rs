//! Patches a folder: lock, scan, rebuild, stage and install.

use std::io;
use std::path::Path;

use super::bases::Guess;
use super::changes::Changes;
use super::install::{Installer, set_attrs_of};
use super::journal::{self, Journal};
use super::rebuild::{NewFolder, Rebuilder};
use super::report::Report;
use super::snapshot::{self, Identity, Snapshot};
use super::stage::{self, cannot_write};
use crate::protocol::Options;
use crate::store::{self, AttrPolicy, Lock, Rights, Root, Staged, TreeWriter};
use crate::sync::wait_for_lock;
use crate::tree::{PathSet, RelPath};
use crate::update::error::{Error, Result};
use crate::update::format::{FolderUpdate, Update};

/// Those of a push to a local path.
const RIGHTS: Rights = Rights { privileged: true };

/// `stored_at` is the sketch's own file, which is left alone.
pub fn patch(
    update: &Update,
    folder: &FolderUpdate,
    path: &Path,
    stored_at: Option<Identity>,
) -> Result<Report> {
    let root = snapshot::open(path)?;
    let _lock = lock(&root)?;
    with_plan(update, folder, root, stored_at, |patch| patch.apply())
}

pub fn preview(
    update: &Update,
    folder: &FolderUpdate,
    path: &Path,
    stored_at: Option<Identity>,
) -> Result<Report> {
    with_plan(update, folder, snapshot::open(path)?, stored_at, |patch| patch.foresee())
}

fn lock(root: &Root) -> io::Result<Lock> {
    let mut tries = 0;
    loop {
        if let Some(lock) = Lock::try_take(root, &RelPath::default()) {
            return Ok(lock);
        }
        if store::is_interrupted() {
            return Err(io::ErrorKind::Interrupted.into());
        }
        wait_for_lock(tries);
        tries += 1;
    }
}

/// Rebuilds the new folder, and hands the changes that lead to it to `act`.
fn with_plan(
    update: &Update,
    folder: &FolderUpdate,
    root: Root,
    stored_at: Option<Identity>,
    act: impl FnOnce(&Patch) -> Result<()>,
) -> Result<Report> {
    let copy = &Snapshot::take(root, |entry| Some(entry.stamp.identity()) == stored_at)?;
    let journal = Journal::find(&copy.root, folder);
    let is_resumed = journal.is_some();
    let rebuilder = Rebuilder { update, folder, copy, journal: journal.as_ref() };
    let (manifest, entries) = rebuilder.manifest()?;
    let spares = if is_resumed { copy.staged_files() } else { Vec::new() };
    let guess = &Guess::new(&entries, copy, &spares);
    let new = &rebuilder.finish(manifest, entries, guess)?;
    let changes = &Changes::new(&new.entries, copy)?;
    act(&Patch { folder, copy, guess, new, changes, is_resumed })?;
    Ok(Report::new(new, changes))
}

struct Patch<'a> {
    folder: &'a FolderUpdate,
    copy: &'a Snapshot,
    guess: &'a Guess<'a>,
    new: &'a NewFolder<'a>,
    changes: &'a Changes<'a>,
    /// An interrupted run has left its journal.
    is_resumed: bool,
}

impl Patch<'_> {
    /// Fails if a folder that would be written in does not allow that.
    fn foresee(&self) -> Result<()> {
        let (root, Changes { changes, deletions }) = (&self.copy.root, self.changes);
        let made = changes.iter().filter(|change| !change.is_in_place).map(|change| change.new);
        made.chain(deletions.iter().copied()).try_for_each(|entry| {
            store::foresee_permission(root, &entry.path)
                .map_err(|error| cannot_write(root, &entry.path, &error))
        })
    }

    fn apply(&self) -> Result<()> {
        let (root, everything) = (&self.copy.root, PathSet::everything());
        let attr_policy = AttrPolicy::new(&Options::default(), Some(RIGHTS));
        let writer = &mut TreeWriter::new(root, &attr_policy, RIGHTS, None, &everything);
        let failed = |error| cannot_write(root, &RelPath::default(), &error);

        stage::preflight(writer, self.changes)?;
        if !self.is_resumed {
            // A run that was killed while it staged has left files that only take room.
            writer.sweep(&self.copy.stale_temp_files, &everything, &Default::default());
        }
        let pending = stage::stage(writer, self.copy, self.changes, self.new, self.guess)?;
        let installer = Installer::new(self.copy, self.changes, pending);
        let journal = self.stage_journal(writer).map_err(failed)?;
        let staged = installer.pending().iter().map(|pending| &pending.staged);
        writer.sync_contents(staged.chain(&journal)).map_err(failed)?;
        writer.sync_names().map_err(failed)?;
        installer.check_all_unchanged()?;

        journal.into_iter().for_each(Staged::leave_behind);
        let journal = journal::path(self.folder);
        let finish = || {
            installer.run(writer, &journal)?;
            writer.sweep(&[journal], &everything, &Default::default());
            writer.sync_names().map_err(failed)?;
            writer.restore_folders();
            let top = self.changes.changes.first().filter(|change| change.new.path.is_root());
            top.map_or(Ok(()), |change| set_attrs_of(writer, change))
        };
        finish().map_err(|error| Error::Incomplete(error.into()))
    }

    /// `None` if no journal is needed, or if only subfolders may be written in.
    fn stage_journal(&self, writer: &mut TreeWriter) -> io::Result<Option<Staged>> {
        let Changes { changes, deletions } = self.changes;
        if self.is_resumed || (deletions.is_empty() && changes.iter().all(|one| one.is_in_place)) {
            return Ok(None);
        }
        match self.new.journal.stage(writer, self.folder) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(None),
            staged => staged.map(Some),
        }
    }
}
