//! From two files to their edits.

use std::io;
use std::sync::Mutex;

use super::super::internals::outcomes;
use super::super::parameters::{LARGE_FILE, Parameters};
use super::super::randomness::Randomness;
use super::super::reconstruct::main_reconstruct;
use super::super::scheme::main_sketches;
use super::super::{Error, MAX_K, ed_recover, ed_sketch};
use super::{max_stored_file_len, recover};
use crate::edit::testing::{Dice, Placement, Shape};
use crate::edit::{ReadAt, Recovery, align};

#[test]
fn gives_the_canonical_edits_of_every_shape() {
    let mut dice = Dice::new(1);
    for k in [1, 4, 16] {
        for shape in Shape::ALL {
            for placement in Placement::ALL {
                let old = dice.string(shape, max_stored_file_len(k) + 1000);
                let new = dice.edited(&old, k as usize, placement);
                let recovery = recover(&old, &new, &dice.bytes().into(), k);
                // The documented limit: an edit can merely reorder a Fibonacci string's few nodes.
                if matches!(shape, Shape::Fibonacci) && recovery == Recovery::Large {
                    continue;
                }
                assert_eq!(recovery, align(&old, &new, k).unwrap(), "{k} {shape:?} {placement:?}");
            }
        }
    }
}

#[test]
fn the_deeper_trees_of_larger_k_give_the_canonical_edits() {
    let mut dice = Dice::new(2);
    for (k, placement) in [
        (64, Placement::Scattered),
        (256, Placement::Clustered),
        (300, Placement::Scattered),
        (1000, Placement::Ends),
    ] {
        let old = dice.string(Shape::Text, 150_000);
        let new = dice.edited(&old, k as usize, placement);
        let mut all =
            outcomes(&old, &new, &dice.bytes().into(), &Parameters::new(k, 0)).into_iter();
        let canonical = align(&old, &new, k).unwrap();
        assert!(all.any(|one| one.edits.map(Recovery::Edits).as_ref() == Some(&canonical)), "{k}");
    }
}

#[test]
fn an_edit_slides_through_a_long_run_or_period() {
    let mut dice = Dice::new(3);
    for period in [1, 2, 5, 8] {
        let stretch = dice.string(Shape::Random, period).repeat(100_000 / period);
        let (before, after) = (dice.string(Shape::Text, 9000), dice.string(Shape::Text, 9000));
        let short = [&before[..], &stretch, &after].concat();
        let long = [&before[..], &stretch, &stretch[..period], &after].concat();
        for (old, new) in [(&short, &long), (&long, &short)] {
            assert_eq!(recover(old, new, &dice.bytes().into(), 8), align(old, new, 8).unwrap());
        }
    }
}

#[test]
fn answers_large_beyond_k_even_if_the_sizes_are_equal() {
    let mut dice = Dice::new(4);
    for k in [0, 1, 4] {
        let (old, seed) = (dice.string(Shape::Random, 60_000), dice.bytes().into());
        assert_eq!(recover(&old, &old, &seed, k), Recovery::Edits(Vec::new()));
        for distance in [k as usize + 1, 2 * k as usize + 2, 1000, old.len()] {
            let mut new = old.clone();
            new.iter_mut().step_by(old.len() / distance).take(distance).for_each(|byte| *byte ^= 1);
            assert_eq!(recover(&old, &new, &seed, k), Recovery::Large, "{k} {distance}");
        }
    }
}

#[test]
fn exchanging_two_nearly_equal_passages_gives_large_or_the_right_edits() {
    let mut dice = Dice::new(5);
    for len in [20, 100, 1000, 30_000] {
        let (padding, first) =
            (dice.string(Shape::Random, 60_000), dice.string(Shape::Random, len));
        let mut second = first.clone();
        second[len / 2] ^= 1;
        let old = [&padding[..], &first, &second].concat();
        let new = [&padding[..], &second, &first].concat();
        let recovery = recover(&old, &new, &dice.bytes().into(), 4);
        assert!([Recovery::Large, align(&old, &new, 4).unwrap()].contains(&recovery), "{len}");
    }
}

#[test]
fn small_files_stand_in_on_either_side_or_both() {
    let mut dice = Dice::new(6);
    let longest = max_stored_file_len(4);
    let text = dice.string(Shape::Text, longest + 2);
    for (a, b) in [(0, 0), (0, 3), (100, 105), (longest - 1, longest), (longest, longest + 2)] {
        for (old, new) in [(&text[..a], &text[..b]), (&text[..b], &text[..a])] {
            assert_eq!(recover(old, new, &dice.bytes().into(), 4), align(&old, &new, 4).unwrap());
        }
    }
    assert!(ed_sketch(&&text[..100], &[0; 32].into(), MAX_K).unwrap().to_bytes().len() < 256);
}

#[test]
fn sizes_may_straddle_the_step_in_the_location_table() {
    let mut dice = Dice::new(7);
    let (old, seed) = (dice.string(Shape::Text, 50_000), dice.bytes().into());
    let new = dice.edited(&old, 4, Placement::Scattered);
    let sketch = |file: &Vec<u8>, size| {
        main_sketches(file, file.size(), &seed, &Parameters::new(4, size)).unwrap().0.remove(0)
    };
    for (a, b) in [(LARGE_FILE, LARGE_FILE + 1), (LARGE_FILE + 1, LARGE_FILE)] {
        let edits =
            main_reconstruct(&sketch(&old, a), &sketch(&new, b), 4, &Randomness::new(&seed, 0));
        assert_eq!(edits.map(Recovery::Edits), Some(align(&old, &new, 4).unwrap()));
    }
}

#[test]
fn different_seeds_and_different_k_are_refused_by_name() {
    let sketch = |seed: u8, k| ed_sketch(&b"text".to_vec(), &[seed; 32].into(), k).unwrap();
    let message = |other| ed_recover(&sketch(1, 4), &other).unwrap_err().to_string();
    assert!(message(sketch(2, 4)).contains("different seeds (0101"));
    assert!(message(sketch(1, 5)).contains("different k (4 and 5)"));
}

/// Zeros up to the first number, an error from there on, and a record of how far it was read.
struct Watched(u64, Mutex<u64>);

impl ReadAt for Watched {
    fn size(&self) -> u64 {
        600_000
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let mut next = self.1.lock().unwrap();
        assert_eq!(offset, *next, "reads go front to back, once");
        *next += buf.len() as u64;
        buf.fill(0);
        if *next > self.0 { Err(io::ErrorKind::BrokenPipe.into()) } else { Ok(()) }
    }
}

#[test]
fn reads_once_in_order_and_not_at_all_if_k_is_too_large() {
    let (file, seed) = (Watched(u64::MAX, Mutex::new(0)), [0; 32].into());
    assert!(matches!(ed_sketch(&file, &seed, MAX_K + 1), Err(Error::KTooLarge(_))));
    let sketch = ed_sketch(&file, &seed, 4).unwrap();
    assert_eq!((sketch.file_size(), *file.1.lock().unwrap()), (600_000, 600_000));
    assert_eq!(sketch.file_hash(), blake3::hash(&vec![0; 600_000]).as_bytes());
    assert!(matches!(ed_sketch(&Watched(300_000, Mutex::new(0)), &seed, 4), Err(Error::Io(_))));
}
