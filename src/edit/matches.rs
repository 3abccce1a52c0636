//! Stretches that two versions have in common.

use std::ops::Range;

/// `len` bytes that stand at `old` in the old version and at `new` in the new one.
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

    /// How much later the bytes stand in new: the diagonal of the edit grid that they lie on.
    pub fn shift(&self) -> i64 {
        self.new as i64 - self.old as i64
    }

    /// What is left of it from `start` in new on.
    pub fn from(&self, start: u64) -> Self {
        let skip = start.saturating_sub(self.new).min(self.len);
        Self { old: self.old + skip, new: self.new + skip, len: self.len - skip }
    }

    /// Joins each match to the one before it where it goes on in both versions.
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
