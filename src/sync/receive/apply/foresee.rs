//! Predicts for a dry run how the steps of a plan would go, without writing anything.

use std::collections::HashMap;

use rustix::io::Errno;

use super::{Applied, Apply};
use crate::protocol::Result;
use crate::store::{Space, foresee_permission, nearest_folder};
use crate::tree::plan::Action;
use crate::tree::{Entry, RelPath};

impl Apply<'_> {
    /// Settles the steps that need nothing from the sender.
    pub fn foresee_local_steps(&mut self) {
        self.refuse_impossible_steps();
        for step in 0..self.steps.len() {
            let result = match self.steps[step].action {
                _ if !self.is_open(step) => continue,
                Action::Fetch(_) => continue,
                Action::SetAttrs => Ok(()),
                Action::Make => foresee_permission(self.target.root, &self.existing_place(step)),
            };
            self.settle(step, false, result);
        }
    }

    /// Settles the files whose contents would be sent, the smallest first, and the deletions.
    pub fn foresee_rest(mut self) -> Result<Applied> {
        let options = self.receiver.options;
        let frees_old = options.backup_dir.is_none();
        let deleted = self.to_delete.iter().filter(|_| frees_old).map(|&at| self.old[at].size());
        let freed = deleted.fold(0, u64::saturating_add);
        let mut open = Vec::from_iter((0..self.steps.len()).filter(|&step| self.is_open(step)));
        open.sort_by_key(|&step| self.entries(step).0.size());
        let mut room_by_device = HashMap::new();
        for step in open {
            let ((new, old), place) = (self.entries(step), self.existing_place(step));
            let mut result = foresee_permission(self.target.root, &place);
            let space = nearest_folder(self.target.root, &place).and_then(Space::of);
            // The size of a sparse file says nothing about the room that it takes.
            if let Some(space) = space.filter(|_| result.is_ok() && !options.sparse) {
                let room =
                    room_by_device.entry(space.device).or_insert(space.free.saturating_add(freed));
                let replaced = old.filter(|_| frees_old).map_or(0, Entry::size);
                match room.checked_sub(space.taken_by(new.size())) {
                    Some(left) => *room = left.saturating_add(space.taken_by(replaced)),
                    None => result = Err(Errno::NOSPC.into()),
                }
            }
            self.settle(step, false, result);
        }
        let mut applied = Applied::default();
        self.gone.extend(&self.to_delete);
        self.delete(&mut applied)?;
        Ok(self.account(applied))
    }

    /// The path whose folder decides whether a step can be taken. If the destination does not exist
    /// yet, the writer's root is a folder above it, and only that folder counts.
    fn existing_place(&self, step: usize) -> RelPath {
        if self.root_is_new { RelPath::default() } else { self.entries(step).0.path.clone() }
    }
}
