//! What follows the contents: hard links, deletions, and folders' attributes.

use std::collections::HashSet;
use std::io;

use super::{Applied, Apply, State};
use crate::protocol::report::{Differences, How, Item, type_letter};
use crate::protocol::{Code, Result};
use crate::tree::moves::Moved;
use crate::tree::plan::Action;
use crate::tree::{Kind, RelPath};

impl Apply<'_> {
    fn make_hard_links(&mut self) -> Result<()> {
        for step in 0..self.steps.len() {
            let Kind::HardLink { leader, .. } = &self.entries(step).0.kind else { continue };
            let leading = self.steps.binary_search_by(|other| self.new[other.new].path.cmp(leader));
            match leading.ok().map(|leading| self.states[leading]) {
                _ if !self.is_open(step) => {}
                None | Some(State::Done { .. }) => self.make(step, Some(leader))?,
                Some(State::Staged { .. }) => {}
                Some(State::Open | State::Failed) => self.give_up(step),
            }
        }
        Ok(())
    }

    fn delete(&mut self, applied: &mut Applied, moved: &Moved) {
        let options = self.receiver.options;
        // A file that should have moved and did not may be the mirror's only copy.
        let (mut stranded, mut renamed) = (HashSet::new(), HashSet::new());
        // On a file system that folds names, a path that goes may be the same as one that stays.
        let mut staying = HashSet::new();
        for (step, state) in self.steps.iter().zip(&self.states).filter(|_| !self.doomed.is_empty())
        {
            staying.extend(
                step.old
                    .map(|at| self.old[at].stamp)
                    .filter(|stamp| !stamp.linked)
                    .map(|stamp| stamp.identity()),
            );
            match (step.action, state) {
                (Action::Fetch(Some(basis)), State::Open | State::Failed) => {
                    _ = stranded.insert(basis.old)
                }
                (Action::Fetch(Some(basis)), State::Done { renamed: true }) => {
                    _ = renamed.insert(basis.old)
                }
                _ => {}
            }
        }
        applied.all_deleted = true;
        for at in std::mem::take(&mut self.doomed).into_iter().rev() {
            let old = &self.old[at];
            let removed = match () {
                () if options.dry_run => Ok(()),
                () if stranded.contains(&at) || staying.contains(&old.stamp.identity()) => {
                    Err(io::ErrorKind::DirectoryNotEmpty.into())
                }
                () if options.two_way && !self.is_as_seen(old) => {
                    Err(io::ErrorKind::DirectoryNotEmpty.into())
                }
                () => self.target.remove(old),
            };
            if let Err(error) = removed {
                applied.all_deleted = false;
                // A folder stays if it holds something that is excluded, or that failed already.
                if error.kind() != io::ErrorKind::DirectoryNotEmpty {
                    let shown = self.target.root.show(&old.path);
                    self.tally
                        .trouble(Code::Partial.of(format_args!("cannot delete {shown}"), &error));
                }
                continue;
            }
            applied.deleted.extend(options.two_way.then(|| old.path.clone()));
            if !renamed.contains(&at) && !moved.has_left(&old.path) {
                self.tally.deleted += 1;
                let (path, type_letter, differences) =
                    (old.path.clone(), type_letter(&old.kind), Differences::default());
                applied.deletions.extend(options.itemise.then_some(Item {
                    path,
                    type_letter,
                    how: How::Deleted,
                    large: false,
                    differences,
                    outgoing: false,
                }));
            }
        }
    }

    pub fn finish(mut self, litter: &[RelPath], moved: &Moved) -> Result<Applied> {
        let (mut applied, receiver) = (Applied::default(), self.receiver);
        if receiver.options.dry_run {
            self.delete(&mut applied, moved);
            return Ok(self.account(applied));
        }
        self.make_hard_links()?;
        let in_use: HashSet<&RelPath> =
            self.deferred.iter().filter_map(|deferred| deferred.1.temporary()).collect();
        self.target.sweep(litter, &receiver.begin.scope, &in_use);
        self.target.sync_names().map_err(|error| self.unsynced(&error))?;
        self.delete(&mut applied, moved);
        for (step, staged) in std::mem::take(&mut self.deferred) {
            self.install(step, staged, self.states[step] == State::Staged { renamed: true })?;
        }
        self.make_hard_links()?;
        self.target.sync_names().map_err(|error| self.unsynced(&error))?;
        for step in (0..self.steps.len()).rev() {
            let new = self.entries(step).0;
            if new.is_folder() && self.states[step] != State::Failed {
                self.target.restore_folders_from(&new.path);
                let set = self.target.set_attrs(new);
                self.settle(step, false, set)?;
            }
        }
        self.target.restore_folders();
        let done =
            (0..self.steps.len()).filter(|&step| matches!(self.states[step], State::Done { .. }));
        let set: Vec<&RelPath> = done.map(|step| &self.entries(step).0.path).collect();
        receiver.context.index.save_aliases(
            self.target.root,
            receiver.rights,
            &set,
            &self.target.aliases,
        );
        Ok(self.account(applied))
    }
}
