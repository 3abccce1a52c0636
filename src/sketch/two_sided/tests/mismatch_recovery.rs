//! The two promises of the theorem on hierarchical mismatch recovery.

use std::collections::{BTreeMap, BTreeSet};

use super::super::field;
use super::super::grammar::Rule;
use super::super::hmr::{AncestorPath, HmrTable, Leaf, ROUTES, VectorEntry};
use super::super::randomness::{Randomness, SeededHash};
use super::super::superposition::EncodedIndex;
use super::super::v1::leaf::{RULE_BYTES, RoutedRule};
use super::super::v1::parameters::Parameters;
use super::reference::{self, Tree, Triple, Vector, mismatches};
use crate::edit::testing::Dice;

fn entry(tree: &Tree, mut index: u64, value: u64) -> VectorEntry<RoutedRule> {
    let (mut path, mut leaf) = (AncestorPath::default(), [0; RULE_BYTES]);
    let (last, ancestors) = tree.degrees.split_last().unwrap();
    leaf[RULE_BYTES - 8..].copy_from_slice(&(index % last).to_le_bytes());
    index /= last;
    for (name, degree) in path.iter_mut().zip(ancestors).rev() {
        (*name, index) = ((index % degree) as u16, index / degree);
    }
    VectorEntry { leaf: RoutedRule { path, rule: Rule(leaf) }, value }
}

fn table(tree: &Tree, vector: &Vector, hash: &SeededHash) -> HmrTable {
    let mut table =
        HmrTable::new(tree.capacities.iter().map(|&capacity| capacity as u32).collect());
    let entries: Vec<_> = vector.iter().map(|(&index, &value)| entry(tree, index, value)).collect();
    table.hmr_sketch(&entries, hash);
    table
}

/// What the product recovers. Asserts soundness: each is a mismatch, with the right difference.
fn fast(tree: &Tree, u: &Vector, w: &Vector, dice: &mut Dice) -> BTreeSet<Triple> {
    let hash = Randomness::new(&dice.bytes().into(), 0).items;
    let truth: BTreeMap<_, _> = mismatches(u, w)
        .into_iter()
        .map(|triple| (entry(tree, triple.0, 0).leaf, triple))
        .collect();
    let found = table(tree, u, &hash).hmr_recover::<RoutedRule>(&table(tree, w, &hash), &hash);
    let check = found.iter().map(|found| {
        let triple = *truth.get(&found.leaf).expect("a false mismatch");
        let item = EncodedIndex::new(found.leaf.index(), &hash);
        assert_eq!(found.trace, item.trace(item.weight(field::sub(triple.1, triple.2))));
        triple
    });
    check.collect()
}

/// Vectors that agree in some places, differ in `scattered`, and differ in the first `flood`.
fn vectors(tree: &Tree, scattered: usize, flood: u64, dice: &mut Dice) -> (Vector, Vector) {
    let leaves = tree.degrees.iter().product::<u64>() as usize;
    let value = |dice: &mut Dice| 1 + dice.below(1 << 60) as u64;
    let mut u: Vector = (0..10).map(|_| (dice.below(leaves) as u64, value(dice))).collect();
    let mut w = u.clone();
    for number in 0..scattered {
        // In turn an entry of u alone, of w alone, and of both.
        let index = dice.below(leaves) as u64;
        u.extend((number % 3 != 1).then(|| (index, value(dice))));
        w.extend((number % 3 != 0).then(|| (index, value(dice))));
    }
    // All of one value, as the rules of a fragment are.
    let watermark = value(dice);
    u.extend((0..flood).map(|index| (index, watermark)));
    (u, w)
}

/// The tree of the last table of version 1, which is the deepest that is in use.
fn deepest_tree(k: u32) -> Tree {
    let parameters = Parameters::new(k, 0);
    let capacities = parameters.capacities(parameters.levels.len() - 1);
    let mut degrees = vec![256; capacities.len()];
    degrees[capacities.len() - 1] = 1 << 20;
    Tree { degrees, capacities: capacities.into_iter().map(u64::from).collect() }
}

#[test]
fn accessible_mismatches_are_recovered_beside_a_flood_ten_times_the_sketch() {
    let mut dice = Dice::new(1);
    for (k, scattered) in [(64, 15), (256, 150), (300, 100)] {
        let tree = deepest_tree(k);
        let (u, w) = vectors(&tree, scattered, 10 * ROUTES as u64 * tree.capacities[0], &mut dice);
        let accessible = tree.accessible(&u, &w);
        assert!(2 * accessible.len() > scattered, "k = {k}");
        assert!(accessible.is_subset(&fast(&tree, &u, &w, &mut dice)), "k = {k}");
    }
}

#[test]
fn without_routing_the_same_flood_drowns_everything() {
    let (mut dice, mut tree) = (Dice::new(2), deepest_tree(64));
    tree.capacities[1] = tree.capacities[0];
    let (u, w) = vectors(&tree, 15, 10 * ROUTES as u64 * tree.capacities[0], &mut dice);
    assert_eq!(fast(&tree, &u, &w, &mut dice), BTreeSet::new());
}

#[test]
fn nothing_false_is_reported_at_any_load() {
    let mut dice = Dice::new(3);
    let tree = Tree { degrees: vec![1 << 20], capacities: vec![100] };
    for load in (0..1200).step_by(20) {
        let (u, w) = vectors(&tree, load / 2, load as u64 / 2, &mut dice);
        let found = fast(&tree, &u, &w, &mut dice);
        if load <= 260 {
            assert_eq!(found, mismatches(&u, &w), "load {load}");
        }
    }
}

#[test]
fn recovers_all_that_the_papers_own_scheme_does() {
    let mut dice = Dice::new(4);
    let shallow = Tree { degrees: vec![32, 1024], capacities: vec![256, 16] };
    let deep = Tree { degrees: vec![16, 4, 128], capacities: vec![512, 32, 16] };
    for (tree, scattered, flood) in [(shallow, 14, 1024), (deep, 9, 512)] {
        let (u, w) = vectors(&tree, scattered, flood, &mut dice);
        let accessible = tree.accessible(&u, &w);
        let slow = reference::hmr(&tree, &u, &w, 0.125, &mut dice);
        assert!(accessible.len() >= 4 && accessible.is_subset(&slow));
        assert!(slow.is_subset(&mismatches(&u, &w)));
        assert!(slow.is_subset(&fast(&tree, &u, &w, &mut dice)));
    }
}
