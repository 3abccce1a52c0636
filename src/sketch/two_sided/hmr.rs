//! Hierarchical mismatch recovery: superposition buckets behind leaf-to-root routing.
//!
//! An index is a leaf of a tree, and holds the names of its ancestors. Each node has as many
//! buckets as its level's capacity, but only the root's buckets are stored. All mismatches below a
//! node pass through that node's buckets, so however many there are, they spoil only a bounded part
//! of the root's.

use super::field;
use super::randomness::SeededHash;
use super::superposition::{AncestorPath, Bucket, EncodedIndex, Leaf, Mismatch};
use crate::sketch::seed::mix;

/// The number of buckets per entry, which the paper calls the redundancy. With three, two of a few
/// hundred entries would too often share all their buckets.
pub const ROUTES: usize = 4;
/// This many entries are prepared before any is added, so that their cache misses overlap. A tuned
/// value.
const BATCH: usize = 32;

/// A field element at an index of the vector.
#[derive(Clone, Copy)]
pub struct VectorEntry {
    pub path: AncestorPath,
    pub leaf: Leaf,
    pub value: u64,
}

/// The paper's HMR-sketch of a sparse vector.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HmrTable {
    /// The buckets per route of the root, and then of a node at each level below. The numbers never
    /// increase.
    capacities: Vec<u32>,
    pub buckets: Vec<Bucket>,
}

impl HmrTable {
    /// The sketch of the zero vector.
    pub fn new(capacities: Vec<u32>) -> Self {
        debug_assert!(capacities.iter().rev().is_sorted());
        Self { buckets: vec![Bucket::default(); ROUTES * capacities[0] as usize], capacities }
    }

    /// Adds the entries to the vector.
    pub fn hmr_sketch(&mut self, entries: &[VectorEntry], hash: &SeededHash) {
        let mut prepared = [(Bucket::default(), [0; ROUTES]); BATCH];
        for batch in entries.chunks(BATCH) {
            for (entry, (trace, route)) in batch.iter().zip(&mut prepared) {
                let item = EncodedIndex::new(entry.path, &entry.leaf, hash);
                (*trace, *route) = (item.trace(entry.value), self.route(entry.path, &item, hash));
            }
            for (trace, route) in &prepared[..batch.len()] {
                route.iter().for_each(|&bucket| self.buckets[bucket].add(trace));
            }
        }
    }

    /// The root bucket at the end of each of a leaf's trajectories.
    ///
    /// A routing function rotates a child's buckets into its parent's by a seeded amount. Buckets
    /// of two different children collide with the probability that the proof requires. Buckets of
    /// the same child never collide.
    #[inline]
    fn route(&self, path: AncestorPath, item: &EncodedIndex, hash: &SeededHash) -> [usize; ROUTES] {
        let ancestors = self.capacities.len() - 1;
        let mut buckets = draw(item.digest, self.capacities[ancestors]);
        for level in (0..ancestors).rev() {
            let capacity = self.capacities[level];
            let rotations = draw(hash.words([path[level].into(), level as u64]), capacity);
            for (bucket, rotation) in buckets.iter_mut().zip(rotations) {
                let sum = *bucket + rotation;
                *bucket = sum.min(sum.wrapping_sub(capacity));
            }
        }
        std::array::from_fn(|route| route * self.capacities[0] as usize + buckets[route] as usize)
    }

    /// The sketch of the same vector with half the capacity. Only for a tree of depth one.
    pub fn halved(&self) -> Self {
        let pairs = self.buckets.as_chunks().0.iter();
        let buckets = pairs.map(|&[mut even, odd]| {
            even.add(&odd);
            even
        });
        Self { capacities: vec![self.capacities[0] / 2], buckets: buckets.collect() }
    }

    /// The paper's HMR-recover: returns the mismatches that can be isolated, even if others cannot.
    ///
    /// Each mismatch found is subtracted from its other buckets, which may isolate another
    /// (peeling).
    pub fn hmr_recover(&self, other: &Self, hash: &SeededHash) -> Vec<Mismatch> {
        let pairs = self.buckets.iter().zip(&other.buckets);
        let mut buckets: Vec<Bucket> = pairs.map(|(ours, theirs)| ours.minus(theirs)).collect();
        let mut unchecked: Vec<usize> = (0..buckets.len()).collect();
        let mut found = Vec::new();
        // A real mismatch empties a bucket permanently, so there are no more of them than buckets.
        // Without that limit, forged tables could loop for ever.
        while !unchecked.is_empty() && found.len() < buckets.len() {
            unchecked.sort_unstable();
            unchecked.dedup();
            unchecked.retain(|&at| buckets[at].weight() != 0);
            let weights: Vec<u64> = unchecked.iter().map(|&at| buckets[at].weight()).collect();
            let batch = std::mem::take(&mut unchecked).into_iter().zip(field::inverses(&weights));
            for ((at, inverse), weight) in batch.zip(weights) {
                // A bucket that has changed since is in the next batch.
                if buckets[at].weight() == weight
                    && let Some((item, mismatch)) = buckets[at].restore(inverse, hash)
                    && let route = self.route(mismatch.path, &item, hash)
                    && route.contains(&at)
                {
                    for bucket in route {
                        buckets[bucket] = buckets[bucket].minus(&mismatch.trace);
                    }
                    unchecked.extend(route);
                    found.push(mismatch);
                }
            }
        }
        found
    }
}

/// One number below `bound` for each route.
#[inline]
fn draw(random: u64, bound: u32) -> [u32; ROUTES] {
    let (first, second) = (mix(random ^ 1), mix(random ^ 2));
    let scale = |half: u64| (((half & 0xffff_ffff) * u64::from(bound)) >> 32) as u32;
    [scale(first >> 32), scale(first), scale(second >> 32), scale(second)]
}
