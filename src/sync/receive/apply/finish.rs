//! What follows the contents: hard links, deletions, and folders' attributes.

use std::collections::HashSet;

use super::{Applied, Apply, StepState};
use crate::protocol::Result;
use crate::store::TempFile;
use crate::tree::{Kind, RelPath};

impl Apply<'_> {
    fn make_hard_links(&mut self) -> Result<()> {
        for step in 0..self.steps.len() {
            let Kind::HardLink { leader, .. } = &self.entries(step).0.kind else { continue };
            match self.step_at(leader).map(|leading| self.states[leading]) {
                _ if !self.is_open(step) => {}
                None | Some(StepState::Done { .. }) => self.make(step, Some(leader))?,
                Some(StepState::Staged { .. }) => {}
                Some(StepState::Open | StepState::Failed) => self.give_up(step),
            }
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Applied> {
        let (mut applied, receiver) = (Applied::default(), self.receiver);
        self.make_hard_links()?;
        let in_use: HashSet<&RelPath> =
            self.deferred.iter().filter_map(|deferred| deferred.1.temporary()).collect();
        self.target.sweep(self.stale_temp_files, &receiver.begin.scope, &in_use);
        self.unfinished.drain(..).for_each(TempFile::abandon);
        self.target.sync_names().map_err(|error| self.unsynced(&error))?;
        self.delete(&mut applied)?;
        let deferred = std::mem::take(&mut self.deferred);
        self.install(deferred)?;
        self.make_hard_links()?;
        self.target.sync_names().map_err(|error| self.unsynced(&error))?;
        for step in (0..self.steps.len()).rev() {
            let new = self.entries(step).0;
            if new.is_folder()
                && self.states[step] != StepState::Failed
                && self.preconditions.is_none()
            {
                self.target.restore_folders_from(&new.path);
                let set = self.target.set_attrs(new);
                self.settle(step, false, set);
            }
        }
        self.target.restore_folders();
        self.save_aliases();
        if receiver.options.two_way {
            applied.taken = self.taken();
        }
        Ok(self.account(applied))
    }

    /// Stores which attributes the file system did not keep, of the steps that are done.
    pub fn save_aliases(&self) {
        let receiver = self.receiver;
        let done = (0..self.steps.len())
            .filter(|&step| matches!(self.states[step], StepState::Done { .. }));
        let set: Vec<&RelPath> = done.map(|step| &self.entries(step).0.path).collect();
        receiver.context.index.save_aliases(
            self.target.root,
            receiver.rights,
            &set,
            &self.target.aliases,
        );
    }
}
