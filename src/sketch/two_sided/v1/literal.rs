//! The first round of basic-decomp: cutting bytes into literals.
//!
//! Each cut is at the position of lowest seeded rank within a bounded look-ahead. So two versions
//! that an edit has put out of step soon choose the same cut again. Positions across which an edit
//! could slide are *loose*, and avoided: those between equal bytes, and those within a short
//! period. The others are *firm*.

use super::basic_decomp::{Cut, Node};
use super::leaf::{Rule, rule_hash};
use super::parameters::{MAX_LITERAL_LEN, MIN_LITERAL_LEN};
use crate::sketch::two_sided::grammar::SymbolRun;
use crate::sketch::two_sided::randomness::{Randomness, word_at};

/// Periods below this length are detected here, and longer ones in later rounds. A chosen value
/// that is part of the format: each cut is compared with twice this many neighbours.
const SHORT_PERIOD: usize = 32;
/// The bytes that [`literal`] may read before a literal's start, and beyond its maximum length.
pub const CONTEXT: usize = MIN_LITERAL_LEN + SHORT_PERIOD + 4;

/// The bytes that decide where a literal ends. It starts at `CONTEXT`.
type Around = [u8; CONTEXT + MAX_LITERAL_LEN + CONTEXT];
const FIRST_PLACE: usize = CONTEXT + MIN_LITERAL_LEN;

/// Cuts the literal that begins at `start`, after the cut `left`. The string continues at least to
/// `end`.
pub fn literal(bytes: &[u8], start: usize, end: usize, left: Cut, randomness: &Randomness) -> Node {
    let (len, right) = if end - start <= MAX_LITERAL_LEN {
        (end - start, Cut::default())
    } else {
        let around = bytes[start - CONTEXT..].first_chunk().expect("the caller keeps the context");
        split(around, randomness)
    };
    let text = &bytes[start..start + len];
    let rule = Rule::literal(text);
    let run = SymbolRun { symbol: rule.symbol(rule_hash(&rule, randomness), len as u64), count: 1 };
    let fingerprint = randomness.karp_rabin.fingerprint(text);
    Node { run, rule, fingerprint, left, right, members: Vec::new() }
}

/// The length of the literal, and the cut that ends it.
fn split(bytes: &Around, randomness: &Randomness) -> (usize, Cut) {
    // A rank's low byte encodes its position, in such a way that the furthest position wins a tie.
    let mut ranks = [0; MAX_LITERAL_LEN];
    for (at, rank) in (FIRST_PLACE..).zip(&mut ranks) {
        *rank = randomness.splitting.rank(word_at(bytes, at - 5) >> 16) & !255 | (255 - at as u64);
    }
    let mut in_reach = &ranks[..=MAX_LITERAL_LEN - MIN_LITERAL_LEN];
    let mut firm = lowest_firm(bytes, &ranks);
    // If a lower rank lies just out of reach, end this literal early enough that the next one can
    // end there.
    if let Some(beyond) = firm.map(place).filter(|&at| at > CONTEXT + MAX_LITERAL_LEN) {
        in_reach = &ranks[..=beyond - MIN_LITERAL_LEN - FIRST_PLACE];
        firm = lowest_firm(bytes, in_reach);
    }
    let rank = firm.unwrap_or_else(|| lowest(in_reach));
    let at = place(rank);
    let context: [u64; 6] = std::array::from_fn(|i| word_at(bytes, at - 24 + 8 * i));
    let cut = Cut {
        rank: (rank >> 32) as u32,
        name: randomness.cuts.words([word_at(bytes, at - 4), 0]) as u32,
        context: randomness.cuts.words(context) as u32,
        loose: firm.is_none(),
    };
    (at - CONTEXT, cut)
}

fn place(rank: u64) -> usize {
    255 - usize::from(rank as u8)
}

#[inline]
fn lowest(ranks: &[u64]) -> u64 {
    ranks.iter().copied().fold(u64::MAX, u64::min)
}

/// The lowest rank of a place that is not loose.
#[inline]
fn lowest_firm(bytes: &Around, ranks: &[u64]) -> Option<u64> {
    let first = lowest(ranks);
    let Some(mut period) = looseness(bytes, place(first)) else { return Some(first) };
    let mut best = None;
    for &rank in ranks {
        let at = place(rank);
        // Neighbouring positions are usually loose with the same period, which is quick to check.
        if best.is_some_and(|best| best < rank) || repeats(bytes, at, period) {
            continue;
        }
        match looseness(bytes, at) {
            Some(found) => period = found,
            None => best = Some(rank),
        }
    }
    best
}

/// Whether the 8 bytes around `at` occur again `period` bytes before or after.
#[inline]
fn repeats(bytes: &Around, at: usize, period: usize) -> bool {
    let window = word_at(bytes, at - 4);
    window == word_at(bytes, at - 4 - period) || window == word_at(bytes, at - 4 + period)
}

/// The period that makes a place loose, if any does.
fn looseness(bytes: &Around, at: usize) -> Option<usize> {
    if bytes[at - 1] == bytes[at] {
        return Some(1);
    }
    // Nearly always the four bytes around the position do not recur nearby. This loop checks that,
    // and vectorises.
    let near = &bytes[at - 2 - SHORT_PERIOD..][..2 * SHORT_PERIOD + 3];
    let agree = |i: usize, j: usize| u8::from(near[i + j] == near[SHORT_PERIOD + j]);
    let copies: u8 =
        (0..2 * SHORT_PERIOD).map(|i| agree(i, 0) & agree(i, 1) & agree(i, 2) & agree(i, 3)).sum();
    if copies == 1 { None } else { (2..SHORT_PERIOD).find(|&period| repeats(bytes, at, period)) }
}
