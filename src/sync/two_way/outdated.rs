//! Agreements that events have overtaken.
//!
//! A change can reach the other folder without this mirror's record of it: by a pass that broke
//! off, one that was run from the other side, or a third peer. If a user then brings the old
//! version back, it looks as it was agreed, and would be deleted or overwritten as unchanged. So
//! whenever a change is seen or taken, every mirror of the folder gets a [`Doubt`] about that path.
//! A doubted path that looks as agreed is forgotten, which makes it merge.

use super::End;
use crate::protocol::Result;
use crate::tree::{self, Doubt, Entry, Kind, PathSet, RelPath};

/// The files whose contents are as they were agreed, but were put there since.
pub fn brought_back(listing: &[Entry], agreed: &[Entry]) -> Vec<RelPath> {
    let both = tree::pair(listing, agreed)
        .filter_map(|(now, then)| Some((&listing[now?], &agreed[then?])));
    both.filter(|(now, then)| now.stamp.has_come_back(&then.stamp) && now.kind == then.kind)
        .map(|(now, _)| now.path.clone())
        .collect()
}

/// The paths that the leader asks the follower about, since a pass may have changed them.
pub fn unconfirmed(agreed: &[Entry]) -> impl Iterator<Item = &RelPath> {
    agreed.iter().filter(|entry| entry.stamp.doubt != Doubt::None).map(|entry| &entry.path)
}

fn contents<'a>(entries: &'a [Entry], path: &RelPath) -> Option<&'a Kind> {
    tree::find(entries, path).map(|entry| &entry.kind)
}

/// Whether the follower's file at such a path is not what it last agreed to. It may have taken or
/// sent a change, and a user undone it.
pub fn is_unlike_agreed(path: &RelPath, listing: &[Entry], agreed: &[Entry]) -> bool {
    contents(listing, path).is_some_and(|now| contents(agreed, path) != Some(now))
}

/// Those of one side's `suspects` at which it has the agreed contents and the `other` has not, so
/// that the other would win.
pub fn at_stake(mut suspects: Vec<RelPath>, [own, other, agreed]: [&[Entry]; 3]) -> Vec<RelPath> {
    suspects.retain(|path| {
        let agreed = contents(agreed, path);
        contents(own, path) == agreed && contents(other, path) != agreed
    });
    suspects
}

impl End<'_> {
    /// Counts this mirror among those of the listed folder. What it remembers must be about that
    /// folder, and not about a disk that is missing.
    pub(super) fn enrol(&self) -> Result<()> {
        let Some(folder) = self.origin.filter(|_| !self.options.dry_run) else { return Ok(()) };
        self.memory.check_stored(self.context.index.enrol(folder, self.memory.id))
    }

    /// Must come before these changes are sent. It fails if the index cannot be written.
    pub(super) fn cast_doubt<'c>(
        &self,
        entries: impl IntoIterator<Item = &'c Entry>,
        removed: impl IntoIterator<Item = &'c RelPath>,
    ) -> Result<()> {
        let Some(folder) = self.origin.filter(|_| !self.options.dry_run) else { return Ok(()) };
        let written = entries.into_iter().map(|entry| (&entry.path, Some(entry)));
        let changes = Vec::from_iter(written.chain(removed.into_iter().map(|path| (path, None))));
        self.memory.cast_doubt(folder, &changes, Doubt::Always)
    }

    /// The same for all that differs between `listing` and what was agreed.
    pub(super) fn doubt_changes(&self, listing: &[Entry], unread: &PathSet) -> Result<()> {
        let agreed = self.memory.listing();
        if agreed.is_empty() {
            self.enrol()?;
        }
        let (mut changed, mut removed) = (Vec::new(), Vec::new());
        for pair in tree::pair(listing, &agreed) {
            match (pair.0.map(|at| &listing[at]), pair.1.map(|at| &agreed[at])) {
                (Some(now), then) if then.is_none_or(|then| then.kind != now.kind) => {
                    changed.push(now)
                }
                (None, Some(then)) if !unread.covers(&then.path) && !self.receiver.hides(then) => {
                    removed.push(&then.path)
                }
                _ => {}
            }
        }
        self.cast_doubt(changed, removed)
    }
}
