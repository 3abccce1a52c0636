//! The results of applying a plan.

use std::collections::HashMap;

use super::{Apply, StepState};
use crate::protocol::report::{Differences, Item, Stats};
use crate::sync::receive::obstacles::Refusal;
use crate::tree::plan::Action;
use crate::tree::{Entry, RelPath};

/// The results of applying a plan. Files are indices into the new listing, in order.
#[derive(Default)]
pub struct Applied {
    pub stats: Stats,
    pub failed: Vec<u32>,
    pub all_deleted: bool,
    pub refusals: Vec<Refusal>,
    /// For the user's list: how each file differed, and whether it came from another name.
    pub changed: Vec<(u32, Differences, bool)>,
    /// Those of them that were built from another path, with their own path and that one.
    pub bases: Vec<(u32, RelPath, RelPath)>,
    pub deletions: Vec<Item>,
    /// The offered entries that are now in place, for a two-way mirror to remember.
    pub taken: Vec<Entry>,
    pub deleted: Vec<RelPath>,
}

impl Applied {
    /// Whether every step was taken and every deletion made.
    pub fn is_complete(&self) -> bool {
        self.failed.is_empty() && self.all_deleted && self.stats.troubled == 0
    }
}

impl Apply<'_> {
    pub(super) fn account(mut self, mut applied: Applied) -> Applied {
        let options = self.receiver.options;
        for step in 0..self.steps.len() {
            let (file, (new, old)) = (self.steps[step].new as u32, self.entries(step));
            let StepState::Done { renamed } = self.states[step] else {
                applied.failed.push(file);
                continue;
            };
            let old = old.filter(|old| !(self.root_is_new && old.path.is_root()));
            let differences = Differences::between(new, old);
            let fetched = matches!(self.steps[step].action, Action::Fetch(_));
            self.stats.file_bytes =
                self.stats.file_bytes.saturating_add(if fetched { new.size() } else { 0 });
            match differences.is_created() {
                true => self.stats.created += u64::from(!new.path.is_root()),
                false => self.stats.updated += u64::from(!new.is_folder()),
            }
            applied.changed.extend(options.itemise.then_some((file, differences, renamed)));
            applied
                .bases
                .extend(self.bases.used.remove(&step).map(|basis| (file, new.path.clone(), basis)));
        }
        Applied { stats: self.stats, refusals: self.refusals, ..applied }
    }

    /// The offered entries that are now in place. An entry that a user has already modified gets no
    /// stamp, so that the next pass sees it as changed.
    pub(super) fn taken(&mut self) -> Vec<Entry> {
        let steps = self.steps.iter().zip(&self.states);
        let failed = steps.filter(|(_, state)| !matches!(state, StepState::Done { .. }));
        let failed = Vec::from_iter(failed.map(|(step, _)| step.new as u32));
        let mut built: HashMap<usize, Entry> =
            self.built.drain().map(|(step, entry)| (self.steps[step].new, entry)).collect();
        let files =
            (0..self.new.len()).filter(|&file| failed.binary_search(&(file as u32)).is_err());
        let taken = files.map(|file| {
            let entry = built.remove(&file).unwrap_or_else(|| self.new[file].clone());
            let now = self.receiver.attr_policy.look(self.target.root, &entry.path).ok().flatten();
            let now = now.filter(|now| now.size() == entry.size() && now.attrs == entry.attrs);
            Entry { stamp: now.map(|now| now.stamp).unwrap_or_default(), ..entry }
        });
        taken.collect()
    }
}
