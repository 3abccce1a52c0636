//! Decides which buckets the decoder asks for next, and when asking would cost more than sending
//! the bytes.
//!
//! A change is *sparse* if it looks like scattered single edits. The decoder then goes down to the
//! leaves and recovers old in full. Otherwise it stops at a coarser level, and the file goes as
//! blocks.
//!
//! Only the decoder uses these numbers, so they can change without changing the protocol. Those
//! without a derivation are tuned values, and each says what it trades off.

use std::ops::Range;

use super::decoder::Decoder;
use super::forecast::Forecast;
use super::request::{BucketRequest, MAX_WORDS};
use super::search::FINE_BLOCK;
use crate::edit::Match;
use crate::sketch::buckets::likely_count;

/// Once a sparse search has reached this level (32-byte blocks, one above the leaves), it goes on
/// to the leaves whatever it finds.
const COMMIT_LEVEL: u8 = 5;
/// With this many isolated changes, the search commits to the leaves one level sooner. A lower
/// value would more often pay for leaves in vain.
const MANY_PLACES: usize = 100;
/// The cost of splitting a block: one narrow fingerprint.
const FINGERPRINT_BYTES: f64 = 4.0;
/// With more unmatched blocks in a level, the memory and time outweigh the bytes saved. A request
/// stops at half of this, since the count can double.
const MAX_BLOCKS: f64 = 200_000.0;
/// One file's share of the bytes that another round costs. A request may risk this much on a guess
/// to save that round.
const ROUND_BYTES: f64 = 20.0;
/// Up to this many unmatched bytes are always recovered, so that a small change is reported as
/// edits. A higher value pays for more leaves.
const SMALL_CHANGE: u64 = 192;

/// Up to this many unmatched bytes are searched in full on any link. That takes little time, and
/// saved a tenth of the bytes of a compiled library.
const MAX_QUICK_SEARCH_BYTES: u64 = 16 << 20;
/// The link rate, in bytes per second, at which a search that finds everything is just worth its
/// time. A level of small blocks is searched at about 250 MB/s. Bytes matter more than speed, so
/// the search may take ten times as long as sending what it finds, which compresses to a third.
const BREAK_EVEN_LINK_RATE: f64 = 250e6 * 10.0 / 3.0;
/// A lower measured byte cost counts as this, so that the search of very compressible data does not
/// stop at huge blocks.
const MIN_BYTE_COST: f64 = 0.1;
/// A search that is not sparse stops at blocks whose bytes cost about this many fingerprints: 32
/// bytes at the usual byte cost. A lower value finds more bytes, and pays more for each.
const MIN_BLOCK_IN_FINGERPRINTS: f64 = 2.7;
/// The fingerprints for a gap may cost this share of what finding its bytes could save. The rest
/// allows for searches that find nothing.
const MAX_FINGERPRINT_SHARE: f64 = 3.0 / 8.0;
/// The numbers of parent blocks at which the last level's gain is trusted to continue. Fewer prove
/// nothing. With more, the small gain is not worth searching new again.
const TRUSTED_SAMPLE: Range<usize> = 256..4096;
/// While splitting pays, the length of a gap does not stop blocks from getting this many times
/// smaller.
const PAID_SPLIT_FACTOR: f64 = 8.0;

/// In a sparse change, the unmatched blocks grow by at most one in this many per level. A looser
/// test yields edits more often, but each wrong guess pays for 16-byte leaves.
const SPARSE_GROWTH_DIVISOR: usize = 7;
/// The extra blocks that the tests for sparseness allow, so that chance does not fail a small
/// count.
const SPARSE_SLACK: usize = 2;
/// Above this level (256-byte blocks), a sparse change may average two blocks per place.
const NEAR_LEAVES_LEVEL: u8 = 8;
/// At or below [`NEAR_LEAVES_LEVEL`], only one place in this many may have a second block.
const PLACES_PER_SPARE_BLOCK: usize = 10;
/// A gap with more blocks is a rewritten passage and not a few edits.
const MAX_SPARSE_GAP_BLOCKS: usize = 12;

/// Blocks count as doubling if they grow by more than this factor per level, where 2 is the
/// maximum. A lower value saves rounds, and wastes more buckets on wrong guesses.
const DOUBLING_GROWTH: f64 = 1.8;
/// Fewer blocks than this are too few to show that they are doubling.
const MIN_DOUBLING_BLOCKS: f64 = 8.0;
/// The levels that a request asks for even if the guess is expensive. More levels save rounds.
const MIN_DEPTH: usize = 2;
/// The same, while the blocks are doubling.
const MIN_DOUBLING_DEPTH: usize = 4;
/// What a request may spend on a level below a gap's floor, besides one byte per expected block.
const MAX_WASTED_BYTES: f64 = 3.0 * ROUND_BYTES;
/// What a request may spend on forecast blocks, beyond [`ROUND_BYTES`], as a share of what it
/// spends on the blocks that are certain.
const MAX_GUESSED_SHARE: f64 = 1.0 / 8.0;

/// The share of spare buckets that is added for each level of forecast. More of them cost bytes,
/// and fewer cost rounds.
const FORECAST_ERROR_PER_LEVEL: f64 = 1.0 / 64.0;
/// That share stops growing after this many levels.
const MAX_FORECAST_ERROR_LEVELS: u8 = 3;
/// A level that could not be solved gets at least one more bucket, plus one for every this many.
const STALL_DIVISOR: u32 = 32;
/// A table with more buckets than this is sent plain if it would have over three quarters as many
/// buckets as items. Solving such tables took a fifth of the time on compiled code.
const LARGE_SYSTEM_BUCKETS: u32 = 500;

/// The rounds that are left, and the costs that the decoder weighs its requests against.
#[derive(Clone, Copy)]
pub struct RoundBudget {
    /// The requests that may still be made, including the next.
    pub rounds: u32,
    /// The link's speed in bytes per second, against which the time of a search is weighed.
    pub link_rate: u64,
    /// The compressed size per literal byte, against which fingerprints are weighed.
    pub byte_cost: f64,
}

impl RoundBudget {
    /// The byte cost to assume until it is measured. It also caps the measured cost, so that the
    /// search of unrelated, incompressible files is given up early.
    pub const USUAL_BYTE_COST: f64 = 1.0 / 3.0;

    /// A budget that limits only the number of rounds, and not the time of the search.
    pub fn of_rounds(rounds: u32) -> Self {
        Self { rounds, link_rate: 0, byte_cost: Self::USUAL_BYTE_COST }
    }

    /// The number of literal bytes that cost as much to send as one fingerprint.
    fn bytes_per_fingerprint(self) -> f64 {
        FINGERPRINT_BYTES / self.byte_cost.clamp(MIN_BYTE_COST, Self::USUAL_BYTE_COST)
    }

    /// The level at which a search that is not sparse stops, because splitting its blocks would
    /// cost more than it saves.
    fn coarse_floor(self) -> u8 {
        (MIN_BLOCK_IN_FINGERPRINTS * self.bytes_per_fingerprint()).log2().round() as u8
    }
}

/// A range of old between two matches.
struct Gap {
    old: Range<u64>,
    /// The number of bytes of new between the same two matches.
    facing: u64,
    /// The decoder's blocks that lie in it.
    blocks: Range<usize>,
    /// The level at which splitting the gap's inner blocks stops being worth its cost.
    floor: u8,
}

impl Gap {
    fn len(&self) -> u64 {
        self.old.end - self.old.start
    }

    /// The gap's blocks without the first and the last. Those two hold the edges of the change,
    /// which are always worth finding.
    fn inside(&self) -> Range<usize> {
        match self.blocks.len() {
            ..=2 => 0..0,
            _ => self.blocks.start + 1..self.blocks.end - 1,
        }
    }
}

impl Decoder {
    /// The next request. `None` ends the rounds.
    pub fn next_request(&mut self, new_size: u64, budget: RoundBudget) -> Option<BucketRequest> {
        if self.blocks.is_empty() || self.leaves.is_some() {
            return None;
        }
        let (gaps, rounds_left) = (self.gaps(new_size, budget), budget.rounds);
        let coarse_floor = budget.coarse_floor();
        let sparse = self.looks_sparse(&gaps);
        self.sparse = sparse;
        // The lowest level to ask for.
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
        let expected = self.expected_counts(forecast, &gaps, &keep, last);
        let depth = self.depth(&expected, &long, rounds_left);
        if kept.len() < unmatched.len() {
            // Drop the pending tables: the blocks that are given up would stay unknowns in them for
            // ever.
            (self.abandoned, self.pending) = (true, Vec::new());
            let mut keep = keep.iter();
            self.blocks.retain(|_| keep.next() == Some(&true));
        }
        let buckets = self.buckets(&expected[..depth], rounds_left);
        (!buckets.is_empty())
            .then(|| BucketRequest::new(self.rounds, self.level, kept.into_iter(), buckets))
    }

    fn gaps(&self, new_size: u64, budget: RoundBudget) -> Vec<Gap> {
        let start = Match { old: 0, new: 0, len: 0 };
        let end = Match { old: self.tree.size, new: new_size, len: 0 };
        let bounds = || [&start].into_iter().chain(&self.matches).chain([&end]);
        let open: u64 = self.unmatched(new_size).iter().map(|range| range.end - range.start).sum();
        let first_from = |at: u64| self.blocks.partition_point(|b| b.index << self.level < at);
        let mut gaps = Vec::new();
        // The unmatched bytes of new beyond what the gaps facing them account for. They may have
        // moved from any gap.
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
        // If splitting inner blocks paid for itself at the last level, it continues however long
        // the gap is.
        let unmatched = Vec::from_iter(self.blocks.iter().map(|block| block.index));
        let forecast =
            Forecast::new(&self.parents, &unmatched, &[], self.tree.blocks_at(self.level));
        let block = (1u64 << self.level) as f64;
        let worth = budget.bytes_per_fingerprint();
        let paid = TRUSTED_SAMPLE.contains(&self.parents.len())
            && forecast.inner_matches() * block > worth;
        let ceiling = if paid { block / PAID_SPLIT_FACTOR } else { f64::MAX };
        let too_slow = (self.blocks.len() as u64) << self.level > MAX_QUICK_SEARCH_BYTES
            && forecast.inner_matches() / 2.0 < budget.link_rate as f64 / BREAK_EVEN_LINK_RATE;
        let lowest = if too_slow {
            (FINE_BLOCK.ilog2() as u8).min(self.level)
        } else {
            budget.coarse_floor()
        };
        for gap in &mut gaps {
            // The longer a run of unmatched blocks, the less likely it is that splitting them
            // helps. So the block size b stays above √(2 · len / b) times `worth`, which gives the
            // cube root. Fingerprints also cost at most a fixed share of what finding the bytes
            // could save.
            let by_length = (2.0 * worth * worth * gap.len() as f64).cbrt().min(ceiling);
            let by_gain = 1.0 / MAX_FINGERPRINT_SHARE * worth * gap.len() as f64
                / (gap.facing + surplus + 1) as f64;
            gap.floor = (by_length.max(by_gain).log2().round() as u8).max(lowest);
        }
        gaps
    }

    /// Whether each change seems to be a few bytes, so that old can be recovered in full.
    fn looks_sparse(&self, gaps: &[Gap]) -> bool {
        let small = gaps.iter().map(Gap::len).sum::<u64>() <= SMALL_CHANGE;
        // A single edit stays in one block at each level, while a wider change keeps splitting in
        // two. Spliced blocks count as single edits too.
        let (parents, places) = (self.parents.len(), gaps.len() + self.spliced);
        let settled = self.blocks.len()
            <= parents + (parents + self.spliced) / SPARSE_GROWTH_DIVISOR + SPARSE_SLACK;
        // Leaves are expensive, so near the leaf level almost every gap must be a single block.
        let spare =
            if self.level > NEAR_LEAVES_LEVEL { places } else { places / PLACES_PER_SPARE_BLOCK };
        let isolated = self.blocks.len() <= gaps.len() + spare + SPARSE_SLACK
            && gaps.iter().all(|gap| gap.blocks.len() <= MAX_SPARSE_GAP_BLOCKS);
        let committed_at = COMMIT_LEVEL + u8::from(places >= MANY_PLACES);
        let committed = self.sparse && self.level <= committed_at;
        !self.abandoned && (small || committed || (settled && isolated))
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

    /// For each block, whether to keep searching it. In the last round, `committed` is the level
    /// that the request will reach.
    fn worth_keeping(&self, gaps: &[Gap], sparse: bool, committed: Option<u8>) -> Vec<bool> {
        let mut keep = vec![true; self.blocks.len()];
        for gap in gaps.iter().filter(|_| !sparse) {
            if gap.floor >= self.level || committed.is_some_and(|last| gap.floor > last) {
                keep[gap.inside()].fill(false);
                if gap.facing < 1 << COMMIT_LEVEL {
                    keep[gap.blocks.clone()].fill(false);
                }
            }
        }
        keep
    }

    /// The unmatched blocks to expect at each level from this one down to `last`.
    fn expected_counts(
        &self,
        forecast: Forecast,
        gaps: &[Gap],
        keep: &[bool],
        last: u8,
    ) -> Vec<f64> {
        // Bytes by which a gap is longer in old than in new were deleted, so they are unmatched at
        // every level.
        let whole = gaps.iter().filter(|gap| !keep[gap.blocks.clone()].contains(&false));
        let deleted: Vec<u64> = whole.map(|gap| gap.len().saturating_sub(gap.facing)).collect();
        let extra = |level: u8| deleted.iter().map(|len| len >> level).sum::<u64>() as f64;
        let kept = keep.iter().filter(|&&keep| keep).count() as f64;
        let levels = (last..=self.level).rev().zip(forecast);
        levels.map(|(level, count)| count.max(kept + extra(level) - extra(self.level))).collect()
    }

    /// How many of the levels in `expected` to ask for now.
    fn depth(&self, expected: &[f64], long: &[&Gap], rounds_left: u32) -> usize {
        let affordable = expected.iter().take_while(|&&count| count <= MAX_BLOCKS / 2.0).count();
        if rounds_left == 1 {
            return affordable;
        }
        // While nearly every block splits in two, the counts are easy to predict and many levels
        // remain, so ask for more levels at once.
        let doubling = expected[0] >= MIN_DOUBLING_BLOCKS
            && expected.get(1).is_some_and(|&next| next > DOUBLING_GROWTH * expected[0]);
        let minimum = expected.len().div_ceil(rounds_left as usize).max(if doubling {
            MIN_DOUBLING_DEPTH
        } else {
            MIN_DEPTH
        });
        let (mut sure, mut guessed) = (0.0, 0.0);
        let worth_it = expected.iter().zip(0..).take_while(|&(count, depth)| {
            sure += FINGERPRINT_BYTES * expected[0];
            guessed += FINGERPRINT_BYTES * (count - expected[0]);
            let level = self.level - depth;
            let too_deep = long.iter().filter(|gap| gap.floor >= level);
            let wasted: u64 =
                too_deep.map(|gap| FINGERPRINT_BYTES as u64 * (gap.len() >> level)).sum();
            depth == 0
                || (wasted as f64 <= MAX_WASTED_BYTES + count
                    && (usize::from(depth) < minimum
                        || guessed <= ROUND_BYTES + sure * MAX_GUESSED_SHARE))
        });
        worth_it.count().min(affordable)
    }

    /// The buckets to ask for at each level: enough for the `expected` unknowns, minus those that
    /// the pending tables hold.
    fn buckets(&self, expected: &[f64], rounds_left: u32) -> Vec<u32> {
        // Too few buckets cost another round but waste no bytes. In the last round there is no
        // other, so the margin is doubled. Without that, a minified bundle cost a seventh more in five
        // runs of eight.
        let caution = if rounds_left == 1 { 2.0 } else { 1.0 };
        let mut words = 0;
        let counts = expected.iter().zip(0..).map_while(|(&count, depth)| {
            let level = self.level - depth;
            // A block of n bytes is assumed to hold a second change with a chance of 2 / n. The
            // margin is one standard deviation of the added blocks, as a Poisson count, plus an
            // allowance for the forecast's error.
            let splitting = expected[0] * 2.0 / f64::from(1u32 << level.min(20));
            let margin = (count - expected[0] + splitting).sqrt()
                + count
                    * FORECAST_ERROR_PER_LEVEL
                    * f64::from(depth.min(MAX_FORECAST_ERROR_LEVELS));
            let margin = if depth == 0 { 0.0 } else { caution * margin };
            let wanted = likely_count((count + margin).round() as u32);
            let held = self.pending.iter().filter_map(|tables| tables.at(level));
            let held = held.map(|table| table.buckets() as u32).sum::<u32>();
            // The current level could not be solved with the buckets it holds, so always ask for
            // more.
            let minimum = if depth == 0 { 1 + wanted / STALL_DIVISOR } else { 0 };
            let lacking = wanted.saturating_sub(held).max(minimum);
            // A large system is slow to solve, so if it would save little, ask for one bucket per
            // item, which needs no solving.
            let items = ((self.blocks.len() as u64) << depth).min(u32::MAX.into()) as u32;
            let buckets = if lacking > LARGE_SYSTEM_BUCKETS && lacking > items / 4 * 3 {
                items
            } else {
                lacking
            };
            words += u64::from(buckets) * self.tree.item_width(level) as u64;
            (words <= MAX_WORDS).then_some(buckets)
        });
        counts.collect()
    }
}
