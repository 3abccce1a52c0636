//! Deleting what the sender lacks: at the end of a pass, or earlier if the disk is full.

use std::collections::HashSet;
use std::io;

use super::{Applied, Apply, StepState};
use crate::protocol::report::{Differences, How, Item, type_letter};
use crate::protocol::{Code, Result};
use crate::sync::receive::PendingChange;

impl Apply<'_> {
    fn intend_deletions(&self, to_delete: &[usize]) -> Result<()> {
        let Some(preconditions) = self.preconditions else { return Ok(()) };
        let change =
            |&at: &usize| PendingChange { path: &self.old[at].path, entry: None, temporary: None };
        preconditions.intend(&Vec::from_iter(to_delete.iter().map(change)))
    }

    /// The identities of the files that stay. On a file system that folds case, a path to be
    /// deleted may name one of them.
    fn staying(&self) -> HashSet<(u32, u64)> {
        let stamps = self.steps.iter().filter_map(|step| Some(self.old[step.old?].stamp));
        stamps.filter(|stamp| !stamp.linked).map(|stamp| stamp.identity()).collect()
    }

    /// Deletes an old entry. The deletion is refused if the entry is one of `staying` or, in a
    /// two-way pass, has changed since the scan. A refusal is returned as `DirectoryNotEmpty`.
    fn remove(&mut self, at: usize, staying: &HashSet<(u32, u64)>) -> io::Result<()> {
        let old = &self.old[at];
        if staying.contains(&old.stamp.identity())
            || (self.preconditions.is_some() && !self.is_unchanged_since_scan(old))
        {
            return Err(io::ErrorKind::DirectoryNotEmpty.into());
        }
        self.target.remove(old)
    }

    /// Makes room by deleting the `chosen` files of `to_delete` now. `chosen` gets indices into the
    /// old listing. A deletion that fails is tried again at the end, and reported then.
    pub fn delete_early(&mut self, chosen: impl Fn(usize) -> bool) -> Result<()> {
        let is_ready = |at: &usize| !self.old[*at].is_folder() && !self.is_gone(*at) && chosen(*at);
        let early = Vec::from_iter(self.to_delete.iter().copied().filter(is_ready));
        if early.is_empty() {
            return Ok(());
        }
        // Whatever was copied from these files must be durable before they are deleted.
        self.commit()?;
        self.target.sync_names().map_err(|error| self.unsynced(&error))?;
        self.intend_deletions(&early)?;
        let staying = self.staying();
        for at in early {
            if self.remove(at, &staying).is_ok() {
                self.gone.insert(at);
            }
        }
        // Some file systems count the room as free only once the deletion is on the disk.
        self.target.sync_names().map_err(|error| self.unsynced(&error))
    }

    /// Completes a step by renaming the old file at `at`, which has the right contents and would
    /// otherwise be deleted.
    pub fn rename_into_place(&mut self, step: usize, at: usize) -> Result<()> {
        let (new, old) = (self.entries(step).0, &self.old[at]);
        self.intend([(step, None)])?;
        self.intend_deletions(&[at])?;
        let renamed = match self.is_unchanged_since_scan(old) {
            true => self.target.rename(&old.path, &new.path),
            false => Err(io::ErrorKind::NotFound.into()),
        };
        self.gone.extend(renamed.is_ok().then_some(at));
        let result = renamed.and_then(|()| self.target.set_attrs(new));
        self.settle(step, true, result);
        Ok(())
    }

    pub(super) fn delete(&mut self, applied: &mut Applied) -> Result<()> {
        applied.all_deleted = true;
        if self.to_delete.is_empty() {
            return Ok(());
        }
        let options = self.receiver.options;
        // Refuse to delete a file that should have moved and did not: it may be the mirror's only
        // copy.
        let (mut stranded, mut renamed) = (HashSet::<usize>::new(), HashSet::<usize>::new());
        for (step, state) in self.states.iter().enumerate() {
            match state {
                StepState::Open | StepState::Failed => stranded
                    .extend(self.planned_basis(step).into_iter().chain(self.basis_index(step))),
                StepState::Done { renamed: true } => renamed.extend(self.basis_index(step)),
                _ => {}
            }
        }
        let (to_delete, staying) = (std::mem::take(&mut self.to_delete), self.staying());
        self.intend_deletions(&to_delete)?;
        for at in to_delete.into_iter().rev() {
            let old = &self.old[at];
            let removed = match () {
                () if self.is_gone(at) => Ok(()),
                () if stranded.contains(&at) => Err(io::ErrorKind::DirectoryNotEmpty.into()),
                () => self.remove(at, &staying),
            };
            if let Err(error) = removed {
                applied.all_deleted = false;
                // A folder stays if it holds something that is excluded, or that failed already.
                if error.kind() != io::ErrorKind::DirectoryNotEmpty {
                    let shown = self.target.root.show(&old.path);
                    self.stats
                        .trouble(Code::Partial.of(format_args!("cannot delete {shown}"), &error));
                    self.refusals.push((old.path.clone(), 0, error.kind()));
                }
                continue;
            }
            applied.deleted.extend(options.two_way.then(|| old.path.clone()));
            if !renamed.contains(&at) && !self.moved.is_moved(&old.path) {
                self.stats.deleted += 1;
                applied.deletions.extend(options.itemise.then(|| Item {
                    path: old.path.clone(),
                    type_letter: type_letter(&old.kind),
                    how: How::Deleted,
                    large: false,
                    differences: Differences::default(),
                    outgoing: false,
                    basis: None,
                }));
            }
        }
        Ok(())
    }
}
