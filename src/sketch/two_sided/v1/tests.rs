//! What only version 1 has.

use super::Tables;
use super::parameters::LARGE_FILE;
use crate::edit::testing::{self, Dice, Placement};
use crate::edit::{Recovery, align};
use crate::sketch::two_sided::shape::{Shape, Version};

#[test]
fn sizes_may_straddle_the_step_in_the_location_table() {
    let mut dice = Dice::new(7);
    let (old, seed) = (dice.string(testing::Shape::Text, 50_000), dice.bytes().into());
    let new = dice.edited(&old, 4, Placement::Scattered);
    let shape = |size| Shape::new(Version::V1, &seed, 4, size);
    let tables = |file: &Vec<u8>, size| Tables::main_sketch(file, &shape(size)).unwrap().0;
    for (a, b) in [(LARGE_FILE, LARGE_FILE + 1), (LARGE_FILE + 1, LARGE_FILE)] {
        let edits = tables(&old, a).recover(&tables(&new, b), &shape(a));
        assert_eq!(edits.map(Recovery::Edits), Some(align(&old, &new, 4).unwrap()));
    }
}
