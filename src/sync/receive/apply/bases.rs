//! Which file each step builds on, and keeping that file in place until then.

use std::borrow::Cow;
use std::collections::HashMap;

use super::{Apply, StepState};
use crate::tree::plan::{Action, Basis, Likeness};
use crate::tree::{Entry, RelPath};

/// A basis in place of the plan's.
pub enum OtherBasis {
    /// By its index in the old listing.
    Listed(usize),
    /// An old file that the pass has not listed.
    Unlisted(Entry),
    /// The new file of another step.
    Twin(usize),
}

/// The file that a step builds on.
pub struct BasisFile<'a> {
    pub entry: Cow<'a, Entry>,
    /// Its index in the old listing, if it is there.
    pub at: Option<usize>,
    pub likeness: Likeness,
}

#[derive(Default)]
pub struct Bases {
    /// By step: what the sender has named for this attempt, and what a search here has found.
    named: HashMap<usize, OtherBasis>,
    found: HashMap<usize, OtherBasis>,
    /// For each old file that is to be replaced, the other steps that build on it.
    readers: HashMap<usize, Vec<usize>>,
    /// For the user's list: the other path that a step has built on.
    pub(super) used: HashMap<usize, RelPath>,
}

impl<'a> Apply<'a> {
    pub(super) fn note_planned_readers(&mut self) {
        (0..self.steps.len()).for_each(|step| self.note_reader(step));
    }

    fn note_reader(&mut self, step: usize) {
        let other = self.basis_index(step).filter(|&at| Some(at) != self.steps[step].old);
        if let Some(at) = other.filter(|&at| self.step_at(&self.old[at].path).is_some()) {
            self.bases.readers.entry(at).or_default().push(step);
        }
    }

    pub fn step_at(&self, path: &RelPath) -> Option<usize> {
        self.steps.binary_search_by(|step| self.new[step.new].path.cmp(path)).ok()
    }

    /// Whether another step still needs the file that this one replaces, as when logs are rotated.
    pub(super) fn replaces_a_basis(&self, step: usize) -> bool {
        let readers = self.steps[step].old.and_then(|at| self.bases.readers.get(&at));
        readers.is_some_and(|readers| readers.iter().any(|&reader| self.is_open(reader)))
    }

    /// An old file as a basis.
    pub fn old_file(&self, path: &RelPath) -> Option<OtherBasis> {
        match self.old.binary_search_by(|old| old.path.cmp(path)) {
            Ok(at) => Some(OtherBasis::Listed(at)),
            Err(_) => self
                .receiver
                .attr_policy
                .look(self.target.root, path)
                .ok()?
                .map(OtherBasis::Unlisted),
        }
    }

    pub fn name_basis(&mut self, step: usize, basis: OtherBasis) {
        if self.bases.named.insert(step, basis).is_none() {
            self.note_reader(step);
        }
    }

    pub fn has_named_basis(&self, step: usize) -> bool {
        self.bases.named.contains_key(&step)
    }

    /// Ends an attempt. A step that is still open falls back to the basis that it had before.
    pub fn forget_named_bases(&mut self) {
        self.bases.named.retain(|&step, _| self.states[step] != StepState::Open);
    }

    pub fn set_found_basis(&mut self, step: usize, basis: OtherBasis) {
        self.bases.found.insert(step, basis);
        self.note_reader(step);
    }

    fn other_basis(&self, step: usize) -> Option<&OtherBasis> {
        self.bases.named.get(&step).or(self.bases.found.get(&step))
    }

    /// Where a step's basis is in the old listing.
    pub(super) fn basis_index(&self, step: usize) -> Option<usize> {
        match self.other_basis(step) {
            Some(OtherBasis::Listed(at)) => Some(*at),
            Some(_) => None,
            None => self.planned_basis(step),
        }
    }

    pub(super) fn planned_basis(&self, step: usize) -> Option<usize> {
        match self.steps[step].action {
            Action::Fetch(basis) => basis.map(|basis| basis.old),
            _ => None,
        }
    }

    /// With `is_unasked`, the sender does not know the plan, so the default is the file at the step's
    /// own path.
    pub fn basis(&self, step: usize, is_unasked: bool) -> Option<BasisFile<'a>> {
        let guess = |old| Basis { old, likeness: Likeness::Possible };
        let unlisted =
            |entry| BasisFile { entry: Cow::Owned(entry), at: None, likeness: Likeness::Possible };
        let Basis { old, likeness } = match (self.other_basis(step), self.steps[step].action) {
            (Some(OtherBasis::Listed(at)), _) => guess(*at),
            (Some(OtherBasis::Unlisted(entry)), _) => return Some(unlisted(entry.clone())),
            (Some(OtherBasis::Twin(twin)), _) => return self.new_file(*twin).map(unlisted),
            (None, _) if is_unasked => guess(self.steps[step].old?),
            (None, Action::Fetch(basis)) => basis?,
            (None, _) => return None,
        };
        let entry = Cow::Borrowed(&self.old[old]);
        (!self.is_gone(old)).then_some(BasisFile { entry, at: Some(old), likeness })
    }

    /// The file that a step has built, under the name that it has now.
    fn new_file(&self, step: usize) -> Option<Entry> {
        let new = self.entries(step).0;
        let path = match self.states[step] {
            StepState::Done { .. } => &new.path,
            StepState::Staged { .. } => self.temporary_names.get(&step)?,
            StepState::Open | StepState::Failed => return None,
        };
        Some(Entry { path: path.clone(), ..new.clone() })
    }

    /// Notes for the user's list that a step was built from `basis`.
    pub fn note_used_basis(&mut self, step: usize, basis: &RelPath) {
        let basis = match self.other_basis(step) {
            Some(OtherBasis::Twin(twin)) => &self.entries(*twin).0.path,
            _ => basis,
        };
        if self.receiver.options.itemise && *basis != self.entries(step).0.path {
            self.bases.used.insert(step, basis.clone());
        }
    }
}
