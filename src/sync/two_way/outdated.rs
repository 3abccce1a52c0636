//! Agreements that events have overtaken.
//!
//! A change can reach the other folder without this mirror's record of it: by a pass that broke
//! off, one that was run from the other side, or a third peer. If a user then brings the old
//! version back, it looks as it was agreed, and would be deleted or overwritten as unchanged. So
//! before any change is sent or taken, every mirror of the folder gets a [`Doubt`] about that path.
//! A doubted path that looks as agreed is forgotten, which makes it merge.

use crate::tree::{self, Doubt, Entry, RelPath};

/// The files whose contents are as they were agreed, but were put there since.
pub fn brought_back(listing: &[Entry], agreed: &[Entry]) -> Vec<RelPath> {
    let both = tree::pair(listing, agreed)
        .filter_map(|(now, then)| Some((&listing[now?], &agreed[then?])));
    both.filter(|(now, then)| now.stamp.has_come_back(&then.stamp) && now.kind == then.kind)
        .map(|(now, _)| now.path.clone())
        .collect()
}

/// The paths at which the leader may have sent a change without hearing how that went.
pub fn unconfirmed(agreed: &[Entry]) -> impl Iterator<Item = &RelPath> {
    agreed.iter().filter(|entry| entry.stamp.doubt == Doubt::Always).map(|entry| &entry.path)
}

/// Whether the follower's file at such a path is not what it last agreed to. It may have taken
/// the change, and a user undone it.
pub fn is_unlike_agreed(path: &RelPath, listing: &[Entry], agreed: &[Entry]) -> bool {
    let kind = |entries| tree::find(entries, path).map(|entry| &entry.kind);
    kind(listing).is_some() && kind(listing) != kind(agreed)
}

/// Those of the `suspects` at which one side has the agreed contents and the other has not, which
/// the other would therefore win. Sorted.
pub fn at_stake(
    mut suspects: Vec<RelPath>,
    [local, remote, agreed]: [&[Entry]; 3],
) -> Vec<RelPath> {
    suspects.retain(|path| {
        let kind = |entries| tree::find(entries, path).map(|entry| &entry.kind);
        (kind(local) == kind(agreed)) != (kind(remote) == kind(agreed))
    });
    suspects.sort();
    suspects
}
