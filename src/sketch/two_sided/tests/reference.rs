//! Hierarchical mismatch recovery as the paper writes it: four-word traces over a large prime
//! field, pairwise independent routing, no peeling, and a majority vote.

use std::collections::{BTreeMap, BTreeSet};

use num_bigint::BigUint;
use rayon::prelude::*;

use crate::edit::testing::Dice;

/// A sparse vector. An index is a leaf's path, read as a number in mixed radix.
pub type Vector = BTreeMap<u64, u64>;
/// An index and the two values there.
pub type Triple = (u64, u64, u64);

/// A level-uniform tree. Entry j is for level j, from the root down to the leaves' parents.
pub struct Tree {
    pub degrees: Vec<u64>,
    pub capacities: Vec<u64>,
}

impl Tree {
    /// The number of leaves below one node of a level.
    fn leaves(&self, level: usize) -> u64 {
        self.degrees[level..].iter().product()
    }

    /// The mismatches whose ancestors all have a load below capacity ÷ 4d.
    pub fn accessible(&self, u: &Vector, w: &Vector) -> BTreeSet<Triple> {
        let mut triples = mismatches(u, w);
        let mut loads: BTreeMap<u64, u64> = triples.iter().map(|triple| (triple.0, 1)).collect();
        let overload = 4 * self.degrees.len() as u64;
        for (level, &capacity) in self.capacities.iter().enumerate().rev() {
            for (child, load) in std::mem::take(&mut loads) {
                let sum = loads.entry(child / self.degrees[level]).or_default();
                *sum = capacity.min(*sum + load);
            }
            triples.retain(|triple| loads[&(triple.0 / self.leaves(level))] * overload < capacity);
        }
        triples
    }
}

pub fn mismatches(u: &Vector, w: &Vector) -> BTreeSet<Triple> {
    let at = |vector: &Vector, index| vector.get(&index).copied().unwrap_or(0);
    let triples = u.keys().chain(w.keys()).map(|&index| (index, at(u, index), at(w, index)));
    triples.filter(|(_, u, w)| u != w).collect()
}

/// The sums of the value, the product with the index, the square, and the hash.
type Trace = [BigUint; 4];

/// One superposition sketch's random choices.
struct Superposition<'a> {
    tree: &'a Tree,
    p: &'a BigUint,
    alpha: BigUint,
    /// The coefficients of each level's affine routing function.
    routing: Vec<[u128; 2]>,
}

impl Superposition<'_> {
    fn leaf_to_root(&self, mut node: u64) -> usize {
        let mut bucket = 0;
        for (level, [a, b]) in self.routing.iter().enumerate().rev() {
            let child = node % self.tree.degrees[level];
            let hash = (a * u128::from(child << 32 | bucket) + b) % ((1 << 61) - 1);
            (node, bucket) =
                (node / self.tree.degrees[level], hash as u64 % self.tree.capacities[level]);
        }
        bucket as usize
    }

    fn sketch(&self, vector: &Vector) -> Vec<Trace> {
        let mut buckets = vec![Trace::default(); self.tree.capacities[0] as usize];
        let (mut last, mut power) = (0, BigUint::from(1u8));
        for (&index, &value) in vector {
            power = power * self.alpha_to(index - last) % self.p;
            last = index;
            let value = BigUint::from(value);
            let trace = [value.clone(), &value * index, &value * &value, &value * &power];
            for (sum, term) in buckets[self.leaf_to_root(index)].iter_mut().zip(trace) {
                *sum = (&*sum + term) % self.p;
            }
        }
        buckets
    }

    fn alpha_to(&self, exponent: u64) -> BigUint {
        if exponent == 1 { self.alpha.clone() } else { self.alpha.modpow(&exponent.into(), self.p) }
    }

    /// The rebuilding step and the filtering step, on one bucket.
    fn recover(&self, u: &Trace, w: &Trace) -> Option<Triple> {
        let p = self.p;
        let [value, product, square, hash] = std::array::from_fn(|i| (&u[i] + p - &w[i]) % p);
        let half_inverse = (&value * 2u8).modinv(p)?;
        let index = u64::try_from(product * 2u8 * &half_inverse % p).ok()?;
        let value_squared = &value * &value % p;
        let x = (&square + &value_squared) * &half_inverse % p;
        let y = (&square + p - &value_squared) * &half_inverse % p;
        if index >= self.tree.leaves(0) || hash != self.alpha_to(index) * (&x + p - &y) % p {
            return None;
        }
        Some((index, x.try_into().ok()?, y.try_into().ok()?))
    }
}

/// HMR-recover of the two HMR-sketches, which fails with a chance of at most `delta`.
pub fn hmr(tree: &Tree, u: &Vector, w: &Vector, delta: f64, dice: &mut Dice) -> BTreeSet<Triple> {
    let p = &((BigUint::from(1u8) << 521) - 1u8);
    let redundancy = (8.0 * ((tree.leaves(0) as f64).ln() - delta.log2() + 2.0)).ceil() as usize;
    let choose = |_| Superposition {
        tree,
        p,
        alpha: BigUint::from_bytes_le(&dice.bytes::<80>()) % p,
        routing: tree
            .degrees
            .iter()
            .map(|_| [(); 2].map(|()| dice.below((1 << 61) - 1) as u128))
            .collect(),
    };
    let schemes: Vec<_> = (0..redundancy).map(choose).collect();
    let claims = schemes.par_iter().map(|scheme| {
        let (u, w) = (scheme.sketch(u), scheme.sketch(w));
        u.iter().zip(&w).filter_map(|(u, w)| scheme.recover(u, w)).collect::<BTreeSet<_>>()
    });
    let mut votes = BTreeMap::<Triple, usize>::new();
    for triple in claims.flatten_iter().collect::<Vec<_>>() {
        *votes.entry(triple).or_default() += 1;
    }
    votes
        .into_iter()
        .filter(|&(_, votes)| 2 * votes > redundancy)
        .map(|(triple, _)| triple)
        .collect()
}
