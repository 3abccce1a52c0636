//! Finds one level's blocks in new: first at their neighbours' shifts, then near those, then
//! anywhere. A shift is a block's offset in new minus its offset in old.

use std::io;
use std::ops::Range;

use super::fingerprinter::{Fingerprinter, Prefixes};
use super::rolling_search::{WantedBlock, rolling_search};
use super::tree::{Block, BlockTree};
use crate::edit::{Match, ReadAt, uncovered};

/// The comparisons of narrow fingerprints per level that are trusted without a second check. Each
/// is wrong once in 2³², so a level meets a false match at most once in 2¹⁶. A hit that took more
/// comparisons counts only if an adjacent block matches too.
pub const MAX_TRUSTED_COMPARISONS: u64 = 1 << 16;
/// Up to this many unmatched bytes of new are searched in full at every level. A tuned value, which
/// trades time for matches.
const CHEAP_ROLL: u64 = 1 << 20;
/// At this block length all unmatched bytes are searched, because a sample misses short matches.
/// Below it, up to eight times [`CHEAP_ROLL`] are. Both are tuned values.
pub const FINE_BLOCK: u64 = 2048;
/// When there is too much to search in full, one stripe of a block's length is searched in every so
/// many. A run of matching blocks that covers a stripe is found there, and followed outwards. A
/// tuned value: wider spacing is faster, but misses longer runs.
const STRIPE_SPACING: u64 = 12;
/// The limit on how far from its expected offset a block is searched for before the wider search. A
/// tuned value, which trades time for matches.
const NEAR_RADIUS: u64 = 1024;

/// How far from its offset in old a block is searched for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SearchRange {
    /// At most this many bytes, which is enough if the edit distance is at most that.
    Within(u32),
    Anywhere,
}

pub struct Search<'a> {
    pub tree: &'a BlockTree,
    pub level: u8,
    pub blocks: &'a [Block],
    /// Sorted by their offset in old.
    pub matches: &'a [Match],
    pub new: &'a dyn ReadAt,
    pub prefixes: Option<&'a Prefixes>,
}

/// The unmatched blocks between two consecutive matches, and the shifts of those matches.
struct BlockGroup {
    blocks: Range<usize>,
    shifts: [i64; 2],
}

struct SearchState<'a> {
    fingerprinter: Fingerprinter<'a>,
    shifts: Vec<Option<i64>>,
    /// For each block, the last two shifts that were tried.
    tried: Vec<[Option<i64>; 2]>,
}

impl<'a> Search<'a> {
    /// For each block, the shift at which it was found in new, if it was.
    pub fn run(&self, search_range: SearchRange) -> io::Result<Vec<Option<i64>>> {
        let mut state = SearchState {
            fingerprinter: Fingerprinter::new(&self.tree.hasher, self.new, self.prefixes),
            shifts: vec![None; self.blocks.len()],
            tried: vec![[None; 2]; self.blocks.len()],
        };
        let gaps = self.gaps();
        self.follow_neighbours(&mut state, &gaps, None)?;
        if let SearchRange::Within(_) = search_range {
            self.follow_neighbours(&mut state, &gaps, Some(search_range))?;
            return Ok(state.shifts);
        }
        let len = 1 << self.level;
        let mut stretches = self.open_stretches(&state);
        let affordable = match len {
            FINE_BLOCK => u64::MAX,
            ..FINE_BLOCK => 8 * CHEAP_ROLL,
            _ => CHEAP_ROLL,
        };
        if stretches.iter().map(|starts| starts.end - starts.start).sum::<u64>() > affordable {
            self.follow_neighbours(&mut state, &gaps, Some(search_range))?;
            stretches = stripes(&self.open_stretches(&state), len, self.new.size());
        }
        self.roll_for_all(&mut state, &gaps, &stretches)?;
        self.follow_neighbours(&mut state, &gaps, None)?;
        Ok(state.shifts)
    }

    fn span(&self, block: usize) -> Range<u64> {
        self.tree.span(self.level, self.blocks[block].index)
    }

    fn gaps(&self) -> Vec<BlockGroup> {
        let mut gaps: Vec<BlockGroup> = Vec::new();
        let mut after = 0;
        for block in 0..self.blocks.len() {
            let start = self.span(block).start;
            let passed = self.matches[after..].iter().take_while(|known| known.old < start).count();
            after += passed;
            match gaps.last_mut() {
                Some(gap) if passed == 0 => gap.blocks.end += 1,
                _ => {
                    let at_end = self.new.size() as i64 - self.tree.size as i64;
                    let left = self.matches[..after].last().map_or(0, Match::shift);
                    let right = self.matches.get(after).map_or(at_end, Match::shift);
                    gaps.push(BlockGroup { blocks: block..block + 1, shifts: [left, right] });
                }
            }
        }
        gaps
    }

    fn matches_at(
        &self,
        fingerprinter: &mut Fingerprinter,
        block: usize,
        shift: i64,
    ) -> io::Result<bool> {
        let span = self.span(block);
        match (span.start.checked_add_signed(shift), span.end.checked_add_signed(shift)) {
            (Some(start), Some(end)) if end <= self.new.size() => {
                Ok(fingerprinter.fingerprint(start..end)? == self.blocks[block].fingerprint)
            }
            _ => Ok(false),
        }
    }

    fn try_shift(&self, state: &mut SearchState, block: usize, shift: i64) -> io::Result<()> {
        if state.shifts[block].is_none() && !state.tried[block].contains(&Some(shift)) {
            if self.matches_at(&mut state.fingerprinter, block, shift)? {
                state.shifts[block] = Some(shift);
            }
            state.tried[block] = [Some(shift), state.tried[block][0]];
        }
        Ok(())
    }

    /// Tries each known shift on the following blocks of its group, and then on the preceding ones.
    /// With `roll`, a block that is not at its predecessor's shift is also searched for nearby.
    fn follow_neighbours(
        &self,
        state: &mut SearchState,
        gaps: &[BlockGroup],
        roll: Option<SearchRange>,
    ) -> io::Result<()> {
        for gap in gaps {
            let [mut shift, from_right] = gap.shifts;
            for block in gap.blocks.clone() {
                self.try_shift(state, block, shift)?;
                if let (None, Some(search_range)) = (state.shifts[block], roll) {
                    self.roll_near(state, block, shift, search_range)?;
                }
                shift = state.shifts[block].unwrap_or(shift);
            }
            shift = from_right;
            for block in gap.blocks.clone().rev() {
                self.try_shift(state, block, shift)?;
                shift = state.shifts[block].unwrap_or(shift);
            }
        }
        Ok(())
    }

    fn roll_near(
        &self,
        state: &mut SearchState,
        block: usize,
        expected: i64,
        search_range: SearchRange,
    ) -> io::Result<()> {
        let span = self.span(block);
        let (start, len) = (span.start as i64, span.end - span.start);
        let (centre, radius) = match search_range {
            SearchRange::Within(k) => (start, i64::from(k)),
            SearchRange::Anywhere => (start + expected, NEAR_RADIUS.min(len / 32) as i64),
        };
        let last = (centre + radius).min(self.new.size() as i64 - len as i64);
        let starts = (centre - radius).max(0) as u64..(last + 1).max(0) as u64;
        let (lane, mut hits) = (self.blocks[block].fingerprint[0], Vec::new());
        let record_hit = |at, _| hits.push(at as i64 - start);
        state.fingerprinter.roll(starts, len, |fingerprint| fingerprint == lane, record_hit)?;
        hits.sort_by_key(|shift| shift.abs_diff(expected));
        for shift in hits {
            let detour =
                if search_range == SearchRange::Anywhere { shift.abs_diff(expected) } else { 0 };
            self.confirm(state, block, shift, detour)?;
        }
        Ok(())
    }

    /// Accepts a hit that is `detour` bytes from where the block was expected, unless it could be a
    /// chance collision.
    fn confirm(
        &self,
        state: &mut SearchState,
        block: usize,
        shift: i64,
        detour: u64,
    ) -> io::Result<()> {
        if state.shifts[block].is_some() {
            return Ok(());
        }
        let fingerprinter = &mut state.fingerprinter;
        let mut trusted = match self.tree.hasher.lanes() {
            1 => detour <= MAX_TRUSTED_COMPARISONS / self.blocks.len() as u64,
            _ if self.matches_at(fingerprinter, block, shift)? => true,
            _ => return Ok(()),
        };
        let own = self.blocks[block];
        for other in [block.wrapping_sub(1), block + 1] {
            // A neighbour that is all zeros or equals this block would match almost anywhere, so it
            // confirms nothing.
            let witness = self.blocks.get(other).is_some_and(|other| {
                other.index.abs_diff(own.index) == 1
                    && ![[0; 2], own.fingerprint].contains(&other.fingerprint)
            });
            trusted = trusted || (witness && self.matches_at(fingerprinter, other, shift)?);
        }
        state.shifts[block] = trusted.then_some(shift);
        Ok(())
    }

    /// The starts of all windows that lie in unmatched parts of new.
    fn open_stretches(&self, state: &SearchState) -> Vec<Range<u64>> {
        let found = state.shifts.iter().enumerate().filter_map(|(block, shift)| {
            let span = self.span(block);
            let new = span.start.checked_add_signed((*shift)?)?;
            Some(Match { old: span.start, new, len: span.end - span.start })
        });
        let len = 1 << self.level;
        let open = uncovered(self.matches.iter().copied().chain(found), self.new.size());
        open.into_iter()
            .filter(|r| r.end - r.start >= len)
            .map(|r| r.start..r.end - len + 1)
            .collect()
    }

    fn roll_for_all(
        &self,
        state: &mut SearchState,
        gaps: &[BlockGroup],
        stretches: &[Range<u64>],
    ) -> io::Result<()> {
        let len = 1 << self.level;
        let (mut blocks_wanted, mut expected) = (Vec::new(), vec![0; self.blocks.len()]);
        for gap in gaps {
            let mut shift = gap.shifts[0];
            for id in gap.blocks.clone() {
                let span = self.span(id);
                shift = state.shifts[id].unwrap_or(shift);
                expected[id] = span.start as i64 + shift;
                if state.shifts[id].is_none() && span.end - span.start == len {
                    blocks_wanted.push(WantedBlock {
                        lane: self.blocks[id].fingerprint[0],
                        expected: expected[id],
                        id,
                    });
                }
            }
        }
        if blocks_wanted.is_empty() || stretches.is_empty() {
            return Ok(());
        }
        let windows: u64 = stretches.iter().map(|starts| starts.end - starts.start).sum();
        let hasher = &self.tree.hasher;
        for (block, start) in
            rolling_search(hasher, self.new, self.prefixes, blocks_wanted, stretches, len)?
        {
            let detour = expected[block].abs_diff(start as i64).min(windows);
            self.confirm(state, block, start as i64 - self.span(block).start as i64, detour)?;
        }
        Ok(())
    }
}

/// Samples the long ranges. A short range is likely to hold an edit and not a moved block, so it is
/// skipped.
fn stripes(stretches: &[Range<u64>], len: u64, size: u64) -> Vec<Range<u64>> {
    let mut stripes = Vec::new();
    for stretch in stretches.iter().filter(|stretch| stretch.end - stretch.start > 2 * len) {
        let room = stretch.end - stretch.start;
        let count = (room / (STRIPE_SPACING * len)).max(u64::from(room > 4 * len));
        let centres = (0..count).map(|at| stretch.start + room / (2 * count) * (2 * at + 1));
        stripes.extend(centres.map(|centre| centre - len / 2..centre + len / 2));
    }
    // Rolling is twenty times slower than fingerprinting, so the sample is limited to a 64th of a
    // large file.
    match ((size / 64).max(4 * CHEAP_ROLL) / len) as usize {
        0 => Vec::new(),
        most => stripes.iter().step_by(stripes.len().div_ceil(most).max(1)).cloned().collect(),
    }
}
