//! Splitting, grammars and the threshold fingerprint.

use std::collections::HashSet;

use super::super::basic_decomp::Node;
use super::super::grammar::{Grammar, Rule};
use super::super::internals::watermarks;
use super::super::main_decomp::{MainDecomp, ParseRoot};
use super::super::parameters::Parameters;
use super::super::randomness::Randomness;
use crate::edit::testing::{Dice, Placement, Shape};

/// The root and the distinct rules of a string that is fed in pieces of `piece` bytes.
fn parse(bytes: &[u8], piece: usize, randomness: &Randomness) -> (ParseRoot, Vec<Rule>) {
    let mut rules = Vec::new();
    let mut visit = |node: &Node| rules.push(node.rule);
    let mut decomp = MainDecomp::new(&Parameters::new(16, 0), randomness);
    bytes.chunks(piece).for_each(|piece| decomp.feed(piece, &mut visit));
    let root = decomp.finish(&mut visit);
    rules.sort_unstable();
    rules.dedup();
    (root, rules)
}

fn decode(root: ParseRoot, rules: Vec<Rule>, randomness: &Randomness) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    Grammar::new(rules, randomness)?.basic_decode(root.symbol, &mut bytes).map(|()| bytes)
}

#[test]
fn a_grammar_decodes_to_its_string_however_that_was_fed() {
    let mut dice = Dice::new(1);
    for shape in Shape::ALL {
        for len in [1, 36, 37, 84, 85, 500, 20_000] {
            let (bytes, randomness) =
                (dice.string(shape, len), Randomness::new(&dice.bytes().into(), 0));
            let (root, rules) = parse(&bytes, len, &randomness);
            assert_eq!(parse(&bytes, 1 + dice.below(100), &randomness), (root, rules.clone()));
            assert_eq!(decode(root, rules, &randomness), Some(bytes), "{shape:?} {len}");
        }
    }
}

#[test]
fn a_grammar_does_not_decode_if_any_rule_is_missing() {
    let mut dice = Dice::new(2);
    for shape in Shape::ALL {
        let randomness = Randomness::new(&dice.bytes().into(), 0);
        let (root, rules) = parse(&dice.string(shape, 1500), 1500, &randomness);
        for missing in 0..rules.len() {
            let others = [&rules[..missing], &rules[missing + 1..]].concat();
            assert_eq!(decode(root, others, &randomness), None, "{shape:?}");
        }
    }
}

#[test]
fn runs_and_periods_have_small_grammars() {
    let mut dice = Dice::new(3);
    for period in [1, 2, 7, 31, 40, 100] {
        let bytes = dice.string(Shape::Random, period).repeat(200_000 / period);
        let (_, rules) = parse(&bytes, 4096, &Randomness::new(&dice.bytes().into(), 0));
        assert!(rules.len() < 40, "period {period}: {} rules", rules.len());
    }
}

#[test]
fn an_edit_changes_few_rules() {
    let mut dice = Dice::new(4);
    for shape in Shape::ALL {
        let randomness = Randomness::new(&dice.bytes().into(), 0);
        let old = dice.string(shape, 100_000);
        let new = dice.edited(&old, 10, Placement::Scattered);
        let before: HashSet<_> =
            parse(&old, 4096, &randomness).1.iter().map(|rule| rule.0).collect();
        let after = parse(&new, 4096, &randomness).1;
        let fresh = after.iter().filter(|rule| !before.contains(&rule.0)).count();
        assert!((1..200).contains(&fresh), "{shape:?}: {fresh} of {} rules", after.len());
    }
}

#[test]
fn the_threshold_fingerprint_tells_many_edits_from_one() {
    let (mut dice, parameters) = (Dice::new(5), Parameters::new(64, 0));
    let (old, seed) = (dice.string(Shape::Random, 200_000), dice.bytes().into());
    let (fragments, _) = watermarks(&old, &seed, &parameters);
    let percent_kept = |places: &mut dyn Iterator<Item = usize>| {
        let mut new = old.clone();
        places.for_each(|at| new[at] ^= 1);
        let after: HashSet<_> = watermarks(&new, &seed, &parameters).0.into_iter().collect();
        100 * fragments.iter().filter(|&fragment| after.contains(fragment)).count()
            / fragments.len()
    };
    let mut one_each = fragments.iter().map(|(range, _)| range.start + dice.below(range.len()));
    assert!(percent_kept(&mut one_each) > 75);
    assert_eq!(percent_kept(&mut (0..old.len()).step_by(8)), 0);
}
