use super::*;
use crate::edit::testing::{Dice, Placement, Shape};
use crate::edit::{self, ReadAt, Recovery};
use crate::sketch::{COLLIDING_SIZE, Seed};

fn distance(old: &Vec<u8>, new: &Vec<u8>) -> (u32, Recovery) {
    match edit::align(old, new, 1000).unwrap() {
        Recovery::Edits(edits) => (edits.len() as u32, Recovery::Edits(edits)),
        Recovery::Large => panic!("more edits than were made"),
    }
}

fn recover(dice: &mut Dice, old: &Vec<u8>, new: &Vec<u8>, k: u32) -> Recovery {
    let bytes = Sketch::new(old, &dice.bytes().into(), k).unwrap().to_bytes();
    Sketch::from_bytes(&bytes).unwrap().recover(new).unwrap()
}

#[test]
fn recovers_the_canonical_edits_at_k_and_says_large_one_beyond() {
    let mut dice = Dice::new(1);
    for shape in Shape::ALL {
        for placement in Placement::ALL {
            for edits in [0, 1, 2, 5, 6, 16, 33, 150] {
                let len = [0, 1, 17, 3000, 65_536, 70_001, 300_000][dice.below(7)];
                let old = dice.string(shape, len);
                let new = dice.edited(&old, edits, placement);
                let (k, canonical) = distance(&old, &new);
                let case = format!("{shape:?}, {placement:?}, {k} edits in {len} bytes");
                assert_eq!(recover(&mut dice, &old, &new, k), canonical, "{case}");
                if k > 0 {
                    assert_eq!(recover(&mut dice, &old, &new, k - 1), Recovery::Large, "{case}");
                }
            }
        }
    }
}

#[test]
fn recovers_4096_edits() {
    let mut dice = Dice::new(2);
    let old = dice.string(Shape::Random, 3 << 20);
    let mut new = old.clone();
    new.iter_mut().step_by(768).for_each(|byte| *byte ^= 1);
    let Recovery::Edits(edits) = recover(&mut dice, &old, &new, 4096) else { panic!("LARGE") };
    assert_eq!(edits.len(), 4096);
}

#[test]
fn size_follows_k_log_n_over_k_and_never_passes_the_file() {
    let mut dice = Dice::new(3);
    for (len, k) in [(1 << 16, 8), (1 << 22, 8), (1 << 22, 32), (100, 32)] {
        let old = dice.string(Shape::Random, len);
        let size = Sketch::new(&old, &dice.bytes().into(), k).unwrap().to_bytes().len();
        let bound = 8 * k as usize * (len / k as usize).ilog2() as usize;
        assert!(size <= bound.min(len) + 100, "{size} bytes for k = {k} of {len}");
    }
}

#[test]
fn any_damage_to_a_stored_sketch_is_an_error() {
    let mut dice = Dice::new(4);
    let old = dice.string(Shape::Text, 9000);
    let bytes = Sketch::new(&old, &dice.bytes().into(), 2).unwrap().to_bytes();
    for at in 0..bytes.len() {
        let mut flipped = bytes.clone();
        flipped[at] ^= 4;
        assert!(Sketch::from_bytes(&flipped).is_err());
        assert!(Sketch::from_bytes(&bytes[..at]).is_err());
    }
}

#[test]
fn colliding_fingerprints_give_an_error_and_never_wrong_edits() {
    let mut dice = Dice::new(5);
    let seed = Seed::from(dice.bytes());
    let old = dice.string(Shape::Random, COLLIDING_SIZE as usize);
    let mut new = old.clone();
    new.swap(20_000, 20_001);
    let found = Sketch::new(&old, &seed, 4).unwrap().recover(&new);
    assert!(matches!(found, Err(Error::Collision)), "{found:?}");
}

#[test]
fn rounds_recover_old_when_edits_are_sparse() {
    let mut dice = Dice::new(6);
    for shape in Shape::ALL {
        for edits in [1, 3, 40, 200] {
            let old = dice.string(shape, 1 << 20);
            let new = dice.edited(&old, edits, Placement::Scattered);
            let decoder = rounds::run_locally(&old, &new, &dice.bytes().into(), 5).unwrap();
            let rebuilt = decoder.old(&new).unwrap_or_else(|| panic!("{shape:?}, {edits} edits"));
            assert_eq!(edit::read_range(&rebuilt, 0..rebuilt.size()).unwrap(), old);
        }
    }
}

#[test]
fn rounds_find_moved_blocks_and_only_true_matches() {
    let mut dice = Dice::new(7);
    let old = dice.string(Shape::Random, 3 << 20);
    let fresh = dice.string(Shape::Random, 50_000);
    let new = [&old[2_000_000..], &fresh, &old[..900_000], &old[1_000_000..2_000_000]].concat();
    let decoder = rounds::run_locally(&old, &new, &dice.bytes().into(), 5).unwrap();
    let matches = decoder.matches();
    for known in matches {
        let len = known.len as usize;
        assert_eq!(old[known.old as usize..][..len], new[known.new as usize..][..len]);
    }
    let matched: u64 = matches.iter().map(|known| known.len).sum();
    assert!(new.size() - matched < 51_000);
}

#[test]
fn insertions_are_found_without_the_levels_below_them() {
    let mut dice = Dice::new(8);
    for shape in Shape::ALL {
        for len in [100, 5000, 30_001] {
            let old = dice.string(shape, len);
            for at in [0, 1, dice.below(len), len - 1] {
                let new = [&old[..at], b"an inserted line\n", &old[at..]].concat();
                // With no rounds, the first sketch is all there is, and it has no leaves.
                let decoder = rounds::run_locally(&old, &new, &dice.bytes().into(), 0).unwrap();
                let rebuilt = decoder.old(&new).unwrap_or_else(|| panic!("{shape:?}, at {at}"));
                assert_eq!(edit::read_range(&rebuilt, 0..rebuilt.size()).unwrap(), old);
            }
        }
    }
}
