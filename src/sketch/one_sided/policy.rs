//! What to ask for next, and when asking costs more than sending the bytes.

use std::ops::Range;

use super::decoder::Decoder;
use super::forecast::Forecast;
use super::request::{MAX_WORDS, Request};
use super::search::FINE_BLOCK;
use crate::edit::Match;
use crate::sketch::buckets::likely_count;

/// At and below this level, a search that was after canonical edits goes on to the leaves.
const NEARLY_THERE: u8 = 5;
/// So many isolated places are no accident, and the search commits to them a level sooner.
const MANY_PLACES: usize = 100;
/// What splitting a block costs: one fingerprint.
const PRINT_BYTES: f64 = 4.0;
/// Beyond this many unmatched blocks a level, memory and time outweigh the bytes.
const MOST_BLOCKS: f64 = 200_000.0;
/// A file's share of what one more round costs on the wire, which is worth risking on a guess.
const ROUND_BYTES: f64 = 20.0;
/// Unmatched bytes that are always recovered, so that a small change ends as edits.
const SMALL_CHANGE: u64 = 192;

/// With fewer unmatched bytes than this, a level is searched in time that no user misses.
const QUICK_SEARCH: u64 = 16 << 20;
/// A level of fine blocks is searched at about 250 MB/s. Bytes come before speed, so it may take
/// ten times as long as sending what it finds, which compresses to a third.
const SEARCH_WORTH: f64 = 250e6 * 10.0 / 3.0;

/// What the rounds may still spend.
#[derive(Clone, Copy)]
pub struct Budget {
    /// The next request, and those after it.
    pub rounds: u32,
    /// Bytes a second, which is what the time for a search is weighed against.
    pub link_rate: u64,
    /// What a new byte costs once it is compressed, which is what fingerprints are weighed against.
    pub byte_cost: f64,
}

impl Budget {
    /// Until it is measured. Dearer bytes count as no more, so unrelated files are given up early.
    pub const USUAL_BYTE_COST: f64 = 1.0 / 3.0;

    /// For when neither rounds nor time are short.
    pub fn of_rounds(rounds: u32) -> Self {
        Self { rounds, link_rate: 0, byte_cost: Self::USUAL_BYTE_COST }
    }

    /// The new bytes that cost as much as a fingerprint.
    fn print_worth(self) -> f64 {
        PRINT_BYTES / self.byte_cost.clamp(0.1, Self::USUAL_BYTE_COST)
    }

    /// Without the wish for canonical edits, halving blocks of this level gains less than it costs.
    fn coarse_floor(self) -> u8 {
        (2.7 * self.print_worth()).log2().round() as u8
    }
}

/// A range of old between two matches.
struct Gap {
    old: Range<u64>,
    /// The bytes of new between the same two matches.
    facing: u64,
    /// The decoder's blocks that lie in it.
    blocks: Range<usize>,
    /// The level below which its inside is not worth looking at.
    floor: u8,
}

impl Gap {
    fn len(&self) -> u64 {
        self.old.end - self.old.start
    }

    /// The blocks at either end hold the edges of the change, which are always worth finding.
    fn inside(&self) -> Range<usize> {
        match self.blocks.len() {
            ..=2 => 0..0,
            _ => self.blocks.start + 1..self.blocks.end - 1,
        }
    }
}

impl Decoder {
    /// The next request. `None` ends the rounds.
    pub fn next_request(&mut self, new_size: u64, budget: Budget) -> Option<Request> {
        if self.blocks.is_empty() || self.leaves.is_some() || self.contradicted {
            return None;
        }
        let (gaps, rounds_left) = (self.gaps(new_size, budget), budget.rounds);
        let coarse_floor = budget.coarse_floor();
        let sparse = self.looks_sparse(&gaps);
        self.sparse = sparse;
        // The level whose blocks are the last to be resolved.
        let mut last = if sparse { self.tree.leaf_level } else { coarse_floor + 1 };
        if rounds_left == 1 && !sparse {
            last = last.max(self.typical_floor(&gaps, coarse_floor) + 1);
        }
        let unmatched: Vec<u64> = self.blocks.iter().map(|block| block.index).collect();
        let keep = self.worth_keeping(&gaps, sparse, (rounds_left == 1).then_some(last));
        let kept: Vec<u64> = unmatched.iter().zip(&keep).filter(|b| *b.1).map(|b| *b.0).collect();
        if self.level < last || kept.is_empty() || rounds_left == 0 {
            return None;
        }
        let blocks_in_level = self.tree.blocks_at(self.level);
        let forecast = Forecast::new(&self.parents, &unmatched, &kept, blocks_in_level);
        let long: Vec<&Gap> =
            gaps.iter().filter(|gap| keep[gap.inside()].contains(&true)).collect();
        let expected = self.expect(forecast, &gaps, &keep, last);
        let depth = self.depth(&expected, &long, rounds_left);
        if kept.len() < unmatched.len() {
            // Pending buckets would keep the given-up blocks as unknowns for ever.
            (self.abandoned, self.pending) = (true, Vec::new());
            let mut keep = keep.iter();
            self.blocks.retain(|_| keep.next() == Some(&true));
        }
        let buckets = self.buckets(&expected[..depth], rounds_left);
        (!buckets.is_empty())
            .then(|| Request::new(self.rounds, self.level, kept.into_iter(), buckets))
    }

    fn gaps(&self, new_size: u64, budget: Budget) -> Vec<Gap> {
        let start = Match { old: 0, new: 0, len: 0 };
        let end = Match { old: self.tree.size, new: new_size, len: 0 };
        let bounds = || [&start].into_iter().chain(&self.matches).chain([&end]);
        let open: u64 = self.unmatched(new_size).iter().map(|range| range.end - range.start).sum();
        let first_from = |at: u64| self.blocks.partition_point(|b| b.index << self.level < at);
        let mut gaps = Vec::new();
        // Unmatched bytes of new that face no gap of their size, and so may have come from any.
        let mut surplus = open;
        for (left, right) in bounds().zip(bounds().skip(1)) {
            let old = left.old_end()..right.old;
            let between = right.new.checked_sub(left.new_end()).filter(|&len| len <= open);
            let overlap = left.new_end().abs_diff(right.new) <= old.end - old.start;
            let facing = between.unwrap_or(if overlap { 0 } else { open.min(old.end - old.start) });
            surplus = surplus.saturating_sub(facing.min(old.end - old.start));
            let blocks = first_from(old.start)..first_from(old.end);
            if !blocks.is_empty() {
                gaps.push(Gap { old, facing, blocks, floor: 0 });
            }
        }
        // While halving the inside of runs has paid for itself, it goes on whatever their length.
        let unmatched = Vec::from_iter(self.blocks.iter().map(|block| block.index));
        let forecast =
            Forecast::new(&self.parents, &unmatched, &[], self.tree.blocks_at(self.level));
        let block = (1u64 << self.level) as f64;
        let worth = budget.print_worth();
        // Few blocks prove nothing, and with many the small gain is not worth rolling over new again.
        let paid =
            (256..4096).contains(&self.parents.len()) && forecast.inner_matches() * block > worth;
        let ceiling = if paid { block / 8.0 } else { f64::MAX };
        let barren = (self.blocks.len() as u64) << self.level > QUICK_SEARCH
            && forecast.inner_matches() / 2.0 < budget.link_rate as f64 / SEARCH_WORTH;
        let lowest =
            if barren { (FINE_BLOCK.ilog2() as u8).min(self.level) } else { budget.coarse_floor() };
        for gap in &mut gaps {
            // The longer a run of unmatched blocks, the less likely that halving them helps: blocks
            // stay above √(2 · their number) times a fingerprint's worth. And fingerprints stay
            // under three eighths of what new has left to gain.
            let by_length = (2.0 * worth * worth * gap.len() as f64).cbrt().min(ceiling);
            let by_gain = 8.0 / 3.0 * worth * gap.len() as f64 / (gap.facing + surplus + 1) as f64;
            gap.floor = (by_length.max(by_gain).log2().round() as u8).max(lowest);
        }
        gaps
    }

    /// Whether each change seems to be a few bytes, so that old can be recovered in full.
    fn looks_sparse(&self, gaps: &[Gap]) -> bool {
        let small = gaps.iter().map(Gap::len).sum::<u64>() <= SMALL_CHANGE;
        // Single edits stay one block each, where wider changes keep splitting in two.
        // Those that were spliced out are single edits too.
        let (parents, places) = (self.parents.len(), gaps.len() + self.spliced);
        let settled = self.blocks.len() <= parents + (parents + self.spliced) / 7 + 2;
        // Leaves are dear, so close to them nearly every gap must be a single block.
        let spare = if self.level > 8 { places } else { places / 10 };
        let isolated = self.blocks.len() <= gaps.len() + spare + 2
            && gaps.iter().all(|gap| gap.blocks.len() <= 12);
        let committed_at = NEARLY_THERE + u8::from(places >= MANY_PLACES);
        let nearly_there = self.sparse && self.level <= committed_at;
        !self.abandoned && (small || nearly_there || (settled && isolated))
    }

    /// The floor of the gap that holds the median unmatched byte.
    fn typical_floor(&self, gaps: &[Gap], coarse_floor: u8) -> u8 {
        let floor = |gap: &Gap| if gap.inside().is_empty() { coarse_floor } else { gap.floor };
        let useful = gaps.iter().filter(|gap| floor(gap) < self.level);
        let mut floors: Vec<(u8, usize)> =
            useful.map(|gap| (floor(gap), gap.blocks.len())).collect();
        floors.sort_unstable();
        let mut rest = floors.iter().map(|floor| floor.1).sum::<usize>() / 2;
        let median =
            floors.iter().find(|floor| rest.checked_sub(floor.1).map(|r| rest = r).is_none());
        median.map_or(coarse_floor, |floor| floor.0)
    }

    /// For each block, whether to go on with it. `committed` is how far this round must go.
    fn worth_keeping(&self, gaps: &[Gap], sparse: bool, committed: Option<u8>) -> Vec<bool> {
        let mut keep = vec![true; self.blocks.len()];
        for gap in gaps.iter().filter(|_| !sparse) {
            if gap.floor >= self.level || committed.is_some_and(|last| gap.floor > last) {
                keep[gap.inside()].fill(false);
                if gap.facing < 1 << NEARLY_THERE {
                    keep[gap.blocks.clone()].fill(false);
                }
            }
        }
        keep
    }

    /// The unmatched blocks to expect at each level from this one down to `last`.
    fn expect(&self, forecast: Forecast, gaps: &[Gap], keep: &[bool], last: u8) -> Vec<f64> {
        // What old has more than new between two matches is unmatched at every level.
        let whole = gaps.iter().filter(|gap| !keep[gap.blocks.clone()].contains(&false));
        let deleted: Vec<u64> = whole.map(|gap| gap.len().saturating_sub(gap.facing)).collect();
        let extra = |level: u8| deleted.iter().map(|len| len >> level).sum::<u64>() as f64;
        let kept = keep.iter().filter(|&&keep| keep).count() as f64;
        let levels = (last..=self.level).rev().zip(forecast);
        levels.map(|(level, count)| count.max(kept + extra(level) - extra(self.level))).collect()
    }

    /// How many of the levels in `expected` to ask for now.
    fn depth(&self, expected: &[f64], long: &[&Gap], rounds_left: u32) -> usize {
        let affordable = expected.iter().take_while(|&&count| count <= MOST_BLOCKS / 2.0).count();
        if rounds_left == 1 {
            return affordable;
        }
        // While nearly every block splits in two, there is little to guess and far to go.
        let doubling =
            expected[0] >= 8.0 && expected.get(1).is_some_and(|&next| next > 1.8 * expected[0]);
        let least = expected.len().div_ceil(rounds_left as usize).max(if doubling { 4 } else { 2 });
        let (mut sure, mut guessed) = (0.0, 0.0);
        let worth_it = expected.iter().zip(0..).take_while(|&(count, depth)| {
            sure += 4.0 * expected[0];
            guessed += 4.0 * (count - expected[0]);
            let level = self.level - depth;
            let too_deep = long.iter().filter(|gap| gap.floor >= level);
            let wasted: u64 = too_deep.map(|gap| 4 * (gap.len() >> level)).sum();
            depth == 0
                || (wasted as f64 <= 3.0 * ROUND_BYTES + count
                    && (usize::from(depth) < least || guessed <= ROUND_BYTES + sure / 8.0))
        });
        worth_it.count().min(affordable)
    }

    /// Bucket counts for `expected` unknowns, less what pending tables already hold.
    fn buckets(&self, expected: &[f64], rounds_left: u32) -> Vec<u32> {
        // A stall costs a round but no buckets, unless there is no round left.
        let caution = if rounds_left == 1 { 2.0 } else { 1.0 };
        let mut words = 0;
        let counts = expected.iter().zip(0..).map_while(|(&count, depth)| {
            let level = self.level - depth;
            // A block holds a second place about once in so many bytes of its length.
            let splitting = expected[0] * 2.0 / f64::from(1u32 << level.min(20));
            let margin =
                (count - expected[0] + splitting).sqrt() + count / 64.0 * f64::from(depth.min(3));
            let margin = if depth == 0 { 0.0 } else { caution * margin };
            let wanted = likely_count((count + margin).round() as u32);
            let held = self.pending.iter().filter_map(|tables| tables.at(level));
            let held = held.map(|table| table.buckets() as u32).sum::<u32>();
            // The present level has stalled on what it holds, however much that is.
            let least = if depth == 0 { 1 + wanted / 32 } else { 0 };
            let lacking = wanted.saturating_sub(held).max(least);
            // Large systems take long to solve, so one that saves little is sent plain.
            let items = ((self.blocks.len() as u64) << depth).min(u32::MAX.into()) as u32;
            let buckets = if lacking > 500 && lacking > items / 4 * 3 { items } else { lacking };
            words += u64::from(buckets) * self.tree.item_width(level) as u64;
            (words <= MAX_WORDS).then_some(buckets)
        });
        counts.collect()
    }
}
