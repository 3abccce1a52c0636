//! Hierarchical mismatch recovery: superposition buckets behind leaf-to-root routing.
//!
//! An index is a leaf of a tree, and holds the names of its ancestors. Each node has as many
//! buckets as its level's capacity, but only the root's buckets are stored. All mismatches below a
//! node pass through that node's buckets, so however many there are, they spoil only a bounded part
//! of the root's.

use super::field;
use super::randomness::SeededHash;
use super::superposition::{Bucket, EncodedIndex, Index};
use crate::sketch::seed::mix;

/// The number of buckets per entry, which the paper calls the redundancy. With three, two of a few
/// hundred entries would too often share all their buckets.
pub const ROUTES: usize = 4;
/// This many entries are prepared before any is added, so that their cache misses overlap. A tuned
/// value.
const BATCH: usize = 32;
/// The number of paths whose rotations are kept. Most entries have one of the last few paths.
const RECENT_PATHS: usize = 4;

/// The names of a leaf's ancestors from the top down, without the root. Unused ones are zero.
pub type AncestorPath = [u16; 2];
/// For each ancestor, an amount for each route.
type Rotations = [[u32; ROUTES]; 2];

/// A leaf of the tree. Its index determines its ancestors.
pub trait Leaf: Copy {
    fn index(&self) -> Index;
    fn from_index(index: Index) -> Self;
    fn path(&self) -> AncestorPath;
}

/// A field element at a leaf.
#[derive(Clone, Copy)]
pub struct VectorEntry<L> {
    pub leaf: L,
    pub value: u64,
}

/// A leaf at which two vectors differ, with the difference of their traces there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mismatch<L> {
    pub leaf: L,
    pub trace: Bucket,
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
    pub fn hmr_sketch<L: Leaf>(&mut self, entries: &[VectorEntry<L>], hash: &SeededHash) {
        let mut items = Vec::with_capacity(BATCH);
        let mut prepared = [(Bucket::default(), [0; ROUTES]); BATCH];
        let mut recent = [None; RECENT_PATHS];
        // Each step is one long chain of multiplications. In short loops, the processor overlaps
        // the chains of several entries.
        for batch in entries.chunks(BATCH) {
            items.clear();
            items
                .extend(batch.iter().map(|entry| (EncodedIndex::new(entry.leaf.index(), hash), 0)));
            for (entry, (item, weight)) in batch.iter().zip(&mut items) {
                *weight = item.weight(entry.value);
            }
            for ((item, weight), (trace, _)) in items.iter().zip(&mut prepared) {
                *trace = item.trace(*weight);
            }
            for ((entry, (item, _)), (_, route)) in batch.iter().zip(&items).zip(&mut prepared) {
                let path = entry.leaf.path();
                let rotations = match &mut recent[usize::from(path[0]) % RECENT_PATHS] {
                    Some((known, rotations)) if *known == path => rotations,
                    other => &mut other.insert((path, self.rotations(path, hash))).1,
                };
                *route = self.route(rotations, item);
            }
            for (trace, route) in &prepared[..batch.len()] {
                route.iter().for_each(|&bucket| self.buckets[bucket].add(trace));
            }
        }
    }

    /// The routing function of each ancestor. It rotates the ancestor's buckets into its parent's by
    /// a seeded amount. Buckets of two different children collide with the probability that the
    /// proof requires. Buckets of the same child never collide.
    fn rotations(&self, path: AncestorPath, hash: &SeededHash) -> Rotations {
        std::array::from_fn(|level| match self.capacities.get(level + 1) {
            Some(_) => draw(hash.words([path[level].into(), level as u64]), self.capacities[level]),
            None => [0; ROUTES],
        })
    }

    /// The root bucket at the end of each of a leaf's trajectories.
    #[inline]
    fn route(&self, rotations: &Rotations, item: &EncodedIndex) -> [usize; ROUTES] {
        let (&lowest, above) = self.capacities.split_last().expect("there is a root");
        let mut buckets = draw(item.digest, lowest);
        for (&capacity, rotation) in above.iter().zip(rotations).rev() {
            buckets = std::array::from_fn(|route| {
                let sum = buckets[route] + rotation[route];
                sum.min(sum.wrapping_sub(capacity))
            });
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
    pub fn hmr_recover<L: Leaf>(&self, other: &Self, hash: &SeededHash) -> Vec<Mismatch<L>> {
        self.peel(other, hash).0
    }

    /// Subtracts each mismatch that is alone in a bucket from its other buckets, which may isolate
    /// another. Returns the mismatches, and what is left in the buckets.
    pub fn peel<L: Leaf>(
        &self,
        other: &Self,
        hash: &SeededHash,
    ) -> (Vec<Mismatch<L>>, Vec<Bucket>) {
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
                    && let Some((index, item)) = buckets[at].restore(inverse, hash)
                    && let mismatch = (Mismatch { leaf: L::from_index(index), trace: buckets[at] })
                    && let route = self.route(&self.rotations(mismatch.leaf.path(), hash), &item)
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
        (found, buckets)
    }
}

/// One number below `bound` for each route.
#[inline]
fn draw(random: u64, bound: u32) -> [u32; ROUTES] {
    let (first, second) = (mix(random ^ 1), mix(random ^ 2));
    let scale = |half: u64| (((half & 0xffff_ffff) * u64::from(bound)) >> 32) as u32;
    [scale(first >> 32), scale(first), scale(second >> 32), scale(second)]
}
