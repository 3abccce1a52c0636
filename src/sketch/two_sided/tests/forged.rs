//! Sketches that were not made by reading a file.

use super::super::forger::Forger;
use super::super::grammar::{self, MAX_LEN, ParseRoot};
use super::super::hmr::{HmrTable, ROUTES, VectorEntry};
use super::super::sketch::SketchBody;
use super::super::tables::Tables;
use super::super::v2::leaf::Rule;
use super::super::{ed_recover, ed_sketch_as, field};
use super::VERSIONS;
use crate::edit::testing::{Dice, Placement, Shape};
use crate::edit::{Edit, Recovery};

#[test]
fn edits_in_a_petabyte_of_zeros_are_found_without_reading_it() {
    let mut forger = Forger::new();
    let [zeros, marked, short] =
        [&[0; 32][..], &[&[0; 31][..], &[7]].concat(), &[0; 31]].map(|text| forger.literal(text));
    let old = forger.group(&[(zeros, 1 << 45)]);
    let new = forger.group(&[(zeros, (1 << 44) - 1), (marked, 1), (zeros, 1 << 44)]);
    let at = (1 << 49) - 1;
    assert_eq!(
        forger.recover(old, new),
        Recovery::Edits(vec![Edit::Sub { x: at, y: at, old: 0, new: 7 }])
    );
    // The canonical alignment deletes as late as it can.
    let new = forger.group(&[(short, 1), (zeros, (1 << 45) - 1)]);
    let at = (1 << 50) - 1;
    assert_eq!(forger.recover(old, new), Recovery::Edits(vec![Edit::Del { x: at, y: at, old: 0 }]));
}

#[test]
fn grammar_bombs_give_large() {
    // Two Thue-Morse strings, whose rules double the length and hold no run.
    let mut forger = Forger::new();
    let mut pair = [forger.literal(b"a"), forger.literal(b"b")];
    while pair[0].symbol.len < MAX_LEN {
        let [a, b] = pair;
        pair = [forger.group(&[(a, 1), (b, 1)]), forger.group(&[(b, 1), (a, 1)])];
    }
    assert_eq!(forger.recover(pair[0], pair[1]), Recovery::Large);

    // Runs whose periods have a common multiple that is too long to leave out cheaply.
    let mut forger = Forger::new();
    let byte = forger.literal(b"a");
    let [a, b] = [4099, 4111].map(|count| forger.group(&[(byte, count)]));
    let [old, new] = [(a, 4111 << 30), (b, 4099 << 30)].map(|run| forger.group(&[run]));
    assert_eq!(forger.recover(old, new), Recovery::Large);
}

#[test]
fn rules_of_arbitrary_bytes_give_large() {
    let mut dice = Dice::new(1);
    for _ in 0..20 {
        let mut forger = Forger::new();
        let mut root = |forger: &mut Forger| {
            let mut rule = grammar::Rule(dice.bytes());
            rule.0[0] %= 130;
            // Long numbers, zeros and noise.
            rule.0[1 + dice.below(30)..][..7].fill([0xff, 0x80, 0][dice.below(3)]);
            ParseRoot { symbol: forger.add(rule.into(), 1 << 20), literal_sum: 0 }
        };
        let roots: Vec<_> = (0..300).map(|_| root(&mut forger)).collect();
        assert_eq!(forger.recover(roots[0], roots[1]), Recovery::Large);
    }
}

#[test]
fn tables_or_literal_sums_that_do_not_add_up_give_large() {
    let mut dice = Dice::new(2);
    let (old, seed) = (dice.string(Shape::Text, 60_000), dice.bytes().into());
    let new = dice.edited(&old, 4, Placement::Scattered);
    let spoil_sum = |root: &mut ParseRoot, _: &mut HmrTable| root.literal_sum ^= 1;
    let spoil_table = |_: &mut ParseRoot, table: &mut HmrTable| {
        table.buckets.iter_mut().for_each(|bucket| bucket.0[0] = field::add(bucket.0[0], 1));
    };
    for version in VERSIONS {
        let [old, new] = [&old, &new].map(|file| ed_sketch_as(version, file, &seed, 4).unwrap());
        assert_ne!(ed_recover(&old, &new).unwrap(), Recovery::Large);
        for spoil in [spoil_sum, spoil_table] {
            let mut new = new.clone();
            match &mut new.content {
                SketchBody::Tables(Tables::V1(tables)) => {
                    tables.0.iter_mut().for_each(|one| spoil(&mut one.root, &mut one.locations));
                }
                SketchBody::Tables(Tables::V2(tables)) => {
                    spoil(&mut tables.root, &mut tables.rules)
                }
                SketchBody::File(_) => panic!("the file is too short to have tables"),
            }
            assert_eq!(ed_recover(&old, &new).unwrap(), Recovery::Large);
        }
    }
}

#[test]
fn a_mismatch_in_only_one_of_its_buckets_does_not_peel_for_ever() {
    let (zero, hash) = (HmrTable::new(vec![170]), Forger::new().randomness.items);
    let mut table = zero.clone();
    table.hmr_sketch(&[VectorEntry { leaf: Rule::literal(b"a"), value: 1 }], &hash);
    let first_route = table.buckets.len() / ROUTES;
    table.buckets[first_route..].fill(Default::default());
    assert!(table.hmr_recover::<Rule>(&zero, &hash).len() <= 2 * table.buckets.len());
}
