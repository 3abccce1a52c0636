//! Makes a section in whichever form is smallest for the guesses that it must serve.

use std::io;
use std::ops::Range;

use super::blob::Blob;
use super::pieces::{self, Selection};
use super::section::{MAX_RUNS, Section, seed_of};
use super::zstd_frame;
use crate::delta;
use crate::edit::{ReadAt, hash_prefix};
use crate::sketch::Seed;
use crate::sketch::one_sided::{Corrections, Needs};

/// Up to this k, a sketch for given copies always covers all others within k too. That costs 2 kB
/// for a megabyte, and no smaller form would save half of it.
const MAX_ALWAYS_COVERED_K: u32 = 32;
/// A new range of at least this length is carried. Its three or more leaves would cost more than
/// its bytes, even uncompressed.
const MIN_CARRIED_LEN: u64 = 48;
/// For each attempt: new ranges with fewer old bytes between them are carried as one. Correcting a
/// place costs about 40 bytes, as 128 bytes of compressed text do. Later attempts join more, since
/// the one before had too many places or met a false match.
const JOINED_GAPS: [u64; 4] = [128, 128, 4 << 10, 1 << 20];

/// A section, and whether it serves every guess within k edits or only those that were given.
pub struct Covering {
    pub section: Section,
    pub is_general: bool,
}

pub struct Encoder<'a> {
    bytes: &'a dyn ReadAt,
    hash: [u8; 32],
    seed: &'a Seed,
}

impl<'a> Encoder<'a> {
    pub fn new(bytes: &'a dyn ReadAt, seed: &'a Seed) -> io::Result<Self> {
        Ok(Self { bytes, hash: hash_prefix(bytes, bytes.size())?, seed })
    }

    /// Carries the whole string, so that any guess will do.
    pub fn whole(&self) -> io::Result<Section> {
        self.or_whole(None)
    }

    /// `section`, unless the whole string is no larger.
    fn or_whole(&self, section: Option<Section>) -> io::Result<Section> {
        let budget = section.as_ref().map_or(u64::MAX, Section::cost);
        let whole = zstd_frame::compress(self.bytes, budget)?.map(|frame| Section {
            hash: self.hash,
            runs: vec![0, self.bytes.size()],
            attempt: 0,
            corrections: None,
            frame,
        });
        Ok(whole.or(section).expect("without a section, the budget has no limit"))
    }

    /// For all `guesses`, which are within `k` edits if that is known. It also serves every other
    /// guess within k, if that is cheap or no guess is given.
    pub fn covering(&self, guesses: &[&dyn ReadAt], k: Option<u32>) -> io::Result<Covering> {
        let general = k.map(|k| self.within(guesses, k)).transpose()?;
        let is_settled = guesses.is_empty() || k.is_some_and(|k| k <= MAX_ALWAYS_COVERED_K);
        let fitted = match general {
            Some(section) if is_settled => return Ok(Covering { section, is_general: true }),
            _ => self.fitted(guesses, 0)?,
        };
        // Covering unknown copies too is worth half as many bytes again. A chosen value.
        Ok(match general.filter(|general| 2 * general.cost() <= 3 * fitted.cost()) {
            Some(section) => Covering { section, is_general: true },
            None => Covering { section: fitted, is_general: false },
        })
    }

    /// For every guess within `k` edits. It is tried on `guesses`.
    fn within(&self, guesses: &[&dyn ReadAt], k: u32) -> io::Result<Section> {
        let (attempt, runs) = (0, vec![self.bytes.size()]);
        let seed = seed_of(self.seed, attempt);
        let corrections = match Corrections::within(self.bytes, &seed, k)? {
            Some(made) if corrects_all(&made, &seed, self.bytes, guesses)? => Some(made),
            _ => return self.fitted(guesses, k),
        };
        let (hash, frame) = (self.hash, Blob::default());
        self.or_whole(Some(Section { hash, runs, attempt, corrections, frame }))
    }

    /// For `guesses`, and for any guess that has at most `leaves` wrong leaves of 16 bytes.
    pub fn fitted(&self, guesses: &[&dyn ReadAt], leaves: u32) -> io::Result<Section> {
        let mut new = Vec::new();
        for &guess in guesses {
            new.extend(delta::new_ranges(guess, self.bytes, self.seed)?);
        }
        new.sort_by_key(|range| range.start);
        for (gap, attempt) in JOINED_GAPS.into_iter().zip(0..) {
            let carried = carried_ranges(&new, gap);
            if let Some(section) = self.carrying(&carried, guesses, leaves, attempt)? {
                // Compressing a mostly carried string once more would take long, and gain little.
                let carried_len: u64 = carried.iter().map(pieces::len).sum();
                let is_slow = carried_len > 1 << 20 && carried_len > self.bytes.size() / 2;
                return if is_slow { Ok(section) } else { self.or_whole(Some(section)) };
            }
        }
        self.whole()
    }

    /// Carries those ranges, and corrects the rest. `None` if that fails for one of `guesses`.
    fn carrying(
        &self,
        carried: &[Range<u64>],
        guesses: &[&dyn ReadAt],
        leaves: u32,
        attempt: u8,
    ) -> io::Result<Option<Section>> {
        if 2 * carried.len() >= MAX_RUNS {
            return Ok(None);
        }
        let borders = carried.iter().flat_map(|range| [range.start, range.end]);
        let borders = Vec::from_iter([0].into_iter().chain(borders).chain([self.bytes.size()]));
        let runs = || borders.array_windows().map(|&[start, end]| start..end);
        let rest = Selection::new(self.bytes, &Vec::from_iter(runs().step_by(2)));
        let seed = seed_of(self.seed, attempt);
        let mut corrections = None;
        if rest.size() > 0 {
            let Some(needs) = Needs::of(&rest, guesses, &seed)? else { return Ok(None) };
            corrections = match Corrections::fitted(&rest, &seed, &needs, leaves)? {
                Some(made) if corrects_all(&made, &seed, &rest, guesses)? => Some(made),
                _ => return Ok(None),
            };
        }
        let frame = zstd_frame::compress(&Selection::new(self.bytes, carried), u64::MAX)?;
        let runs = runs().map(|run| pieces::len(&run)).collect();
        Ok(frame.map(|frame| Section { hash: self.hash, runs, attempt, corrections, frame }))
    }
}

/// Joins the sorted `new` ranges across gaps shorter than `gap`, and drops those that stay short.
fn carried_ranges(new: &[Range<u64>], gap: u64) -> Vec<Range<u64>> {
    let mut joined = new.to_vec();
    joined.dedup_by(|next, last| {
        let is_near = next.start < last.end + gap;
        last.end = if is_near { last.end.max(next.end) } else { last.end };
        is_near
    });
    joined.retain(|range| pieces::len(range) >= MIN_CARRIED_LEN);
    joined
}

/// Does what each receiver will do, and compares the result with `bytes`.
fn corrects_all(
    corrections: &Corrections,
    seed: &Seed,
    bytes: &dyn ReadAt,
    guesses: &[&dyn ReadAt],
) -> io::Result<bool> {
    if guesses.is_empty() {
        return Ok(true);
    }
    let (size, hash) = (bytes.size(), hash_prefix(bytes, bytes.size())?);
    for &guess in guesses {
        match corrections.apply(seed, size, guess)? {
            Some(corrected) if hash_prefix(&corrected, size)? == hash => {}
            _ => return Ok(false),
        }
    }
    Ok(true)
}
