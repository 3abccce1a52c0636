//! Counts the edits between a copy and the sketched version.

use std::io;

use crate::edit::{self, ReadAt, Recovery};

/// The edit distance, or `None` if it is above `k`.
pub fn distance(old: &dyn ReadAt, new: &dyn ReadAt, k: u32) -> io::Result<Option<u32>> {
    if old.size() == 0 || new.size() == 0 {
        return Ok(u32::try_from(old.size() + new.size()).ok().filter(|&edits| edits <= k));
    }
    Ok(match edit::align(old, new, k)? {
        Recovery::Edits(edits) => Some(edits.len() as u32),
        Recovery::Large => None,
    })
}

/// The least k that covers each of `copies`, or `None` if `distance` gives that for one of them.
pub fn least_k<T>(
    copies: impl IntoIterator<Item = T>,
    distance: impl Fn(T) -> io::Result<Option<u32>>,
) -> io::Result<Option<u32>> {
    let mut k = 0;
    for copy in copies {
        let Some(edits) = distance(copy)? else { return Ok(None) };
        k = edits.max(k);
    }
    Ok(Some(k))
}
