use super::sent;
use crate::edit::ReadAt;
use crate::edit::testing::{Dice, Placement, Shape};
use crate::update::distance::distance;
use crate::update::sketch::Format;
use crate::update::{Error, Sketch, file};

fn sketch_for(dice: &mut Dice, new: &Vec<u8>, copies: &[&Vec<u8>]) -> (Sketch, usize) {
    let copies = Vec::from_iter(copies.iter().map(|&copy| copy as &dyn ReadAt));
    let update = file::sketch(new, &copies, dice.bytes().into()).unwrap();
    sent(&Sketch::new(Format::Update(update.into())))
}

fn patched(sketch: &Sketch, old: &Vec<u8>) -> Result<Vec<u8>, Error> {
    let mut new = Vec::new();
    sketch.patch_file(old, &mut new).map(|_| new)
}

#[test]
fn a_sketch_for_some_copies_has_the_least_k_and_serves_exactly_those_within_it() {
    let mut dice = Dice::new(1);
    for shape in Shape::ALL {
        for placement in Placement::ALL {
            for edits in [0, 1, 7, 32, 60, 200] {
                let len = [0, 1, 17, 3000, 70_001][dice.below(5)];
                let new = dice.string(shape, len);
                let copies = [edits, edits / 2].map(|edits| dice.edited(&new, edits, placement));
                let (sketch, _) = sketch_for(&mut dice, &new, &copies.each_ref());
                let k = copies.iter().map(|copy| distance(copy, &new, 200).unwrap()).max();
                let case = format!("{shape:?}, {placement:?}, {edits} edits in {len} bytes");
                assert_eq!(Some(sketch.k()), k, "{case}");
                copies.iter().for_each(|copy| assert!(patched(&sketch, copy).unwrap() == new));

                let k = sketch.k().unwrap();
                assert!(sketch.is_general() || k > 32, "{case}");
                let near = dice.edited(&new, k as usize, Placement::Scattered);
                assert!(!sketch.is_general() || patched(&sketch, &near).unwrap() == new, "{case}");
                let far = [&new[..], &vec![b'!'; k as usize + 1]].concat();
                assert!(matches!(patched(&sketch, &far), Err(Error::Large { .. })), "{case}");
            }
        }
    }
}

#[test]
fn one_substitution_beyond_k_is_large_although_the_buckets_would_do() {
    let mut dice = Dice::new(2);
    let new = dice.string(Shape::Random, 50_000);
    let [at_k, beyond] = [10, 11].map(|edits| {
        let mut old = new.clone();
        old[100..100 + edits].iter_mut().for_each(|byte| *byte ^= 1);
        old
    });
    let (sketch, _) = sketch_for(&mut dice, &new, &[&at_k]);
    assert!(matches!(patched(&sketch, &beyond), Err(Error::Large { k: Some(10) })));
}

#[test]
fn large_changes_cost_about_their_new_bytes() {
    let mut dice = Dice::new(3);
    let (old, fresh) = (dice.string(Shape::Random, 600_000), dice.string(Shape::Random, 30_000));
    let cases = [
        ("appended", [&old[..], &fresh].concat(), fresh.len()),
        ("inserted", [&old[..7777], &fresh, &old[7777..]].concat(), fresh.len()),
        ("cut", [&old[..7777], &old[400_000..]].concat(), 0),
        ("moved", [&old[300_001..], &old[..300_001]].concat(), 0),
        ("replaced", fresh.clone(), fresh.len()),
        ("emptied", Vec::new(), 0),
    ];
    for (name, new, fresh_len) in cases {
        let near = dice.edited(&new, 3, Placement::Scattered);
        let (sketch, len) = sketch_for(&mut dice, &new, &[&old, &near]);
        assert!(len < fresh_len + 1500, "{name}: {len} bytes");
        assert!([old.clone(), near].iter().all(|copy| patched(&sketch, copy).unwrap() == new));
    }
}

#[test]
fn carried_bytes_that_do_not_fit_in_memory_pass_through_a_file() {
    let mut dice = Dice::new(4);
    let new = dice.string(Shape::Random, 100_000).repeat(100);
    let (sketch, len) = sketch_for(&mut dice, &new, &[&Vec::new()]);
    assert!(len < 110_000 && patched(&sketch, &Vec::new()).unwrap() == new, "{len} bytes");
}

#[test]
fn any_damage_to_a_stored_sketch_is_an_error() {
    let mut dice = Dice::new(5);
    let old = dice.string(Shape::Text, 9000);
    let new = [&old[..], &dice.string(Shape::Random, 200)].concat();
    let mut bytes = Vec::new();
    sketch_for(&mut dice, &new, &[&old]).0.write(&mut bytes).unwrap();
    for at in 0..bytes.len() {
        let mut flipped = bytes.clone();
        flipped[at] ^= 4;
        assert!(Sketch::read(&mut &flipped[..]).is_err());
        assert!(Sketch::read(&mut &bytes[..at]).is_err());
    }
}
