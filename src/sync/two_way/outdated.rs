//! Agreements that events have overtaken.
//!
//! A change can reach the other folder by another way: a pass that was run from the other side, or
//! a third peer. If a user then brings the old version back, it looks as it was agreed, and would
//! be deleted or overwritten as unchanged. So such paths are forgotten, which makes them merge.

use super::{End, Listed};
use crate::protocol::Result;
use crate::tree::{self, Entry, RelPath};

/// The files that look as they were agreed, but were put there since.
pub fn brought_back(listing: &[Entry], agreed: &[Entry]) -> Vec<RelPath> {
    let both = tree::pair(listing, agreed)
        .filter_map(|(now, then)| Some((&listing[now?], &agreed[then?])));
    both.filter(|(now, then)| !now.is_folder() && now.looks_like(then))
        .filter(|(now, then)| now.stamp.is_later_than(&then.stamp))
        .map(|(now, _)| now.path.clone())
        .collect()
}

impl End<'_> {
    /// Takes `outdated` out of `agreed`, and all that another mirror of the same two folders has
    /// since agreed on differently. It fails, before anything is changed, if the index does.
    pub(super) fn forget_outdated(
        &self,
        own: &Listed,
        other: [u8; 8],
        agreed: &mut Vec<Entry>,
        mut outdated: Vec<RelPath>,
    ) -> Result<()> {
        let (index, id, folders) = (&self.context.index, self.memory.id, [own.origin, other]);
        if let Some(last) = index.last_between(folders).filter(|&last| last != id) {
            let later = index.entries(last);
            let holds = |entry: &Entry| {
                tree::find(&later, &entry.path).is_some_and(|later| later.looks_like(entry))
            };
            outdated.extend(agreed.iter().filter(|entry| !holds(entry)).map(|e| e.path.clone()));
        }
        outdated.sort();
        agreed.retain(|entry| outdated.binary_search(&entry.path).is_err());
        if self.options.dry_run {
            return Ok(());
        }
        self.memory.forget(&outdated)?;
        self.memory.check_stored(index.set_last_between(folders, id))
    }
}
