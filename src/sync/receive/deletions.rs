//! Chooses what a one-way pass deletes. This is where the [`guards`] refuse deletions.

use super::Receiver;
use crate::protocol::{Failure, Offer};
use crate::store::Scan;
use crate::sync::guards;
use crate::tree::Entry;

/// The guards' decision about the deletions of a pass.
#[derive(Default)]
pub struct Verdict {
    /// Indices into the destination's listing.
    pub to_delete: Vec<usize>,
    /// Why nothing is deleted, if so.
    pub refusal: Option<Failure>,
    /// The refusal stops all other changes too.
    pub is_halt: bool,
}

impl Receiver<'_> {
    /// Decides which of `extras` to delete. They are the indices of the entries that `present` has
    /// and the sender lacks.
    pub(super) fn choose_deletions(
        &self,
        offer: &Offer,
        present: &Scan,
        mut extras: Vec<usize>,
    ) -> Verdict {
        let old = &present.entries;
        let may_go = |entry: &Entry| self.begin.scope.covers(&entry.path) && !entry.path.is_root();
        extras.retain(|&at| self.options.delete && may_go(&old[at]));
        let refuse = |why, is_halt| Verdict { to_delete: Vec::new(), refusal: Some(why), is_halt };
        if extras.is_empty() {
            return Verdict::default();
        }
        if !offer.scan_ok || !present.problems.is_empty() {
            return refuse(guards::scan_failed(), false);
        }
        let deletions = guards::Deletions {
            count: extras.len(),
            present: old.iter().filter(|entry| may_go(entry)).count(),
            source_is_empty: extras.iter().any(|&at| offer.empty_roots.covers(&old[at].path)),
        };
        if let Some(why) = guards::halt(self.guard, self.options, &deletions) {
            return refuse(why, true);
        }
        match guards::too_many(self.guard, self.options, extras.len()) {
            Some(why) => refuse(why, false),
            None => Verdict { to_delete: extras, ..Verdict::default() },
        }
    }
}
