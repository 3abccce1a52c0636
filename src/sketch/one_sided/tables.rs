//! The buckets of one request, one table per level. The encoder adds all the requested blocks of
//! old, and the decoder adds those it has matched. The difference is the sum of the unmatched
//! blocks.

use std::io;
use std::ops::Range;

use rayon::prelude::*;

use super::request::{BucketRequest, MAX_WORDS};
use super::tree::BlockTree;
use crate::edit::{Match, ReadAt};
use crate::sketch::buckets::BucketTable;
use crate::sketch::fingerprint::{self, BlockFingerprint};

/// Bytes are read and hashed in blocks of this level, 256 KiB, which stay in the L2 cache.
const CHUNK_LEVEL: u8 = 18;
/// Below this many bytes, a second thread costs more than it saves. A tuned value.
const MIN_PARALLEL_BYTES: u64 = 1 << 20;

#[derive(Clone)]
pub struct LevelTables {
    top: u8,
    /// Each range of old that is covered, with the number of covered bytes before it.
    region: Vec<(Range<u64>, u64)>,
    /// From `top` down.
    tables: Vec<BucketTable>,
}

impl LevelTables {
    /// `None` if the request does not fit the tree, or asks for more than [`MAX_WORDS`].
    pub fn new(tree: &BlockTree, request: &BucketRequest) -> Option<Self> {
        let mut covered = 0;
        let region = (request.region(tree)?.into_iter())
            .map(|range| {
                covered += range.end - range.start;
                (range.clone(), covered - (range.end - range.start))
            })
            .collect();
        let (mut tables, mut words) = (Vec::new(), 0);
        let levels = (0..=request.level).rev().zip(tree.table_keys(request.round));
        for (&buckets, (level, key)) in request.buckets.iter().zip(levels) {
            let (items, width) = (covered.div_ceil(1 << level), tree.item_width(level));
            words += items.min(buckets.into()) * width as u64;
            if words > MAX_WORDS {
                return None;
            }
            tables.push(BucketTable::new(key, items, buckets, width));
        }
        Some(Self { top: request.level, region, tables })
    }

    pub fn at(&self, level: u8) -> Option<&BucketTable> {
        self.tables.get(usize::from(self.top.checked_sub(level)?))
    }

    fn at_mut(&mut self, level: u8) -> Option<&mut BucketTable> {
        self.tables.get_mut(usize::from(self.top.checked_sub(level)?))
    }

    /// The item number of the block of `level` that starts at `offset`: its index among the covered
    /// blocks.
    pub fn item(&self, level: u8, offset: u64) -> u64 {
        let (range, before) = &self.region[self.region.partition_point(|r| r.0.end <= offset)];
        (before + offset - range.start) >> level
    }

    pub fn byte_len(&self) -> usize {
        self.tables.iter().map(|table| 4 * table.words().len()).sum()
    }

    /// Fills the tables from old. Returns their bytes, and the fingerprints of the top blocks.
    pub fn encode(
        mut self,
        tree: &BlockTree,
        old: &dyn ReadAt,
    ) -> io::Result<(Vec<u8>, Vec<BlockFingerprint>)> {
        let all: Vec<Match> = (self.region.iter())
            .map(|(range, _)| Match {
                old: range.start,
                new: range.start,
                len: range.end - range.start,
            })
            .collect();
        let fingerprints = self.add(tree, old, &all, self.top)?;
        let words = self.tables.iter().flat_map(BucketTable::words);
        Ok((words.flat_map(u32::to_le_bytes).collect(), fingerprints))
    }

    /// Subtracts what [`Self::encode`] returned, which is [`Self::byte_len`] long.
    pub fn subtract(&mut self, bytes: &[u8]) {
        let mut words = bytes.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word));
        self.tables.iter_mut().for_each(|table| table.subtract(&mut words));
    }

    /// Adds `matches`, which are runs of blocks of `level`, and all the blocks below them. `source`
    /// has their bytes. Returns the fingerprints of the blocks of `level`.
    pub fn add(
        &mut self,
        tree: &BlockTree,
        source: &dyn ReadAt,
        matches: &[Match],
        level: u8,
    ) -> io::Result<Vec<BlockFingerprint>> {
        let chunk_level = level.min(CHUNK_LEVEL);
        let chunks: Vec<Match> = matches.iter().flat_map(split_into_chunks).collect();
        let add_chunks = |tables: &mut Self, chunks: &[Match]| {
            let (mut bytes, mut fingerprints) = (Vec::new(), Vec::new());
            for chunk in chunks {
                bytes.resize(chunk.len as usize, 0);
                source.read_at(chunk.new, &mut bytes)?;
                fingerprints.extend(tables.add_bytes(tree, chunk.old, &bytes, chunk_level));
            }
            io::Result::Ok(fingerprints)
        };
        let mut fingerprints;
        if matches.iter().map(|known| known.len).sum::<u64>() < MIN_PARALLEL_BYTES {
            fingerprints = add_chunks(self, &chunks)?;
        } else {
            // Each thread fills its own copy of the tables, so a chosen limit bounds the memory.
            let threads = rayon::current_num_threads().min(4);
            let parts: Vec<(Self, Vec<BlockFingerprint>)> = (chunks
                .par_chunks(chunks.len().div_ceil(threads)))
            .map(|chunks| {
                let mut part = self.emptied();
                add_chunks(&mut part, chunks).map(|fingerprints| (part, fingerprints))
            })
            .collect::<io::Result<_>>()?;
            fingerprints = Vec::new();
            for (part, more) in parts {
                self.tables.iter_mut().zip(&part.tables).for_each(|(own, its)| own.merge(its));
                fingerprints.extend(more);
            }
        }
        let mut fingerprints = fingerprints.into_iter();
        let mut tops = Vec::new();
        for known in matches {
            let own =
                fingerprints.by_ref().take(known.len.div_ceil(1 << chunk_level) as usize).collect();
            tops.extend(self.add_parents(tree, known.old, own, chunk_level..level));
        }
        Ok(tops)
    }

    fn emptied(&self) -> Self {
        let mut empty = self.clone();
        empty.tables.iter_mut().for_each(BucketTable::clear);
        empty
    }

    /// Adds the blocks in `bytes`, which lie at `offset` in old, from the leaves up to `level`.
    /// Returns the fingerprints at `level`.
    fn add_bytes(
        &mut self,
        tree: &BlockTree,
        offset: u64,
        bytes: &[u8],
        level: u8,
    ) -> Vec<BlockFingerprint> {
        let below_tables = self.top.saturating_sub(self.tables.len() as u8);
        let bottom = below_tables.max(tree.leaf_level).min(level);
        let first = self.item(tree.leaf_level, offset);
        if let Some(table) = self.at_mut(tree.leaf_level) {
            match tree.item_width(tree.leaf_level) {
                4 => add_leaves::<4>(table, first, bytes, tree.mask),
                _ => add_leaves::<8>(table, first, bytes, tree.mask),
            }
        }
        let fingerprints = bytes.chunks(1 << bottom).map(|block| tree.hasher.of(block)).collect();
        self.add_parents(tree, offset, fingerprints, bottom..level)
    }

    /// Joins the fingerprints of the blocks from `offset` on in pairs, once for each of `levels`.
    /// Each left child is added to its parent's table.
    fn add_parents(
        &mut self,
        tree: &BlockTree,
        offset: u64,
        mut fingerprints: Vec<BlockFingerprint>,
        levels: Range<u8>,
    ) -> Vec<BlockFingerprint> {
        for level in levels {
            let first = self.item(level + 1, offset);
            if let Some(table) = self.at_mut(level + 1) {
                let lefts = fingerprints.iter().step_by(2).zip(first..);
                match tree.hasher.lanes() {
                    1 => lefts.for_each(|(left, item)| table.add(item, &left[..1])),
                    _ => lefts.for_each(|(left, item)| table.add(item, left)),
                }
            }
            let full = tree.hasher.scale(1 << level);
            for left in (0..fingerprints.len()).step_by(2) {
                let right_len = tree.len_of(level, (offset >> level) + left as u64 + 1);
                let scale =
                    if right_len == 1 << level { full } else { tree.hasher.scale(right_len) };
                fingerprints[left / 2] = match fingerprints.get(left + 1) {
                    Some(&right) => fingerprint::join(fingerprints[left], scale, right),
                    None => fingerprints[left],
                };
            }
            fingerprints.truncate(fingerprints.len().div_ceil(2));
        }
        fingerprints
    }
}

fn add_leaves<const WORDS: usize>(table: &mut BucketTable, first: u64, bytes: &[u8], mask: u32) {
    let mut add = |item: u64, leaf: &[u8]| {
        let words = leaf.as_chunks().0;
        let words: [u32; WORDS] = std::array::from_fn(|at| u32::from_le_bytes(words[at]) ^ mask);
        table.add(item, &words);
    };
    let leaves = bytes.chunks_exact(4 * WORDS);
    let (rest, after) = (leaves.remainder(), first + leaves.len() as u64);
    leaves.zip(first..).for_each(|(leaf, item)| add(item, leaf));
    if !rest.is_empty() {
        let mut padded = rest.to_vec();
        padded.resize(4 * WORDS, 0);
        add(after, &padded);
    }
}

fn split_into_chunks(known: &Match) -> impl Iterator<Item = Match> + '_ {
    (known.old >> CHUNK_LEVEL..known.old_end().div_ceil(1 << CHUNK_LEVEL)).map(|chunk| {
        let old = known.old.max(chunk << CHUNK_LEVEL);
        let len = known.old_end().min((chunk + 1) << CHUNK_LEVEL) - old;
        Match { old, new: known.new + (old - known.old), len }
    })
}
