//! Hierarchical mismatch recovery: superposition buckets behind leaf-to-root routing.
//!
//! An index is a leaf of a tree, and starts with the names of its ancestors. A node has as many
//! buckets as its level's capacity, and only the root's are stored. All that differs below a node
//! passes through that node's buckets, so a flood there spoils a bounded part of the root's.

use super::field;
use super::randomness::Hash;
use super::superposition::{Bucket, INDEX_BYTES, Index, Item, Mismatch};
use crate::sketch::seed::mix;

/// The paper's redundancy. With three routes, two of some hundred items too often share them all.
pub const ROUTES: usize = 4;
/// The levels between the root and the leaves.
pub const MAX_ANCESTORS: usize = 2;
pub const LEAF_BYTES: usize = INDEX_BYTES - 2 * MAX_ANCESTORS;

/// The names of a leaf's ancestors from the top down, without the root. Unused ones are zero.
pub type Path = [u16; MAX_ANCESTORS];

pub fn index(path: Path, leaf: &[u8; LEAF_BYTES]) -> Index {
    let mut index = [0; INDEX_BYTES];
    let (names, rest) = index.split_at_mut(2 * MAX_ANCESTORS);
    names.copy_from_slice(path.map(u16::to_le_bytes).as_flattened());
    rest.copy_from_slice(leaf);
    index
}

pub fn leaf(index: &Index) -> [u8; LEAF_BYTES] {
    std::array::from_fn(|i| index[2 * MAX_ANCESTORS + i])
}

/// The paper's HMR-sketch of a sparse vector.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    /// The buckets on each route of the root and of the nodes below it. They do not increase.
    capacities: Vec<u32>,
    pub buckets: Vec<Bucket>,
}

impl Table {
    /// The sketch of the zero vector.
    pub fn new(capacities: Vec<u32>) -> Self {
        debug_assert!(capacities.len() <= 1 + MAX_ANCESTORS && capacities.iter().rev().is_sorted());
        Self { buckets: vec![Bucket::default(); ROUTES * capacities[0] as usize], capacities }
    }

    /// Adds a field element to the vector at `index`.
    #[inline]
    pub fn hmr_sketch(&mut self, index: &Index, value: u64, hash: &Hash) {
        let item = Item::new(index, hash);
        let trace = item.trace(value);
        for bucket in self.route(index, &item, hash) {
            self.buckets[bucket].add(&trace);
        }
    }

    /// The root bucket at the end of each of a leaf's trajectories.
    ///
    /// A routing function rotates a child's buckets into its parent's by a seeded amount. Buckets
    /// of two children meet with the chance that the proof asks for, and those of one never do.
    #[inline]
    fn route(&self, index: &Index, item: &Item, hash: &Hash) -> [usize; ROUTES] {
        let ancestors = self.capacities.len() - 1;
        let mut buckets = draw(item.digest, self.capacities[ancestors]);
        for level in (0..ancestors).rev() {
            let capacity = self.capacities[level];
            let child = u16::from_le_bytes([index[2 * level], index[2 * level + 1]]);
            let rotations = draw(hash.words([child.into(), level as u64]), capacity);
            for (bucket, rotation) in buckets.iter_mut().zip(rotations) {
                let sum = *bucket + rotation;
                *bucket = sum.min(sum.wrapping_sub(capacity));
            }
        }
        std::array::from_fn(|route| route * self.capacities[0] as usize + buckets[route] as usize)
    }

    /// The paper's HMR-recover: the mismatches that can be told apart, even if others cannot.
    ///
    /// Each one found is taken out of its other buckets, which may leave another alone there.
    pub fn hmr_recover(&self, other: &Self, hash: &Hash) -> Vec<Mismatch> {
        let pairs = self.buckets.iter().zip(&other.buckets);
        let mut buckets: Vec<Bucket> = pairs.map(|(ours, theirs)| ours.minus(theirs)).collect();
        let mut unchecked: Vec<usize> = (0..buckets.len()).collect();
        let mut found = Vec::new();
        // A true mismatch empties a bucket for good. Forged tables could go round for ever.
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
                    && let route = self.route(&mismatch.index, &item, hash)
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
    [first >> 32, first & 0xffff_ffff, second >> 32, second & 0xffff_ffff]
        .map(|half| ((half * u64::from(bound)) >> 32) as u32)
}
