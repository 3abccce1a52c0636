//! Aligns two versions that are both at hand, in long copies that need not be exact.
//!
//! The idea is Percival's (*Naive Differences of Executable Code*, 2003): stay with one shift while it
//! explains most bytes, and change it only for an exact match that is clearly better. Matches are
//! found here through hash chains and not a suffix array, which takes a tenth of the time.

use std::io;

use super::compress;
use crate::edit::{self, Match};

/// The bytes that are hashed to find a match. Shorter matches never pay for a copy.
const KEY_LEN: usize = 8;
/// The most places of old in the index, which then takes 16 MiB. A larger file has only every
/// second place indexed, or every third, and so on. Chosen.
const MAX_INDEXED: usize = 2 << 20;
/// The most places with one hash that are compared. A tuned value: more find better matches in
/// repetitive data, but take longer.
const MAX_CANDIDATES: usize = 24;
/// For this many bytes after a match has ended, every shift within as many is tried. A tuned value: in
/// repetitive text, the index would not show the right place after a small insertion or deletion.
const NEARBY: usize = 16;
/// A match is measured up to this length. The copy goes on beyond it anyway.
const MAX_MEASURED: usize = 4096;
/// After 2 to this many bytes without a match, the search skips bytes at a growing rate, as LZ4 does.
const SKIP_SHIFT: u32 = 9;
/// A change of shift must explain this many more bytes. Percival's value.
const MIN_GAIN: usize = 8;
/// What a copy costs in a bundle's header, in bytes. Measured on rebuilt programs.
const COPY_COST: f64 = 4.0;
/// The bytes of new on which its compression is tried. Chosen: they take a millisecond.
const SAMPLE_BYTES: usize = 256 << 10;

struct Index<'a> {
    old: &'a [u8],
    stride: usize,
    /// For each hash the last place with it, and for each place the one before. Zero is none.
    heads: Vec<u32>,
    earlier: Vec<u32>,
}

pub fn common_prefix_len(a: &[u8], b: &[u8]) -> usize {
    let (words_a, words_b) = (a.as_chunks::<8>().0, b.as_chunks::<8>().0);
    let whole = 8 * words_a.iter().zip(words_b).take_while(|(a, b)| a == b).count();
    whole + a[whole..].iter().zip(&b[whole..]).take_while(|(a, b)| a == b).count()
}

impl<'a> Index<'a> {
    fn new(old: &'a [u8]) -> Self {
        let stride = old.len().div_ceil(MAX_INDEXED).max(1);
        let places = old.len().saturating_sub(KEY_LEN - 1).div_ceil(stride);
        let heads = vec![0; places.next_power_of_two().max(2)];
        let mut index = Self { old, stride, heads, earlier: Vec::with_capacity(places) };
        for place in 0..places {
            let slot = index.slot(&old[place * stride..]);
            index.earlier.push(std::mem::replace(&mut index.heads[slot], place as u32 + 1));
        }
        index
    }

    /// The multiplier is 2⁶⁴ divided by the golden ratio.
    fn slot(&self, bytes: &[u8]) -> usize {
        let key = bytes.first_chunk::<KEY_LEN>().map_or(0, |&key| u64::from_le_bytes(key));
        (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - self.heads.len().ilog2())) as usize
    }

    /// The start and length of the longest match for the start of `wanted`. Among equals, the one
    /// nearest to `expected` wins. Every place within `reach` of that is tried too.
    fn longest(&self, wanted: &[u8], expected: usize, reach: usize) -> (usize, usize) {
        let wanted = &wanted[..wanted.len().min(MAX_MEASURED)];
        let first = self.heads[self.slot(wanted)].checked_sub(1);
        let places = std::iter::successors(first, |&at| self.earlier[at as usize].checked_sub(1));
        let starts = places.take(MAX_CANDIDATES).map(|place| place as usize * self.stride);
        let nearby = expected.saturating_sub(reach)..(expected + reach).min(self.old.len());
        let nearby =
            nearby.filter(|&start| self.old[start..].first_chunk::<2>() == wanted.first_chunk());
        let matches = starts
            .chain(nearby)
            .map(|start| (start, common_prefix_len(&self.old[start..], wanted)));
        let rank = |&(start, len): &(usize, usize)| (len, !start.abs_diff(expected));
        matches.max_by_key(rank).unwrap_or_default()
    }
}

/// How far to extend a copy over `pairs` of bytes: to where equal bytes lead most over others.
fn extension<'a>(pairs: impl Iterator<Item = (&'a u8, &'a u8)>) -> usize {
    let (mut lead, mut best) = (0i64, (0, 0));
    for (at, (old, new)) in pairs.enumerate() {
        lead += if old == new { 1 } else { -1 };
        best = if lead > best.0 { (lead, at + 1) } else { best };
    }
    best.1
}

/// The copies that build most of `new`, in order. The shift changes only where that gains more than
/// `min_gain` equal bytes.
fn align(index: &Index, new: &[u8], min_gain: usize) -> Vec<Match> {
    let old = index.old;
    let (mut copies, mut at, mut last_equal) = (Vec::new(), 0, 0);
    // Where the present copy starts in each version.
    let (mut from, mut to) = (0, 0);
    let mut close = |from: usize, to: usize, len: usize| {
        copies.extend((len > 0).then_some(Match {
            old: from as u64,
            new: to as u64,
            len: len as u64,
        }))
    };
    while at < new.len() {
        let expected = from + (at - to);
        let facing = old.get(expected..).unwrap_or_default();
        let equal = common_prefix_len(facing, &new[at..]);
        if equal > 0 {
            last_equal = if equal >= KEY_LEN { at + equal } else { last_equal };
            at += equal;
            continue;
        }
        let reach = if at - last_equal < NEARBY { NEARBY } else { 0 };
        let (start, len) = index.longest(&new[at..], expected, reach);
        let known = || facing.iter().zip(&new[at..at + len]).filter(|(a, b)| a == b).count();
        if len <= min_gain || len <= known() + min_gain {
            // An even step could miss every indexed place.
            at += 1 + 2 * ((at - last_equal) >> SKIP_SHIFT).min(KEY_LEN);
            continue;
        }
        let mut ahead = extension(old[from..].iter().zip(&new[to..at]));
        let mut back = extension(old[..start].iter().rev().zip(new[to..at].iter().rev()));
        let overlap = (ahead + back).saturating_sub(at - to);
        if overlap > 0 {
            // Give each byte that both copies want to the one that explains it.
            let gains = (0..overlap).scan(0i64, |gain, step| {
                let byte = new[at - back + step];
                *gain += i64::from(old[expected - back + step] == byte);
                *gain -= i64::from(old[start - back + step] == byte);
                Some((*gain, step + 1))
            });
            let kept = gains.max().filter(|best| best.0 > 0).map_or(0, |best| best.1);
            (ahead, back) = (ahead - overlap + kept, back - kept);
        }
        close(from, to, ahead);
        (from, to, at) = (start - back, at - back, at + len);
        last_equal = at;
    }
    close(from, to, extension(old[from..].iter().zip(&new[to..])));
    copies
}

/// The copies that build most of `new`, and how many of their bytes must be corrected.
pub fn delta(old: &[u8], new: &[u8]) -> io::Result<(Vec<Match>, u64)> {
    let index = Index::new(old);
    let mut copies = align(&index, new, MIN_GAIN);
    // Files that share only their form, such as two days of readings, have many short matches. The
    // coder predicts those for less than a copy costs.
    let byte_cost = compress::byte_cost(&new[..new.len().min(SAMPLE_BYTES)])?;
    let break_even = (2.0 * COPY_COST / byte_cost) as usize;
    let short = copies.iter().filter(|copy| copy.len < 2 * break_even as u64);
    let open = edit::uncovered(copies.iter().copied(), new.len() as u64);
    let unexplained = short.map(|copy| copy.len).chain(open.iter().map(|run| run.end - run.start));
    if unexplained.sum::<u64>() > new.len() as u64 / 4 {
        copies = align(&index, new, break_even.clamp(MIN_GAIN, MAX_MEASURED / 2));
        copies.retain(|copy| {
            let wrong = differences(old, new, copy) as f64;
            copy.len as f64 * byte_cost > COPY_COST + wrong
        });
    }
    let corrections = copies.iter().map(|copy| differences(old, new, copy)).sum();
    Ok((copies, corrections))
}

fn differences(old: &[u8], new: &[u8], copy: &Match) -> u64 {
    let old = &old[copy.old as usize..copy.old_end() as usize];
    old.iter().zip(&new[copy.new as usize..]).filter(|(old, new)| old != new).count() as u64
}
