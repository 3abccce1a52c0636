//! Splitting, grammars and the threshold fingerprint.

use std::collections::{HashMap, HashSet};

use super::batch::Batch;
use super::leaf::{Rule, grammar};
use super::literal::Splitter;
use super::main_decomp::MainDecomp;
use super::parameters::Parameters;
use super::tables::randomness;
use super::threshold::{ThresholdFingerprint, Watermarked};
use crate::edit::testing::{Dice, Placement, Shape};
use crate::sketch::two_sided::field;
use crate::sketch::two_sided::grammar::ParseRoot;
use crate::sketch::two_sided::shape::{self, Version};

/// The stages of a sketch under one seed.
struct Parser(shape::Shape);

/// Each distinct rule with its weight.
type Weights = HashMap<Rule, u64>;

impl Parser {
    fn new(k: u32, dice: &mut Dice) -> Self {
        Self(shape::Shape::new(Version::V2, &dice.bytes().into(), k, 0))
    }

    /// Feeds `bytes` in pieces of `piece` bytes, and visits what each piece releases.
    fn split(&self, bytes: &[u8], piece: usize, mut visit: impl FnMut(&mut Watermarked)) {
        let randomness = randomness(&self.0);
        let mut splitter = Splitter::new(&randomness);
        let mut watermarks = ThresholdFingerprint::new(&Parameters::new(&self.0));
        let mut literals = Watermarked::default();
        for piece in bytes.chunks(piece).chain([&[][..]]) {
            splitter.feed(piece, piece.is_empty(), &mut |literal| watermarks.push(literal));
            watermarks.release(piece.is_empty(), &mut literals);
            visit(&mut literals);
        }
    }

    fn parse(&self, bytes: &[u8], piece: usize) -> (ParseRoot, Weights) {
        let (parameters, randomness) = (Parameters::new(&self.0), randomness(&self.0));
        let (mut decomp, mut batch) = (MainDecomp::new(&parameters, &randomness), Batch::default());
        self.split(bytes, piece, |literals| batch.fill(literals));
        decomp.parse(&mut batch);
        let (root, mut weights) = (decomp.finish(&mut batch), Weights::new());
        batch.take_entries(|entries| {
            for entry in entries {
                let weight = weights.entry(entry.leaf).or_default();
                *weight = field::add(*weight, entry.value);
            }
        });
        (root, weights)
    }

    fn decode(&self, root: ParseRoot, rules: impl Iterator<Item = Rule>) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        grammar(rules, &randomness(&self.0))?.basic_decode(root.symbol, &mut bytes).map(|()| bytes)
    }

    fn watermarks(&self, bytes: &[u8]) -> HashSet<u64> {
        let mut all = HashSet::new();
        self.split(bytes, 4096, |literals| {
            all.extend(std::iter::from_fn(|| Some(literals.pop()?.1)));
        });
        all
    }
}

#[test]
fn a_grammar_decodes_to_its_string_however_that_was_fed() {
    let mut dice = Dice::new(1);
    for shape in Shape::ALL {
        for len in [1, 40, 41, 56, 57, 500, 60_000] {
            let (bytes, parser) = (dice.string(shape, len), Parser::new(16, &mut dice));
            let (root, weights) = parser.parse(&bytes, len);
            assert!(parser.parse(&bytes, 1 + dice.below(100)) == (root, weights.clone()));
            assert_eq!(parser.decode(root, weights.into_keys()), Some(bytes), "{shape:?} {len}");
        }
    }
}

#[test]
fn a_grammar_does_not_decode_if_any_rule_is_missing() {
    let mut dice = Dice::new(2);
    for shape in Shape::ALL {
        let parser = Parser::new(16, &mut dice);
        let (root, weights) = parser.parse(&dice.string(shape, 1500), 1500);
        for missing in weights.keys() {
            let others = weights.keys().filter(|&rule| rule != missing).copied();
            assert_eq!(parser.decode(root, others), None, "{shape:?}");
        }
    }
}

#[test]
fn runs_and_periods_have_small_grammars() {
    let mut dice = Dice::new(3);
    for period in [1, 2, 7, 31, 40, 100] {
        let bytes = dice.string(Shape::Random, period).repeat(200_000 / period);
        let (_, weights) = Parser::new(16, &mut dice).parse(&bytes, 4096);
        assert!(weights.len() < 40, "period {period}: {} rules", weights.len());
    }
}

#[test]
fn an_edit_changes_few_weights() {
    let mut dice = Dice::new(4);
    for shape in Shape::ALL {
        let (old, parser) = (dice.string(shape, 100_000), Parser::new(16, &mut dice));
        let new = dice.edited(&old, 10, Placement::Scattered);
        let (before, after) = (parser.parse(&old, 4096).1, parser.parse(&new, 4096).1);
        let changed =
            after.iter().filter(|&(rule, weight)| before.get(rule) != Some(weight)).count();
        assert!((1..600).contains(&changed), "{shape:?}: {changed} of {} rules", after.len());
    }
}

#[test]
fn many_edits_in_one_place_change_the_watermarks_further_away_than_one_does() {
    let mut dice = Dice::new(5);
    let (old, parser) = (dice.string(Shape::Random, 400_000), Parser::new(512, &mut dice));
    let before = parser.watermarks(&old);
    // The watermarks that change around each of 40 places, beyond the edited literals.
    let reach = |literals: usize| {
        let mut new = old.clone();
        for place in (5000..old.len()).step_by(10_000) {
            (0..literals).for_each(|literal| new[place + 28 * literal] ^= 1);
        }
        parser.watermarks(&new).difference(&before).count() / 40 - literals
    };
    let (one, many) = (reach(1), reach(30));
    assert!(one >= 8 && 3 * many > 4 * one, "{one} {many}");
}
