//! Finds one level's blocks in new: first at their neighbours' shifts, then near those, then
//! anywhere. A shift is a block's offset in new minus its offset in old.

use std::io;
use std::ops::Range;

use super::hunt::{Quarry, hunt};
use super::probe::{Prefixes, Probe};
use super::tree::{Block, Tree};
use crate::edit::{Match, ReadAt, uncovered};

/// The comparisons of narrow fingerprints per level that are trusted without a second check. Each
/// is wrong once in 2³², so a level meets a false match at most once in 2¹⁶. A hit that took more
/// comparisons counts only if an adjacent block matches too.
pub const TRUSTED_COMPARISONS: u64 = 1 << 16;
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
pub enum Reach {
    /// At most this many bytes, which is enough if the edit distance is at most that.
    Within(u32),
    Anywhere,
}

pub struct Search<'a> {
    pub tree: &'a Tree,
    pub level: u8,
    pub blocks: &'a [Block],
    /// Sorted by their offset in old.
    pub matches: &'a [Match],
    pub new: &'a dyn ReadAt,
    pub prefixes: Option<&'a Prefixes>,
}

/// The unmatched blocks between two consecutive matches, and the shifts of those matches.
struct Gap {
    blocks: Range<usize>,
    shifts: [i64; 2],
}

struct Progress<'a> {
    probe: Probe<'a>,
    shifts: Vec<Option<i64>>,
    /// For each block, the last two shifts that were tried.
    tried: Vec<[Option<i64>; 2]>,
}

impl<'a> Search<'a> {
    /// For each block, the shift at which it was found in new, if it was.
    pub fn run(&self, reach: Reach) -> io::Result<Vec<Option<i64>>> {
        let mut progress = Progress {
            probe: Probe::new(&self.tree.prints, self.new, self.prefixes),
            shifts: vec![None; self.blocks.len()],
            tried: vec![[None; 2]; self.blocks.len()],
        };
        let gaps = self.gaps();
        self.follow_neighbours(&mut progress, &gaps, None)?;
        if let Reach::Within(_) = reach {
            self.follow_neighbours(&mut progress, &gaps, Some(reach))?;
            return Ok(progress.shifts);
        }
        let len = 1 << self.level;
        let mut stretches = self.open_stretches(&progress);
        let affordable = match len {
            FINE_BLOCK => u64::MAX,
            ..FINE_BLOCK => 8 * CHEAP_ROLL,
            _ => CHEAP_ROLL,
        };
        if stretches.iter().map(|starts| starts.end - starts.start).sum::<u64>() > affordable {
            self.follow_neighbours(&mut progress, &gaps, Some(reach))?;
            stretches = stripes(&self.open_stretches(&progress), len, self.new.size());
        }
        self.roll_for_all(&mut progress, &gaps, &stretches)?;
        self.follow_neighbours(&mut progress, &gaps, None)?;
        Ok(progress.shifts)
    }

    fn span(&self, block: usize) -> Range<u64> {
        self.tree.span(self.level, self.blocks[block].index)
    }

    fn gaps(&self) -> Vec<Gap> {
        let mut gaps: Vec<Gap> = Vec::new();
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
                    gaps.push(Gap { blocks: block..block + 1, shifts: [left, right] });
                }
            }
        }
        gaps
    }

    fn stands_at(&self, probe: &mut Probe, block: usize, shift: i64) -> io::Result<bool> {
        let span = self.span(block);
        match (span.start.checked_add_signed(shift), span.end.checked_add_signed(shift)) {
            (Some(start), Some(end)) if end <= self.new.size() => {
                Ok(probe.print(start..end)? == self.blocks[block].print)
            }
            _ => Ok(false),
        }
    }

    fn try_shift(&self, progress: &mut Progress, block: usize, shift: i64) -> io::Result<()> {
        if progress.shifts[block].is_none() && !progress.tried[block].contains(&Some(shift)) {
            if self.stands_at(&mut progress.probe, block, shift)? {
                progress.shifts[block] = Some(shift);
            }
            progress.tried[block] = [Some(shift), progress.tried[block][0]];
        }
        Ok(())
    }

    /// Tries each known shift on the following blocks of its group, and then on the preceding ones.
    /// With `roll`, a block that is not at its predecessor's shift is also searched for nearby.
    fn follow_neighbours(
        &self,
        progress: &mut Progress,
        gaps: &[Gap],
        roll: Option<Reach>,
    ) -> io::Result<()> {
        for gap in gaps {
            let [mut shift, from_right] = gap.shifts;
            for block in gap.blocks.clone() {
                self.try_shift(progress, block, shift)?;
                if let (None, Some(reach)) = (progress.shifts[block], roll) {
                    self.roll_near(progress, block, shift, reach)?;
                }
                shift = progress.shifts[block].unwrap_or(shift);
            }
            shift = from_right;
            for block in gap.blocks.clone().rev() {
                self.try_shift(progress, block, shift)?;
                shift = progress.shifts[block].unwrap_or(shift);
            }
        }
        Ok(())
    }

    fn roll_near(
        &self,
        progress: &mut Progress,
        block: usize,
        expected: i64,
        reach: Reach,
    ) -> io::Result<()> {
        let span = self.span(block);
        let (start, len) = (span.start as i64, span.end - span.start);
        let (centre, radius) = match reach {
            Reach::Within(k) => (start, i64::from(k)),
            Reach::Anywhere => (start + expected, NEAR_RADIUS.min(len / 32) as i64),
        };
        let last = (centre + radius).min(self.new.size() as i64 - len as i64);
        let starts = (centre - radius).max(0) as u64..(last + 1).max(0) as u64;
        let (lane, mut sightings) = (self.blocks[block].print[0], Vec::new());
        let sight = |at, _| sightings.push(at as i64 - start);
        progress.probe.roll(starts, len, |print| print == lane, sight)?;
        sightings.sort_by_key(|shift| shift.abs_diff(expected));
        for shift in sightings {
            let detour = if reach == Reach::Anywhere { shift.abs_diff(expected) } else { 0 };
            self.confirm(progress, block, shift, detour)?;
        }
        Ok(())
    }

    /// Accepts a hit that is `detour` bytes from where the block was expected, unless it could be a
    /// chance collision.
    fn confirm(
        &self,
        progress: &mut Progress,
        block: usize,
        shift: i64,
        detour: u64,
    ) -> io::Result<()> {
        if progress.shifts[block].is_some() {
            return Ok(());
        }
        let probe = &mut progress.probe;
        let mut trusted = match self.tree.prints.lanes() {
            1 => detour <= TRUSTED_COMPARISONS / self.blocks.len() as u64,
            _ if self.stands_at(probe, block, shift)? => true,
            _ => return Ok(()),
        };
        let own = self.blocks[block];
        for other in [block.wrapping_sub(1), block + 1] {
            // A neighbour that is all zeros or equals this block would match almost anywhere, so it
            // confirms nothing.
            let witness = self.blocks.get(other).is_some_and(|other| {
                other.index.abs_diff(own.index) == 1 && ![[0; 2], own.print].contains(&other.print)
            });
            trusted = trusted || (witness && self.stands_at(probe, other, shift)?);
        }
        progress.shifts[block] = trusted.then_some(shift);
        Ok(())
    }

    /// The starts of all windows that lie in unmatched parts of new.
    fn open_stretches(&self, progress: &Progress) -> Vec<Range<u64>> {
        let found = progress.shifts.iter().enumerate().filter_map(|(block, shift)| {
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
        progress: &mut Progress,
        gaps: &[Gap],
        stretches: &[Range<u64>],
    ) -> io::Result<()> {
        let len = 1 << self.level;
        let (mut quarries, mut expected) = (Vec::new(), vec![0; self.blocks.len()]);
        for gap in gaps {
            let mut shift = gap.shifts[0];
            for id in gap.blocks.clone() {
                let span = self.span(id);
                shift = progress.shifts[id].unwrap_or(shift);
                expected[id] = span.start as i64 + shift;
                if progress.shifts[id].is_none() && span.end - span.start == len {
                    quarries.push(Quarry {
                        lane: self.blocks[id].print[0],
                        expected: expected[id],
                        id,
                    });
                }
            }
        }
        if quarries.is_empty() || stretches.is_empty() {
            return Ok(());
        }
        let windows: u64 = stretches.iter().map(|starts| starts.end - starts.start).sum();
        let prints = &self.tree.prints;
        for (block, start) in hunt(prints, self.new, self.prefixes, quarries, stretches, len)? {
            let detour = expected[block].abs_diff(start as i64).min(windows);
            self.confirm(progress, block, start as i64 - self.span(block).start as i64, detour)?;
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
