//! Finds more ranges to copy, using only what the sender already has.

use std::collections::HashMap;
use std::io;
use std::ops::Range;

use rayon::prelude::*;

use crate::edit::{self, Match, Pages, ReadAt};

/// Shorter repeats are left to zstd. A tuned value: a lower one needs more anchors.
const MIN_REPEAT_LEN: u64 = 4096;
/// An anchor is a sample of the copied bytes that is searched for in the rest of new. This tuned
/// limit bounds their memory. At the limit, one filter entry in 32 is set.
const MAX_ANCHORS: u64 = 1 << 15;
/// The bytes in an anchor. It must divide 64: see [`roll`].
const ANCHOR_LEN: usize = 32;
/// The bytes that one thread searches at a time, a tuned value. A repeat that spans two jobs is
/// found in both, and joined later.
const JOB_BYTES: u64 = 4 << 20;
/// The fewest anchors that one thread reads. Chosen: a few hundred microseconds of work.
const ANCHORS_PER_JOB: usize = 1024;
/// The top bits of a hash that index the anchors' filter, which then takes 1 MiB.
const FILTER_BITS: u32 = 20;

/// Extends each of `copies` in both directions while the versions agree. They must be sorted by
/// their offset in new.
pub fn extend(copies: &mut [Match], old: &dyn ReadAt, new: &dyn ReadAt) -> io::Result<()> {
    let [mut old, mut new]: [Pages; 2] = [old, new].map(Pages::new);
    let mut done = 0;
    for at in 0..copies.len() {
        let limit = copies.get(at + 1).map_or(new.source.size(), |next| next.new);
        let copy = &mut copies[at];
        let back = old.common_suffix_len(copy.old, &mut new, copy.new, copy.new - done)?;
        let on = old.common_prefix_len(
            copy.old_end(),
            &mut new,
            copy.new_end(),
            limit - copy.new_end(),
        )?;
        *copy = Match { old: copy.old - back, new: copy.new - back, len: copy.len + back + on };
        done = copy.new_end();
    }
    Ok(())
}

/// Finds long ranges of new that no copy covers, but that repeat bytes which a copy does cover.
///
/// The decoder finds each block of old only once, so without this a duplicated region would be sent
/// again.
pub fn repeats(copies: &[Match], new: &dyn ReadAt) -> io::Result<Vec<Match>> {
    let mut open = edit::uncovered(copies.iter().copied(), new.size());
    open.retain(|range| range.end - range.start >= MIN_REPEAT_LEN);
    let sources = || copies.iter().filter(|copy| copy.len >= MIN_REPEAT_LEN);
    let copied: u64 = sources().map(|copy| copy.len).sum();
    if open.is_empty() || copied == 0 {
        return Ok(Vec::new());
    }
    let spacing = (copied / MAX_ANCHORS).max(MIN_REPEAT_LEN / 2);
    let places = Vec::from_iter(sources().flat_map(|copy| {
        let ends = (copy.new + ANCHOR_LEN as u64..copy.new_end()).step_by(spacing as usize);
        ends.map(move |end| (copy, end))
    }));
    let hashes = places.par_iter().with_min_len(ANCHORS_PER_JOB).map(|&(_, end)| {
        let mut bytes = [0; ANCHOR_LEN];
        new.read_at(end - ANCHOR_LEN as u64, &mut bytes)?;
        Ok(bytes.into_iter().fold(0, roll))
    });
    let hashes: Vec<u64> = hashes.collect::<io::Result<_>>()?;
    let mut anchors = HashMap::with_capacity(places.len());
    let mut filter = vec![false; 1 << FILTER_BITS];
    for (hash, place) in hashes.into_iter().zip(places) {
        filter[(hash >> (64 - FILTER_BITS)) as usize] = true;
        anchors.entry(hash).or_insert(place);
    }

    let anchors = Anchors { ends: anchors, filter };
    let jobs = open.into_iter().flat_map(|range| {
        range.clone().step_by(JOB_BYTES as usize).map(move |at| at..range.end.min(at + JOB_BYTES))
    });
    let found = Vec::from_iter(jobs).into_par_iter().map_init(
        || (Pages::new(new), Pages::new(new)),
        |(here, there), range| anchors.find(range, here, there),
    );
    Ok(found.collect::<io::Result<Vec<_>>>()?.concat())
}

/// Samples of the copied text, by their hashes.
struct Anchors<'a> {
    /// For each anchor, the copy that contains it and the offset in new at which it ends.
    ends: HashMap<u64, (&'a Match, u64)>,
    /// Whether any anchor's hash has these top bits. It saves most lookups in `ends`.
    filter: Vec<bool>,
}

impl Anchors<'_> {
    /// The repeats within `range`. A repeat that is long enough to contain an anchor is found.
    fn find<'p>(
        &self,
        range: Range<u64>,
        here: &mut Pages<'p>,
        there: &mut Pages<'p>,
    ) -> io::Result<Vec<Match>> {
        let (mut at, mut done, mut hash, mut found) = (range.start, range.start, 0, Vec::new());
        while at < range.end {
            let chunk = here.from(at)?;
            let chunk = &chunk[..chunk.len().min((range.end - at) as usize)];
            let hit = chunk.iter().position(|&byte| {
                hash = roll(hash, byte);
                self.filter[(hash >> (64 - FILTER_BITS)) as usize]
            });
            at += hit.map_or(chunk.len(), |hit| hit + 1) as u64;
            let Some(&(copy, end)) = hit.and_then(|_| self.ends.get(&hash)) else { continue };
            let back = here.common_suffix_len(at, there, end, (at - done).min(end - copy.new))?;
            let on =
                here.common_prefix_len(at, there, end, (range.end - at).min(copy.new_end() - end))?;
            if back + on >= MIN_REPEAT_LEN / 2 {
                let old = copy.from(end - back).old;
                found.push(Match { old, new: at - back, len: back + on });
                done = at + on;
            }
            at += on;
        }
        Ok(found)
    }
}

/// Rolls a hash of the last [`ANCHOR_LEN`] bytes: older bytes are shifted out. It needs no seed,
/// because each hit is then compared byte by byte. The multiplier is 2⁶⁴ divided by the golden
/// ratio.
#[inline]
fn roll(hash: u64, byte: u8) -> u64 {
    (hash << (64 / ANCHOR_LEN))
        .wrapping_add((u64::from(byte) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}
