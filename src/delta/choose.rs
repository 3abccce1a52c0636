//! Edits, blocks or whole: turning what is known of old into ranges to copy.

use std::io;

use serde::{Deserialize, Serialize};

use super::reuse;
use crate::edit::{self, Edit, Match, ReadAt, Recovery};
use crate::sketch::one_sided::{Decoder, Sketch, rounds};

/// A shorter match costs more to name than to send, so edits this close go as one run.
const SHORTEST_COPY: u64 = 10;
/// The most edits that are looked for without `-k`, since time grows with their square.
const MOST_EDITS: u64 = 4096;
/// Rounds that cost nothing, because both versions are at hand.
const LOCAL_ROUNDS: u32 = 8;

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
    /// A sketch answered LARGE.
    pub large: bool,
    /// In the order of new, without overlap there.
    pub copies: Vec<Match>,
}

impl Delta {
    pub fn whole(large: bool) -> Self {
        Self { method: Method::Whole, large, copies: Vec::new() }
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
        let copies = in_order_of_new(copies);
        Self { method: Method::Edits { distance: edits.len() as u32 }, large: false, copies }
    }

    /// The smallest form that the decoder's knowledge allows.
    pub fn from_decoder(decoder: &Decoder, new: &dyn ReadAt) -> io::Result<Self> {
        // A false match is caught by the receiver's hash, and the next seed does better than whole.
        let matches = decoder.matches();
        match decoder.old(new) {
            Some(old) => Self::from_both(&old, new, matches),
            None => Self::from_blocks(matches.to_vec(), new),
        }
    }

    /// From a sender's memory of old. `None` if rounds with the receiver would do much better.
    pub fn from_memory(sketch: &Sketch, new: &dyn ReadAt) -> io::Result<Option<Self>> {
        if let Some(old) = sketch.whole_file() {
            let decoder = rounds::run_locally(&old, new, sketch.seed(), LOCAL_ROUNDS)?;
            return Self::from_both(&old, new, decoder.matches()).map(Some);
        }
        let decoder = sketch.decode(new).map_err(io::Error::other)?;
        if decoder.contradicted() {
            return Ok(None);
        }
        let delta = Self::from_decoder(&decoder, new)?;
        // Rounds cost a few hundred bytes, and can save no more than what is still unknown of old.
        let at_stake = delta.literal_len(new.size()).min(decoder.unknown_len());
        Ok((at_stake <= 1024).then_some(delta))
    }

    fn from_both(old: &dyn ReadAt, new: &dyn ReadAt, matches: &[Match]) -> io::Result<Self> {
        let mut copies = in_order_of_new(matches.to_vec());
        reuse::extend(&mut copies, old, new)?;
        // In order, the copies bound the distance. In periodic text they may be out of order
        // though it is small, so look as far as linear time allows.
        let bound = distance_bound(&copies, old.size(), new.size());
        let k = if bound <= MOST_EDITS { bound } else { (new.size().isqrt() / 8).min(MOST_EDITS) };
        let edits = match edit::align_with_matches(old, new, matches, k as u32)? {
            Recovery::Edits(edits) => Self::from_edits(&edits, new.size()),
            Recovery::Large => return Self::from_blocks(copies, new),
        };
        let cost = |copies: &[Match]| 8 * copies.len() as u64 + literal_len(copies, new.size());
        // In half bytes, roughly. Edits win a near tie, since they tell the user more.
        if cost(&edits.copies) <= cost(&copies) + cost(&copies) / 16 + 32 {
            return Ok(edits);
        }
        Self::from_blocks(copies, new)
    }

    fn from_blocks(matches: Vec<Match>, new: &dyn ReadAt) -> io::Result<Self> {
        let mut copies = in_order_of_new(matches);
        copies.extend(reuse::repeats(&copies, new)?);
        let copies = in_order_of_new(copies);
        let method = if copies.is_empty() { Method::Whole } else { Method::Blocks };
        Ok(Self { method, large: true, copies })
    }

    pub fn literal_len(&self, new_size: u64) -> u64 {
        literal_len(&self.copies, new_size)
    }

    /// Whether new is all of old and nothing else.
    pub fn is_identity(&self) -> bool {
        self.method == Method::Edits { distance: 0 }
    }
}

fn literal_len(copies: &[Match], new_size: u64) -> u64 {
    new_size.saturating_sub(copies.iter().map(|copy| copy.len).sum())
}

/// Sorts by new, trims overlaps, and drops what is then too short to be worth a copy.
fn in_order_of_new(mut matches: Vec<Match>) -> Vec<Match> {
    matches.sort_by_key(|known| (known.new, std::cmp::Reverse(known.len)));
    let mut done = 0;
    matches.retain_mut(|known| {
        *known = known.from(done);
        let keep = known.len >= SHORTEST_COPY;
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
