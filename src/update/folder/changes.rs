//! What must happen to a copy to make it the new folder.

use std::collections::HashSet;
use std::io;

use super::snapshot::Snapshot;
use crate::tree::moves::FolderMoves;
use crate::tree::plan::{Action, PlanPolicy, plan};
use crate::tree::{self, Entry, PathSet, RelPath};
use crate::update::error::Result;

/// One path that is made, replaced or given other attributes.
pub struct Change<'a> {
    /// The index of `new` in its listing.
    pub index: usize,
    pub new: &'a Entry,
    pub old: Option<&'a Entry>,
    /// Only its mode or its time changes.
    pub is_in_place: bool,
}

pub struct Changes<'a> {
    /// In the order of their paths.
    pub changes: Vec<Change<'a>>,
    /// In the order of their paths.
    pub deletions: Vec<&'a Entry>,
}

impl<'a> Changes<'a> {
    /// Fails if something that the copy ignores is in the way.
    pub fn new(new: &'a [Entry], copy: &'a Snapshot) -> Result<Self> {
        let old = &copy.entries;
        for path in &copy.ignored {
            let is_taken = tree::find(new, path).is_some()
                || path
                    .ancestors()
                    .filter_map(|above| tree::find(new, &above))
                    .any(|above| !above.is_folder());
            if is_taken {
                let why = format!("{} is in the way; move it elsewhere", copy.root.show(path));
                return Err(io::Error::new(io::ErrorKind::AlreadyExists, why).into());
            }
        }
        let plan =
            plan(new, old, &PathSet::default(), &FolderMoves::default(), PlanPolicy::default());
        let changes = plan.steps.iter().map(|step| Change {
            index: step.new,
            new: &new[step.new],
            old: step.old.map(|at| &old[at]),
            is_in_place: step.action == Action::SetAttrs,
        });
        // Owners are listed only to judge setuid bits by, and are never set.
        let changes = changes.filter(|change| {
            change.old.is_none_or(|old| old.kind != change.new.kind)
                || change.changes_mode()
                || change.old.is_some_and(|old| old.attrs.mtime != change.new.attrs.mtime)
        });
        let in_use: HashSet<RelPath> = copy.ignored.iter().flat_map(RelPath::ancestors).collect();
        let extras = plan.extras.iter().map(|&at| &old[at]);
        let deletions = extras.filter(|extra| !in_use.contains(&extra.path));
        Ok(Self { changes: changes.collect(), deletions: deletions.collect() })
    }

    pub fn is_deleted(&self, path: &RelPath) -> bool {
        self.deletions.binary_search_by(|deleted| deleted.path.cmp(path)).is_ok()
    }
}

impl Change<'_> {
    pub fn changes_mode(&self) -> bool {
        self.old.is_some_and(|old| old.attrs.mode != self.new.attrs.mode)
    }
}
