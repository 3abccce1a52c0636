//! A decoder's request to the side that has old: a set of blocks, and a number of buckets for each
//! level below them.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::tree::BlockTree;

/// The limit on the words in one answer. A chosen value, which bounds a request's memory to a few
/// times 16 MiB.
pub const MAX_WORDS: u64 = 4 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BucketRequest {
    /// Keeps these buckets independent of those of earlier requests.
    pub round: u8,
    pub level: u8,
    /// The blocks at `level`, as runs. Each run is twice the number of blocks skipped before it. If
    /// it is longer than one block, that number has 1 added and is followed by the length minus 2.
    runs: Vec<u64>,
    /// The number of buckets for `level`, and then for each level below it.
    pub buckets: Vec<u32>,
}

impl BucketRequest {
    pub fn new(round: u8, level: u8, blocks: impl Iterator<Item = u64>, buckets: Vec<u32>) -> Self {
        let mut blocks = blocks.peekable();
        let (mut runs, mut done) = (Vec::new(), 0);
        while let Some(first) = blocks.next() {
            let mut len = 1;
            while blocks.next_if_eq(&(first + len)).is_some() {
                len += 1;
            }
            runs.push((first - done) * 2 + u64::from(len > 1));
            runs.extend(len.checked_sub(2));
            done = first + len;
        }
        Self { round, level, runs, buckets }
    }

    /// The heap memory that the request takes, in bytes.
    pub fn byte_len(&self) -> usize {
        size_of_val(&self.runs[..]) + size_of_val(&self.buckets[..])
    }

    /// A request that covers the whole file, starting at the root.
    pub fn from_root(tree: &BlockTree, buckets: Vec<u32>) -> Self {
        Self::new(0, tree.root_level(), 0..tree.blocks_at(tree.root_level()), buckets)
    }

    /// The bytes of old that are asked about. `None` if the request does not fit the tree.
    pub(super) fn region(&self, tree: &BlockTree) -> Option<Vec<Range<u64>>> {
        let levels = self.level.checked_sub(tree.leaf_level)? as usize + 1;
        if self.level > tree.root_level() || self.buckets.len() > levels {
            return None;
        }
        let (mut region, mut done) = (Vec::new(), 0u64);
        let mut runs = self.runs.iter();
        while let Some(run) = runs.next() {
            let first = done.checked_add(run / 2)?;
            done =
                first.checked_add(if run % 2 == 1 { runs.next()?.checked_add(2)? } else { 1 })?;
            if done > tree.blocks_at(self.level) {
                return None;
            }
            region.push(first << self.level..tree.span(self.level, done - 1).end);
        }
        Some(region)
    }
}
