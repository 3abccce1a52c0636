//! Superposition buckets: each item is added to a few buckets with seeded coefficients.
//!
//! A decoder that knows all but a few items subtracts those it knows, and solves for the others.

use super::field::{self, P};
use super::seed::mix;

/// A table with up to this many buckets may be dense: every item is in every bucket, so n buckets
/// solve for n unknowns. A tuned value: each item costs one multiplication per bucket.
pub const MAX_DENSE_BUCKETS: usize = 32;
/// The limit on items times buckets in a dense table. A tuned value, which bounds the time to fill
/// one.
const MAX_DENSE_WORK: u64 = 1 << 21;
/// A larger table puts each item in three buckets and not four, and has more spare buckets, so that
/// peeling solves nearly all of it. The value lies between `sure_count(3000)` = 3256 and
/// `sure_count(3001)` = 3751.
const MAX_ELIMINATED_BUCKETS: usize = 3500;

/// The number of buckets that solves for `unknowns` in all but about one case in a million.
pub fn sure_count(unknowns: u32) -> u32 {
    match unknowns {
        // A table of up to six buckets is always dense, so one spare bucket is enough.
        0..=5 => unknowns + 1,
        // With four buckets per item, a large system has full rank up to a load of 0.977. The spare
        // twelfth and the 6 are a tuned margin for small systems.
        6..=3000 => unknowns + unknowns / 12 + 6,
        // With three buckets per item, peeling succeeds up to a load of 0.818. This load is 0.8.
        _ => unknowns + unknowns / 4,
    }
}

/// Like [`sure_count`], for a table of so many `items`. It is lower if that table can be dense.
pub fn sure_count_among(items: u64, unknowns: u32) -> u32 {
    let dense = (unknowns + 1).min(MAX_DENSE_BUCKETS as u32);
    let is_enough = unknowns <= dense && items <= MAX_DENSE_WORK / u64::from(dense);
    if is_enough { dense } else { sure_count(unknowns) }
}

/// The number of buckets that usually solves for `unknowns`. It is for a decoder that can ask for
/// more, so its tuned margin is close to the limit of 0.977.
pub fn likely_count(unknowns: u32) -> u32 {
    match unknowns {
        _ if unknowns as usize <= MAX_DENSE_BUCKETS => unknowns,
        ..=3000 => unknowns + unknowns / 28 + 2,
        _ => sure_count(unknowns),
    }
}

#[derive(Clone, Copy)]
enum Spread {
    /// Each item has a bucket of its own.
    Plain,
    /// Each item is in every bucket.
    Dense,
    /// The table has this many equal sections, and each item is in one bucket of each.
    Sparse(usize),
}

#[derive(Clone)]
pub struct BucketTable {
    key: u64,
    spread: Spread,
    buckets: usize,
    /// Words in an item.
    width: usize,
    /// The sums are reduced modulo P only as far as is needed to stay below 2⁶³.
    sums: Vec<u64>,
}

impl BucketTable {
    /// A table for items numbered below `items`. It never has more buckets than items.
    pub fn new(key: u64, items: u64, buckets: u32, width: usize) -> Self {
        let buckets = u64::from(buckets).min(items) as usize;
        let spread = match buckets {
            _ if buckets as u64 == items => Spread::Plain,
            ..=6 => Spread::Dense,
            7..=MAX_DENSE_BUCKETS if items <= MAX_DENSE_WORK / buckets as u64 => Spread::Dense,
            _ if buckets <= MAX_ELIMINATED_BUCKETS => Spread::Sparse(4),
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

/// Subtracts a multiple of P from a sum that has reached 2⁶³.
#[inline]
fn bounded(sum: u64) -> u64 {
    sum - (sum >> 63) * (P << 30)
}
