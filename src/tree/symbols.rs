//! Set reconciliation with a rateless invertible Bloom lookup table (Yang, Gilad and Alizadeh,
//! 2024), and an estimator of how many of its symbols are needed.
//!
//! An item is in symbol i with probability 2 / (i + 2). A prefix of the endless sequence of symbols
//! can be decoded by peeling once it is about 1.4 times as long as the difference between the sets.

use std::collections::HashSet;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::sketch::mix;

/// The limit on the symbols that a peer may ask for. A chosen value: at 12 bytes each they take 3.6
/// MB, and decode about 200,000 differences.
pub const MAX_SYMBOLS: u32 = 300_000;

/// The XOR of some items, and the XOR of their checksums. The items are already seeded hashes, so
/// the checksum needs no seed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CodedSymbol {
    #[serde(with = "postcard::fixint::le")]
    items: u64,
    #[serde(with = "postcard::fixint::le")]
    checks: u32,
}

impl CodedSymbol {
    fn toggle(&mut self, item: u64) {
        self.items ^= item;
        self.checks ^= mix(!item) as u32;
    }

    fn lone_item(&self) -> Option<u64> {
        (*self != Self::default() && self.checks == mix(!self.items) as u32).then_some(self.items)
    }
}

/// The indices below `end` of the symbols that contain `item`.
fn indices(item: u64, end: u32) -> impl Iterator<Item = usize> {
    let mut state = item;
    // The chance that no symbol from i + 1 to j contains the item is (i + 1)(i + 2) / ((j + 1)(j +
    // 2)). Draw a 24-bit random number with SplitMix64, and solve for j.
    let next = move |&index: &u64| {
        state = mix(state.wrapping_add(0x9e37_79b9_7f4a_7c15));
        let bound = (((index + 1) * (index + 2)) << 24) / ((state >> 40) + 1);
        let root = bound.isqrt();
        let next = if root * (root + 1) > bound { root - 1 } else { root };
        (next < u64::from(end)).then_some(next)
    };
    std::iter::successors((end > 0).then_some(0), next).map(|index| index as usize)
}

/// The symbols with indices in `range`, which must end at or before [`MAX_SYMBOLS`].
pub fn encode(items: &[u64], range: Range<u32>) -> Vec<CodedSymbol> {
    let mut symbols = vec![CodedSymbol::default(); range.end as usize];
    for &item in items {
        indices(item, range.end).for_each(|index| symbols[index].toggle(item));
    }
    symbols.split_off(range.start.min(range.end) as usize)
}

/// The symmetric difference between `own` and the set whose first symbols are `theirs`. Returns
/// `None` if more symbols are needed.
pub fn difference(own: &[u64], theirs: &[CodedSymbol]) -> Option<HashSet<u64>> {
    let end = theirs.len() as u32;
    let mut symbols = encode(own, 0..end);
    for (symbol, their) in symbols.iter_mut().zip(theirs) {
        *symbol =
            CodedSymbol { items: symbol.items ^ their.items, checks: symbol.checks ^ their.checks };
    }
    let (mut found, mut queue) = (HashSet::new(), Vec::from_iter(0..symbols.len()));
    while let Some(at) = queue.pop() {
        let Some(item) = symbols[at].lone_item() else { continue };
        // Valid symbols yield each item once, and no more items than there are symbols. Forged ones
        // could loop for ever.
        if !found.insert(item) || found.len() > symbols.len() {
            return None;
        }
        for index in indices(item, end) {
            symbols[index].toggle(item);
            queue.push(index);
        }
    }
    (end > 0 && symbols.iter().all(|symbol| *symbol == CodedSymbol::default())).then_some(found)
}

/// A tug-of-war sketch: each counter sums ±1 over the items. The squared difference of two counters
/// estimates the size of the sets' difference. The mean of 32 has a relative standard deviation of
/// √(2/32), a quarter.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Estimator([i16; 32]);

impl Estimator {
    pub fn of(items: &[u64]) -> Self {
        let mut counters = [0i16; 32];
        for &item in items {
            let signs = mix(item) as u32;
            for (bit, counter) in counters.iter_mut().enumerate() {
                *counter = counter.wrapping_add((signs >> bit & 1) as i16 * 2 - 1);
            }
        }
        Self(counters)
    }

    pub fn difference(&self, other: &Self) -> u64 {
        let square = |(a, b): (&i16, &i16)| u64::from(a.wrapping_sub(*b).unsigned_abs()).pow(2);
        self.0.iter().zip(&other.0).map(square).sum::<u64>().div_ceil(32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn symbols_follow_the_difference_and_not_the_sets() {
        for differing in [0, 1, 10, 1000] {
            let own: Vec<u64> = (1..20_000).map(mix).collect();
            let theirs: Vec<u64> = (1 + differing..20_000 + differing).map(mix).collect();
            let enough = 3 * differing as u32 + 12;
            let mut symbols = encode(&theirs, 0..5);
            symbols.extend(encode(&theirs, 5..enough));
            let expected = (1..=differing).chain(20_000..20_000 + differing).map(mix).collect();
            assert_eq!(difference(&own, &symbols), Some(expected));
            assert_eq!(difference(&own, &symbols[..differing as usize]), None);
            let estimate = Estimator::of(&own).difference(&Estimator::of(&theirs));
            assert!((differing..=4 * differing).contains(&estimate), "{estimate}");
        }
    }
}
