//! More copies for nothing: what the sender can find without asking the receiver.

use std::collections::HashMap;
use std::io;
use std::ops::Range;

use rayon::prelude::*;

use crate::edit::{self, Match, Pages, ReadAt};

/// Shorter repeats are left to zstd.
const SHORTEST_REPEAT: u64 = 4096;
/// Samples of the copied text that are looked for, at most.
const MOST_ANCHORS: u64 = 1 << 15;
const ANCHOR_LEN: usize = 32;
/// A thread's share of a long stretch. A repeat across two is found in both, and joined again.
const JOB_BYTES: u64 = 4 << 20;

/// Grows each of `copies`, which are in the order of new, as far as the two versions agree.
pub fn extend(copies: &mut [Match], old: &dyn ReadAt, new: &dyn ReadAt) -> io::Result<()> {
    let (mut old, mut new) = (Pages::new(old), Pages::new(new));
    let mut done = 0;
    for at in 0..copies.len() {
        let limit = copies.get(at + 1).map_or(new.source.size(), |next| next.new);
        let copy = &mut copies[at];
        let back = old.agree_before(copy.old, &mut new, copy.new, copy.new - done)?;
        let on =
            old.agree_from(copy.old_end(), &mut new, copy.new_end(), limit - copy.new_end())?;
        *copy = Match { old: copy.old - back, new: copy.new - back, len: copy.len + back + on };
        done = copy.new_end();
    }
    Ok(())
}

/// Long stretches of new that no copy covers, but that repeat what some copy does cover.
///
/// The decoder finds each block of old once, so a duplicated region would be sent again.
pub fn repeats(copies: &[Match], new: &dyn ReadAt) -> io::Result<Vec<Match>> {
    let mut open = edit::uncovered(copies.iter().copied(), new.size());
    open.retain(|range| range.end - range.start >= SHORTEST_REPEAT);
    let sources = || copies.iter().filter(|copy| copy.len >= SHORTEST_REPEAT);
    let copied: u64 = sources().map(|copy| copy.len).sum();
    if open.is_empty() || copied == 0 {
        return Ok(Vec::new());
    }
    let spacing = (copied / MOST_ANCHORS).max(SHORTEST_REPEAT / 2);
    let (mut there, mut bytes) = (Pages::new(new), Vec::new());
    let mut anchors = HashMap::new();
    let mut filter = vec![false; 1 << 20];
    for copy in sources() {
        for end in (copy.new + ANCHOR_LEN as u64..copy.new_end()).step_by(spacing as usize) {
            there.copy(end - ANCHOR_LEN as u64, ANCHOR_LEN, &mut bytes)?;
            let hash = bytes.iter().fold(0, |hash, &byte| roll(hash, byte));
            filter[(hash >> 44) as usize] = true;
            anchors.entry(hash).or_insert((copy, end));
        }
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
    /// The copy that each lies in, and where in new it ends.
    ends: HashMap<u64, (&'a Match, u64)>,
    /// By the top bits of a hash.
    filter: Vec<bool>,
}

impl Anchors<'_> {
    /// The repeats within `range`. Any that is worth a copy holds an anchor.
    fn find(
        &self,
        range: Range<u64>,
        here: &mut Pages,
        there: &mut Pages,
    ) -> io::Result<Vec<Match>> {
        let (mut at, mut done, mut hash, mut found) = (range.start, range.start, 0, Vec::new());
        while at < range.end {
            let chunk = here.from(at)?;
            let chunk = &chunk[..chunk.len().min((range.end - at) as usize)];
            let hit = chunk.iter().position(|&byte| {
                hash = roll(hash, byte);
                self.filter[(hash >> 44) as usize]
            });
            at += hit.map_or(chunk.len(), |hit| hit + 1) as u64;
            let Some(&(copy, end)) = hit.and_then(|_| self.ends.get(&hash)) else { continue };
            let back = here.agree_before(at, there, end, (at - done).min(end - copy.new))?;
            let on = here.agree_from(at, there, end, (range.end - at).min(copy.new_end() - end))?;
            if back + on >= SHORTEST_REPEAT / 2 {
                let old = copy.from(end - back).old;
                found.push(Match { old, new: at - back, len: back + on });
                done = at + on;
            }
            at += on;
        }
        Ok(found)
    }
}

/// A hash of the last [`ANCHOR_LEN`] bytes: older ones are shifted out. Hits are compared byte
/// by byte, so it needs no seed.
#[inline]
fn roll(hash: u64, byte: u8) -> u64 {
    (hash << (64 / ANCHOR_LEN))
        .wrapping_add((u64::from(byte) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}
