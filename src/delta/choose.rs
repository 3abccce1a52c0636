//! Chooses how to send a file (as edits, as matched blocks, or whole) and lists the ranges of old
//! to copy.

use std::io;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::reuse;
use crate::edit::{self, Edit, Match, ReadAt, Recovery};
use crate::sketch::Seed;
use crate::sketch::one_sided::{Decoder, rounds};

/// A shorter copy costs more to encode than its bytes cost to send, so edits that are closer than
/// this go as one run of literals. A tuned value.
const MIN_COPY_LEN: u64 = 10;
/// The maximum of edits to search for without `-k`. A tuned value: the time of the alignment grows
/// with the square of this number.
const MAX_EDITS: u64 = 4096;
/// The rounds to run when both versions are in memory. They cost no round trips, so this is a
/// generous, chosen limit.
pub(super) const LOCAL_ROUNDS: u32 = 8;
/// Exact edits are dense if they leave this many copies, of fewer bytes than this on average. Tuned
/// values: sparser ones cost the same as corrections, and are found sooner.
const MIN_DENSE_COPIES: u64 = 32;
const MAX_DENSE_SPACING: u64 = 4096;

/// How a file was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Method {
    Edits { distance: u32 },
    Blocks,
    Whole,
}

/// How to build new: copy these ranges of old, and fill the rest with new bytes.
#[derive(Clone, Debug)]
pub struct Delta {
    pub method: Method,
    /// A sketch answered LARGE: the versions differ by more edits than were searched for.
    pub large: bool,
    /// Sorted by their offset in new, where they do not overlap.
    pub copies: Vec<Match>,
    /// How many of the copied bytes differ from new. If any do, the sender needs old to correct them.
    pub corrections: u64,
}

impl Delta {
    pub fn whole(large: bool) -> Self {
        Self { method: Method::Whole, large, copies: Vec::new(), corrections: 0 }
    }

    /// For an old file of `size` bytes that equals the new one.
    pub(crate) fn identity(size: u64) -> Self {
        Self::from_edits(&[], size)
    }

    pub fn from_recovery(recovery: &Recovery, new_size: u64) -> Self {
        match recovery {
            Recovery::Edits(edits) => Self::from_edits(edits, new_size),
            Recovery::Large => Self::whole(true),
        }
    }

    fn from_edits(edits: &[Edit], new_size: u64) -> Self {
        let (mut copies, mut old, mut new) = (Vec::new(), 0, 0);
        for edit in edits {
            let (x, y) = edit.position();
            copies.push(Match { old, new, len: y.saturating_sub(new) });
            old = x + u64::from(edit.removed().is_some());
            new = y + u64::from(edit.added().is_some());
        }
        copies.push(Match { old, new, len: new_size.saturating_sub(new) });
        let copies = normalise_copies(copies);
        let method = Method::Edits { distance: edits.len() as u32 };
        Self { method, large: false, copies, corrections: 0 }
    }

    /// The smallest delta that can be made from what the decoder knows of old.
    pub fn from_decoder(decoder: &Decoder, new: &dyn ReadAt) -> io::Result<Self> {
        // Use the matches even if one is known to be false. The receiver's hash check catches it,
        // and a retry with another seed costs less than sending the whole file.
        let matches = decoder.matches();
        match decoder.old(new) {
            Some(old) => Self::from_both(&old, new, matches),
            None => Self::from_blocks(matches.to_vec(), new),
        }
    }

    pub(super) fn from_both(
        old: &dyn ReadAt,
        new: &dyn ReadAt,
        matches: &[Match],
    ) -> io::Result<Self> {
        let mut copies = normalise_copies(matches.to_vec());
        reuse::extend(&mut copies, old, new)?;
        // Copies that are in the same order in both versions give an upper bound on the distance.
        // In periodic text they may be out of order although the distance is small. So if the bound
        // is too high, try k = √n / 8, for which the O(k²) alignment is still linear in n.
        let bound = distance_bound(&copies, old.size(), new.size());
        let k = if bound <= MAX_EDITS { bound } else { (new.size().isqrt() / 8).min(MAX_EDITS) };
        let edits = match edit::align_with_matches(old, new, matches, k as u32)? {
            Recovery::Edits(edits) => Self::from_edits(&edits, new.size()),
            Recovery::Large => return Self::from_blocks(copies, new),
        };
        let cost = |copies: &[Match]| 8 * copies.len() as u64 + literal_len(copies, new.size());
        // The cost is roughly in half bytes: 4 bytes for a copy, and half a byte for a compressed
        // literal. Edits win a near tie (a sixteenth plus 16 bytes), since they tell the user more.
        // All of these numbers are tuned.
        if cost(&edits.copies) <= cost(&copies) + cost(&copies) / 16 + 32 {
            return Ok(edits);
        }
        Self::from_blocks(copies, new)
    }

    pub(super) fn from_blocks(matches: Vec<Match>, new: &dyn ReadAt) -> io::Result<Self> {
        let mut copies = normalise_copies(matches);
        copies.extend(reuse::repeats(&copies, new)?);
        let copies = normalise_copies(copies);
        let method = if copies.is_empty() { Method::Whole } else { Method::Blocks };
        Ok(Self { method, large: true, copies, corrections: 0 })
    }

    /// Whether the changes are so many and so close that [`super::diff`] may do much better.
    pub fn is_dense(&self, new_size: u64) -> bool {
        let copies = self.copies.len() as u64;
        copies >= MIN_DENSE_COPIES
            && (self.method == Method::Blocks || new_size / copies < MAX_DENSE_SPACING)
    }

    /// A rough estimate of the bytes on the wire: four for a copy, and half a byte for each new or
    /// corrected one.
    pub fn cost(&self, new_size: u64) -> u64 {
        4 * self.copies.len() as u64 + (self.literal_len(new_size) + self.corrections) / 2
    }

    pub fn literal_len(&self, new_size: u64) -> u64 {
        literal_len(&self.copies, new_size)
    }

    /// Whether new is all of old and nothing else.
    pub fn is_identity(&self) -> bool {
        self.method == Method::Edits { distance: 0 }
    }
}

/// The ranges of `new` that a search does not find in `old`, in order.
pub(crate) fn new_ranges(
    old: &dyn ReadAt,
    new: &dyn ReadAt,
    seed: &Seed,
) -> io::Result<Vec<Range<u64>>> {
    let decoder = rounds::run_locally(old, new, seed, LOCAL_ROUNDS)?;
    let mut copies = normalise_copies(decoder.matches().to_vec());
    reuse::extend(&mut copies, old, new)?;
    Ok(edit::uncovered(copies.into_iter(), new.size()))
}

pub(super) fn literal_len(copies: &[Match], new_size: u64) -> u64 {
    new_size.saturating_sub(copies.iter().map(|copy| copy.len).sum())
}

/// Sorts the matches by their offset in new, trims overlaps, and drops those that are then too
/// short to be worth a copy.
pub(super) fn normalise_copies(mut matches: Vec<Match>) -> Vec<Match> {
    matches.sort_by_key(|known| (known.new, std::cmp::Reverse(known.len)));
    let mut done = 0;
    matches.retain_mut(|known| {
        *known = known.from(done);
        let keep = known.len >= MIN_COPY_LEN;
        done = if keep { known.new_end() } else { done };
        keep
    });
    Match::coalesce(&mut matches);
    matches
}

fn distance_bound(copies: &[Match], old_size: u64, new_size: u64) -> u64 {
    let (mut bound, mut old, mut new) = (0, 0, 0);
    for copy in copies.iter().chain([&Match { old: old_size, new: new_size, len: 0 }]) {
        let ahead = copy.from(copy.new + u64::saturating_sub(old, copy.old));
        if ahead.old >= old {
            bound += (ahead.old - old).max(ahead.new - new);
            (old, new) = (ahead.old_end(), ahead.new_end());
        }
    }
    bound + (old_size - old).max(new_size - new)
}
