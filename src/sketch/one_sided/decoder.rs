//! The decoder: walks down the block tree of old, and finds its blocks in new.

use std::io;
use std::ops::Range;

use super::fingerprinter::Prefixes;
use super::rebuilt::Rebuilt;
use super::request::BucketRequest;
use super::search::{Search, SearchRange};
use super::splice::{Splice, splices};
use super::tables::LevelTables;
use super::tree::{Block, BlockTree};
use crate::edit::{Match, ReadAt, uncovered};
use crate::sketch::erasure::{SolveError, System};
use crate::sketch::field;
use crate::sketch::fingerprint::{self, BlockFingerprint};

/// For a file of at least this size the [`Prefixes`], a 128th of its size and at most 2 MiB, are kept
/// between rounds. Chosen: for a smaller file they take under a millisecond to compute again.
const MIN_SIZE_TO_KEEP_PREFIXES: u64 = 4 << 20;

/// What is known of old so far.
pub struct Decoder {
    pub(super) tree: BlockTree,
    search_range: SearchRange,
    pub(super) level: u8,
    /// The unmatched blocks of `level` that have not been given up, in order.
    pub(super) blocks: Vec<Block>,
    /// The indices of the unmatched blocks one level up, from which the forecast estimates growth.
    pub(super) parents: Vec<u64>,
    /// Sorted by their offset in old.
    pub(super) matches: Vec<Match>,
    /// Received tables that have buckets for `level` or below. Each covers all of `blocks`.
    pub(super) pending: Vec<LevelTables>,
    /// The bytes of `blocks`, once the leaf level has been solved.
    pub(super) leaves: Option<Vec<u8>>,
    /// Some unmatched blocks were given up, so old will never be known in full.
    pub(super) abandoned: bool,
    /// The last request was made with the aim of recovering old in full.
    pub(super) sparse: bool,
    /// The number of blocks that were found as splices.
    pub(super) spliced: usize,
    pub(super) rounds: u8,
    prefixes: Option<Prefixes>,
    /// Spare buckets showed that some match is false, or that old changed between rounds.
    pub(super) contradicted: bool,
}

impl Decoder {
    pub(super) fn new(tree: BlockTree, root: BlockFingerprint, search_range: SearchRange) -> Self {
        let level = tree.root_level();
        Self {
            blocks: (0..tree.blocks_at(level))
                .map(|index| Block { index, fingerprint: root })
                .collect(),
            tree,
            search_range,
            level,
            parents: Vec::new(),
            matches: Vec::new(),
            pending: Vec::new(),
            leaves: None,
            abandoned: false,
            sparse: false,
            spliced: 0,
            rounds: 0,
            prefixes: None,
            contradicted: false,
        }
    }

    /// Adds the answer to `request`, and descends as many levels as the buckets can solve.
    pub fn absorb(
        &mut self,
        request: &BucketRequest,
        answer: &[u8],
        new: &dyn ReadAt,
    ) -> io::Result<()> {
        let wrong_length =
            || io::Error::new(io::ErrorKind::InvalidData, "a sketch has the wrong length");
        let mut tables = LevelTables::new(&self.tree, request)
            .filter(|tables| tables.byte_len() == answer.len())
            .ok_or_else(wrong_length)?;
        tables.subtract(answer);
        self.pending.push(tables);
        self.rounds += 1;
        // Without prefixes, each level reads its unmatched blocks about three times. Computing the
        // prefixes reads all of new once. The thresholds, blocks above 4 KiB and a sixth of new
        // unmatched, are tuned.
        let unmatched = (self.blocks.len() as u64) << self.level;
        let is_wide = self.level > 12 && unmatched > new.size() / 6;
        let prefixes = match self.prefixes.take() {
            None if is_wide => Some(Prefixes::new(&self.tree.hasher, new)?),
            kept => kept,
        };
        if self.rounds == 1 {
            self.search(new, prefixes.as_ref())?;
        }
        while !self.blocks.is_empty() && self.leaves.is_none() {
            match self.solve() {
                Ok(words) if self.level == self.tree.leaf_level => {
                    let bytes = words.iter().flat_map(|word| (word ^ self.tree.mask).to_le_bytes());
                    self.leaves = Some(bytes.collect());
                }
                Ok(lefts) => {
                    self.split(&lefts);
                    self.search(new, prefixes.as_ref())?;
                }
                Err(failure) => {
                    if failure == SolveError::Inconsistent {
                        // Later requests leave out the matched blocks, and so the false one.
                        self.pending.clear();
                        self.contradicted = true;
                    }
                    break;
                }
            }
        }
        let level = self.level;
        let open = !self.blocks.is_empty() && self.leaves.is_none();
        self.prefixes = prefixes.filter(|_| open && new.size() >= MIN_SIZE_TO_KEEP_PREFIXES);
        self.pending.retain(|tables| open && tables.at(level).is_some());
        Ok(())
    }

    /// Solves for the item of each unmatched block: its left child's fingerprint, or a leaf's
    /// bytes.
    fn solve(&self) -> Result<Vec<u32>, SolveError> {
        let at_level = || self.pending.iter().filter_map(|all| Some((all, all.at(self.level)?)));
        // The tables hold the known items minus all items, which is the unknown items negated.
        let sides = at_level().flat_map(|(_, table)| table.words().map(field::neg)).collect();
        let mut system = System::new(self.tree.item_width(self.level), sides);
        for block in &self.blocks {
            let mut first_row = 0;
            for (all, table) in at_level() {
                let item = all.item(self.level, block.index << self.level);
                table.places(item, |bucket, coefficient| {
                    system.term(first_row + bucket, coefficient)
                });
                first_row += table.buckets();
            }
            system.end_unknown();
        }
        system.solve()
    }

    /// Replaces each block by its children, given the left ones' fingerprints.
    fn split(&mut self, lefts: &[u32]) {
        self.level -= 1;
        let (tree, level) = (&self.tree, self.level);
        let full = tree.hasher.scale(1 << level);
        let parents = std::mem::take(&mut self.blocks);
        for (parent, words) in parents.iter().zip(lefts.chunks(tree.hasher.lanes())) {
            let (index, left) = (2 * parent.index, [words[0], words.get(1).copied().unwrap_or(0)]);
            self.blocks.push(Block { index, fingerprint: left });
            let scale = match tree.len_of(level, index + 1) {
                0 => continue,
                len if len == 1 << level => full,
                len => tree.hasher.scale(len),
            };
            let fingerprint = fingerprint::strip(parent.fingerprint, left, scale);
            self.blocks.push(Block { index: index + 1, fingerprint });
        }
        self.parents = parents.iter().map(|parent| parent.index).collect();
    }

    /// Searches new for the unmatched blocks. Each one found becomes a match, and is removed from
    /// the pending tables.
    fn search(&mut self, new: &dyn ReadAt, prefixes: Option<&Prefixes>) -> io::Result<()> {
        let (tree, level) = (&self.tree, self.level);
        let search =
            Search { tree, level, blocks: &self.blocks, matches: &self.matches, new, prefixes };
        let mut shifts = search.run(self.search_range)?.into_iter();
        let mut found = Vec::new();
        self.blocks.retain(|block| {
            let Some(shift) = shifts.next().flatten() else { return true };
            let old = block.index << level;
            let len = tree.len_of(level, block.index);
            found.push(Match { old, new: old.wrapping_add_signed(shift), len });
            false
        });
        Match::coalesce(&mut found);
        self.subtract(new, &found)?;
        self.add_matches(found);
        if self.search_range == SearchRange::Anywhere { self.splice(new) } else { Ok(()) }
    }

    /// Like [`Self::search`], for blocks that an insertion has cut in two.
    fn splice(&mut self, new: &dyn ReadAt) -> io::Result<()> {
        let found = splices(&self.tree, self.level, &self.blocks, &self.matches, new)?;
        self.spliced += found.len();
        let is_found = |index| found.binary_search_by_key(&index, |splice| splice.index).is_ok();
        self.blocks.retain(|block| !is_found(block.index));
        for Splice { index, bytes, .. } in &found {
            let whole = Match { old: index << self.level, new: 0, len: bytes.len() as u64 };
            self.subtract(bytes, &[whole])?;
        }
        self.add_matches(
            found.iter().flat_map(|splice| splice.pieces).filter(|piece| piece.len > 0),
        );
        Ok(())
    }

    /// Removes runs of blocks from the pending tables. `source` has their bytes.
    fn subtract(&mut self, source: &dyn ReadAt, runs: &[Match]) -> io::Result<()> {
        if !self.blocks.is_empty() {
            for tables in self.pending.iter_mut().filter(|tables| tables.at(self.level).is_some()) {
                tables.add(&self.tree, source, runs, self.level)?;
            }
        }
        Ok(())
    }

    fn add_matches(&mut self, found: impl IntoIterator<Item = Match>) {
        self.matches.extend(found);
        self.matches.sort_by_key(|known| known.old);
        Match::coalesce(&mut self.matches);
    }

    /// The parts of old that were found in new, sorted by their offset in old.
    pub fn matches(&self) -> &[Match] {
        &self.matches
    }

    /// The parts of new that no match covers.
    pub fn unmatched(&self, new_size: u64) -> Vec<Range<u64>> {
        uncovered(self.matches.iter().copied(), new_size)
    }

    /// Whether some match is known to be false.
    pub fn contradicted(&self) -> bool {
        self.contradicted
    }

    /// How many bytes of old were neither found nor recovered.
    pub fn unknown_len(&self) -> u64 {
        let found: u64 = self.matches.iter().map(|known| known.len).sum();
        (self.tree.size - found).saturating_sub(self.leaves.as_ref().map_or(0, Vec::len) as u64)
    }

    /// Old itself, if every part of it is known.
    pub fn old<'a>(&'a self, new: &'a dyn ReadAt) -> Option<Rebuilt<'a>> {
        let leaves = match &self.leaves {
            _ if self.abandoned => return None,
            Some(leaves) => leaves.as_slice(),
            None if self.blocks.is_empty() => &[],
            None => return None,
        };
        Some(Rebuilt {
            tree: &self.tree,
            matches: &self.matches,
            new,
            blocks: &self.blocks,
            leaves,
        })
    }
}
