//! The first round of basic-decomp: cutting bytes into literals.
//!
//! It looks a bounded way ahead and cuts at the place of lowest seeded rank, so two versions that
//! an edit has put out of step soon choose the same cut again. It avoids places across which an
//! edit could slide: between equal bytes, and within a short period.

use super::basic_decomp::{Cut, Node};
use super::grammar::{LONGEST_LITERAL, Rule, Run};
use super::randomness::{Randomness, word_at};

/// A third of the longest. The narrower the choice, the longer two versions stay out of step.
const SHORTEST_LITERAL: usize = 12;
/// Periods below this are noticed in the bytes, and longer ones in later rounds.
const SHORT_PERIOD: usize = 32;
/// The bytes that [`literal`] reads before its start and after the longest literal.
pub const CONTEXT: usize = SHORTEST_LITERAL + SHORT_PERIOD + 4;

/// The bytes that decide where a literal ends. It starts at `CONTEXT`.
type Around = [u8; CONTEXT + LONGEST_LITERAL + CONTEXT];
const FIRST_PLACE: usize = CONTEXT + SHORTEST_LITERAL;

/// The literal that follows the cut `left` at `start`, in a string that goes on at least to `end`.
pub fn literal(bytes: &[u8], start: usize, end: usize, left: Cut, randomness: &Randomness) -> Node {
    let (len, right) = if end - start <= LONGEST_LITERAL {
        (end - start, Cut::default())
    } else {
        let around = bytes[start - CONTEXT..].first_chunk().expect("the caller keeps the context");
        split(around, randomness)
    };
    let text = &bytes[start..start + len];
    let rule = Rule::literal(text);
    let run = Run { symbol: rule.symbol(len as u64, &randomness.symbols), count: 1 };
    let fingerprint = randomness.karp_rabin.fingerprint(text);
    Node { run, rule, fingerprint, left, right, members: Vec::new() }
}

/// The length of the literal, and the cut that ends it.
fn split(bytes: &Around, randomness: &Randomness) -> (usize, Cut) {
    // The low byte holds the place, such that the furthest one wins a tie.
    let mut ranks = [0; LONGEST_LITERAL];
    for (at, rank) in (FIRST_PLACE..).zip(&mut ranks) {
        *rank = randomness.splitting.rank(word_at(bytes, at - 5) >> 16) & !255 | (255 - at as u64);
    }
    let mut in_reach = &ranks[..=LONGEST_LITERAL - SHORTEST_LITERAL];
    let mut firm = lowest_firm(bytes, &ranks);
    // A lower place just out of reach is left for the next literal, which must not be too short.
    if let Some(beyond) = firm.map(place).filter(|&at| at > CONTEXT + LONGEST_LITERAL) {
        in_reach = &ranks[..=beyond - SHORTEST_LITERAL - FIRST_PLACE];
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
        // Neighbouring places are mostly loose for the same reason, which is quick to confirm.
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

/// Whether the 8 bytes around a place stand again `period` bytes away.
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
    // Nearly all places are cleared by their middle four bytes, in a loop that vectorises.
    let near = &bytes[at - 2 - SHORT_PERIOD..][..2 * SHORT_PERIOD + 3];
    let agree = |i: usize, j: usize| u8::from(near[i + j] == near[SHORT_PERIOD + j]);
    let copies: u8 =
        (0..2 * SHORT_PERIOD).map(|i| agree(i, 0) & agree(i, 1) & agree(i, 2) & agree(i, 3)).sum();
    if copies == 1 { None } else { (2..SHORT_PERIOD).find(|&period| repeats(bytes, at, period)) }
}
