//! Files that have the same passages in different places. Version 1 cannot tell them apart.

use super::super::Version;
use super::recover;
use crate::edit::testing::{Dice, Shape};
use crate::edit::{Recovery, align};

fn assert_canonical(old: &[u8], new: &[u8], k: u32, dice: &mut Dice, case: &str) {
    let canonical = align(&old, &new, k).unwrap();
    assert_ne!(canonical, Recovery::Large, "{case}");
    assert_eq!(recover(Version::V2, old, new, &dice.bytes().into(), k), canonical, "{case}");
}

#[test]
fn two_nearly_equal_passages_trade_places() {
    let mut dice = Dice::new(5);
    for len in [20, 100, 1000, 30_000] {
        let (padding, first) =
            (dice.string(Shape::Random, 60_000), dice.string(Shape::Random, len));
        let mut second = first.clone();
        second[len / 2] ^= 1;
        let old = [&padding[..], &first, &second].concat();
        let new = [&padding[..], &second, &first].concat();
        assert_canonical(&old, &new, 4, &mut dice, &format!("{len} bytes"));
        if len == 30_000 {
            assert_eq!(recover(Version::V1, &old, &new, &[0; 32].into(), 4), Recovery::Large);
        }
    }
}

#[test]
fn flags_move_between_rows() {
    let mut dice = Dice::new(6);
    for (row_len, has_ids) in [(1, false), (39, false), (200, true), (8000, false), (8000, true)] {
        let (row, rows) = (dice.string(Shape::Text, row_len - 1), 200_000 / row_len);
        let flags: Vec<u8> = (0..rows).map(|_| u8::from(dice.below(10) == 0)).collect();
        let mut moved = flags.clone();
        for _ in 0..8 {
            let from = dice.below(rows);
            let to = (from..rows).chain(0..from).find(|&to| moved[to] != moved[from]);
            moved.swap(from, to.unwrap_or(from));
        }
        let [old, new] = [flags, moved].map(|flags| {
            let id = |number: usize| if has_ids { number.to_string() } else { String::new() };
            let rows = flags.iter().enumerate();
            rows.flat_map(|(n, &flag)| [id(n).as_bytes(), &row, &[flag], &row].concat())
                .collect::<Vec<_>>()
        });
        assert_canonical(&old, &new, 16, &mut dice, &format!("rows of {row_len}, {has_ids}"));
    }
}

/// A third of the way into the first copy, its distance from the start is a quarter of that in the
/// second. So it is the same number of ticks where the tick is four times as long.
#[test]
fn an_edit_moves_to_the_same_place_in_a_second_copy() {
    let mut dice = Dice::new(7);
    let copy = dice.string(Shape::Random, 120_000);
    for at in (1..12).map(|twelfth| twelfth * copy.len() / 12) {
        let mut edited = copy.clone();
        edited[at] ^= 1;
        let (old, new) = ([&edited[..], &copy].concat(), [&copy[..], &edited].concat());
        assert_canonical(&old, &new, 2, &mut dice, &format!("at {at}"));
    }
}
