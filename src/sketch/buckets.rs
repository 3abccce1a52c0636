//! Superposition buckets: each item is added to a few buckets with seeded coefficients.
//!
//! A decoder that knows all but a few items subtracts those it knows, and solves for the others.

use super::field::{self, P};
use super::seed::mix;

/// Up to here a table may put every item in every bucket, so that n buckets solve n unknowns.
pub const DENSE_BUCKETS: usize = 32;
/// The multiplications that a dense table may cost.
const DENSE_WORK: u64 = 1 << 21;
/// Larger tables use three buckets an item and more room, so that peeling does nearly all the work.
const ELIMINATED_BUCKETS: usize = 3500;

/// Buckets that solve for `unknowns` in all but about one case in a million.
pub fn sure_count(unknowns: u32) -> u32 {
    match unknowns {
        // Up to six buckets are dense, where one spare is enough.
        0..=5 => unknowns + 1,
        // Four buckets an item have full rank up to a load of 0.977.
        6..=3000 => unknowns + unknowns / 12 + 6,
        // Three buckets an item peel up to a load of 0.818.
        _ => unknowns + unknowns / 4,
    }
}

/// Buckets that mostly solve for `unknowns`, for a decoder that can ask for more.
pub fn likely_count(unknowns: u32) -> u32 {
    match unknowns {
        _ if unknowns as usize <= DENSE_BUCKETS => unknowns,
        ..=3000 => unknowns + unknowns / 28 + 2,
        _ => sure_count(unknowns),
    }
}

#[derive(Clone, Copy)]
enum Spread {
    /// Each item has a bucket of its own.
    Plain,
    Dense,
    /// One bucket in each of so many equal sections.
    Sparse(usize),
}

#[derive(Clone)]
pub struct Table {
    key: u64,
    spread: Spread,
    buckets: usize,
    /// Words in an item.
    width: usize,
    /// Reduced only far enough to stay below 2⁶³.
    sums: Vec<u64>,
}

impl Table {
    /// A table for items numbered below `items`. It never has more buckets than items.
    pub fn new(key: u64, items: u64, buckets: u32, width: usize) -> Self {
        let buckets = u64::from(buckets).min(items) as usize;
        let spread = match buckets {
            _ if buckets as u64 == items => Spread::Plain,
            ..=6 => Spread::Dense,
            7..=DENSE_BUCKETS if items <= DENSE_WORK / buckets as u64 => Spread::Dense,
            _ if buckets <= ELIMINATED_BUCKETS => Spread::Sparse(4),
            _ => Spread::Sparse(3),
        };
        Self { key, spread, buckets, width, sums: vec![0; buckets * width] }
    }

    pub fn buckets(&self) -> usize {
        self.buckets
    }

    /// Calls `visit` with each bucket of an item and its coefficient, which is never zero.
    #[inline]
    pub fn places(&self, item: u64, mut visit: impl FnMut(usize, u32)) {
        let hash = mix(item ^ self.key);
        let coefficient = |bits: u64| (bits as u32 & 0xffff) + 1;
        match self.spread {
            Spread::Plain => visit(item as usize, 1),
            Spread::Dense => (0..self.buckets).for_each(|bucket| {
                visit(bucket, coefficient(mix(hash.wrapping_add(bucket as u64))));
            }),
            Spread::Sparse(4) => self.sparse_places::<4>(hash, coefficient, visit),
            Spread::Sparse(_) => self.sparse_places::<3>(hash, coefficient, visit),
        }
    }

    #[inline]
    fn sparse_places<const SECTIONS: usize>(
        &self,
        mut hash: u64,
        coefficient: impl Fn(u64) -> u32,
        mut visit: impl FnMut(usize, u32),
    ) {
        let coefficients = mix(hash);
        for section in 0..SECTIONS {
            let start = section * self.buckets / SECTIONS;
            let len = (section + 1) * self.buckets / SECTIONS - start;
            let scaled = u128::from(hash) * len as u128;
            hash = scaled as u64;
            visit(start + (scaled >> 64) as usize, coefficient(coefficients >> (16 * section)));
        }
    }

    #[inline]
    pub fn add(&mut self, item: u64, words: &[u32]) {
        let mut sums = std::mem::take(&mut self.sums);
        self.places(item, |bucket, coefficient| {
            for (sum, &word) in sums[bucket * self.width..][..words.len()].iter_mut().zip(words) {
                *sum = bounded(*sum + u64::from(word) * u64::from(coefficient));
            }
        });
        self.sums = sums;
    }

    pub fn clear(&mut self) {
        self.sums.fill(0);
    }

    /// Adds a table of the same shape.
    pub fn merge(&mut self, other: &Self) {
        for (sum, &more) in self.sums.iter_mut().zip(&other.sums) {
            *sum = bounded(*sum + u64::from(field::reduce(more)));
        }
    }

    /// Takes the words of a table of the same shape from `words`, and subtracts them.
    pub fn subtract(&mut self, words: &mut impl Iterator<Item = u32>) {
        for (sum, word) in self.sums.iter_mut().zip(words) {
            *sum = bounded(*sum + u64::from(field::neg(word)));
        }
    }

    pub fn words(&self) -> impl ExactSizeIterator<Item = u32> + '_ {
        self.sums.iter().map(|&sum| field::reduce(sum))
    }
}

#[inline]
fn bounded(sum: u64) -> u64 {
    sum - (sum >> 63) * (P << 30)
}
