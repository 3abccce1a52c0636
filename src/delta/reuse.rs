//! More copies for nothing: what the sender can find without asking the receiver.

use std::collections::HashMap;
use std::io;

use crate::edit::{self, Match, Pages, ReadAt};

/// Shorter repeats are left to zstd.
const SHORTEST_REPEAT: u64 = 4096;
/// Samples of the copied text that are looked for, at most.
const MOST_ANCHORS: u64 = 1 << 15;
const ANCHOR_LEN: usize = 32;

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
    let (mut here, mut there, mut bytes) = (Pages::new(new), Pages::new(new), Vec::new());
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

    let mut found = Vec::new();
    for range in open {
        // Any repeat that is worth a copy has an anchor in each stretch of `spacing` bytes.
        let (mut at, mut done, mut hash) = (range.start, range.start, 0);
        while at < range.end {
            let chunk = here.from(at)?;
            let chunk = &chunk[..chunk.len().min((range.end - at) as usize)];
            let hit = chunk.iter().position(|&byte| {
                hash = roll(hash, byte);
                filter[(hash >> 44) as usize]
            });
            at += hit.map_or(chunk.len(), |hit| hit + 1) as u64;
            let Some(&(copy, end)) = hit.and_then(|_| anchors.get(&hash)) else { continue };
            let back = here.agree_before(at, &mut there, end, (at - done).min(end - copy.new))?;
            let on =
                here.agree_from(at, &mut there, end, (range.end - at).min(copy.new_end() - end))?;
            if back + on >= SHORTEST_REPEAT / 2 {
                found.push(Match {
                    old: copy.from(end - back).old,
                    new: at - back,
                    len: back + on,
                });
                done = at + on;
            }
            at += on;
        }
    }
    Ok(found)
}

/// A hash of the last [`ANCHOR_LEN`] bytes: older ones are shifted out. Hits are compared byte
/// by byte, so it needs no seed.
#[inline]
fn roll(hash: u64, byte: u8) -> u64 {
    (hash << (64 / ANCHOR_LEN))
        .wrapping_add((u64::from(byte) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}
