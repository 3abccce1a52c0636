//! Ranges of bytes that two versions have in common.

use std::ops::Range;

/// `len` equal bytes, at offset `old` in the old version and at offset `new` in the new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Match {
    pub old: u64,
    pub new: u64,
    pub len: u64,
}

impl Match {
    pub fn old_end(&self) -> u64 {
        self.old + self.len
    }

    pub fn new_end(&self) -> u64 {
        self.new + self.len
    }

    /// The offset in new minus the offset in old, which is the match's diagonal in the edit grid.
    pub fn shift(&self) -> i64 {
        self.new as i64 - self.old as i64
    }

    /// The part of this match that lies at or after offset `start` in new.
    pub fn from(&self, start: u64) -> Self {
        let skip = start.saturating_sub(self.new).min(self.len);
        Self { old: self.old + skip, new: self.new + skip, len: self.len - skip }
    }

    /// Merges consecutive matches that are adjacent in both versions.
    pub fn coalesce(matches: &mut Vec<Self>) {
        matches.dedup_by(|next, last| {
            let adjacent = (last.old_end(), last.new_end()) == (next.old, next.new);
            last.len += if adjacent { next.len } else { 0 };
            adjacent
        });
    }
}

/// The ranges of new, which is `size` long, that none of `matches` covers.
pub(crate) fn uncovered(matches: impl Iterator<Item = Match>, size: u64) -> Vec<Range<u64>> {
    let mut covered: Vec<(u64, u64)> = matches.map(|known| (known.new, known.new_end())).collect();
    covered.sort();
    let (mut open, mut done) = (Vec::new(), 0);
    for (start, end) in covered.into_iter().chain([(size, size)]) {
        if start > done {
            open.push(done..start);
        }
        done = done.max(end);
    }
    open
}
