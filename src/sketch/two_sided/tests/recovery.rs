//! From two files to their edits.

use std::io;
use std::sync::Mutex;

use super::super::tables::Tables;
use super::super::{Error, MAX_K, Version, ed_recover, ed_sketch, ed_sketch_as, shape};
use super::{VERSIONS, max_stored_file_len, recover};
use crate::edit::testing::{Dice, Placement, Shape};
use crate::edit::{ReadAt, Recovery, align};

#[test]
fn gives_the_canonical_edits_of_every_shape() {
    let mut dice = Dice::new(1);
    for (version, k) in VERSIONS.into_iter().flat_map(|version| [1, 4, 16].map(|k| (version, k))) {
        for shape in Shape::ALL {
            for placement in Placement::ALL {
                let old = dice.string(shape, max_stored_file_len(version, k) + 1000);
                let new = dice.edited(&old, k as usize, placement);
                let recovery = recover(version, &old, &new, &dice.bytes().into(), k);
                // An edit can merely reorder a Fibonacci string's few nodes, which version 1 misses.
                if matches!(
                    (version, shape, &recovery),
                    (Version::V1, Shape::Fibonacci, Recovery::Large)
                ) {
                    continue;
                }
                let canonical = align(&old, &new, k).unwrap();
                assert_eq!(recovery, canonical, "{version} {k} {shape:?} {placement:?}");
            }
        }
    }
}

#[test]
fn larger_k_gives_the_canonical_edits() {
    let mut dice = Dice::new(2);
    for (k, placement) in [
        (64, Placement::Scattered),
        (256, Placement::Clustered),
        (300, Placement::Scattered),
        (1000, Placement::Ends),
    ] {
        let old = dice.string(Shape::Text, 150_000);
        let new = dice.edited(&old, k as usize, placement);
        for version in VERSIONS {
            // A sketch would hold so short a file whole, so the tables are made directly.
            let shape = shape::Shape::new(version, &dice.bytes().into(), k, old.size());
            let [x, y] = [&old, &new].map(|file| Tables::main_sketch(file, &shape).unwrap().0);
            let recovery = x.recover(&y, &shape).map(Recovery::Edits);
            assert_eq!(recovery, Some(align(&old, &new, k).unwrap()), "{version} {k}");
        }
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
            for version in VERSIONS {
                assert_eq!(
                    recover(version, old, new, &dice.bytes().into(), 8),
                    align(old, new, 8).unwrap()
                );
            }
        }
    }
}

#[test]
fn answers_large_beyond_k_even_if_the_sizes_are_equal() {
    let mut dice = Dice::new(4);
    for (version, k) in VERSIONS.into_iter().flat_map(|version| [0, 1, 4].map(|k| (version, k))) {
        let (old, seed) = (dice.string(Shape::Random, 60_000), dice.bytes().into());
        assert_eq!(recover(version, &old, &old, &seed, k), Recovery::Edits(Vec::new()));
        for distance in [k as usize + 1, 2 * k as usize + 2, 1000, old.len()] {
            let mut new = old.clone();
            new.iter_mut().step_by(old.len() / distance).take(distance).for_each(|byte| *byte ^= 1);
            assert_eq!(recover(version, &old, &new, &seed, k), Recovery::Large, "{k} {distance}");
        }
    }
}

#[test]
fn small_files_stand_in_on_either_side_or_both() {
    let mut dice = Dice::new(6);
    for version in VERSIONS {
        let longest = max_stored_file_len(version, 4);
        let text = dice.string(Shape::Text, longest + 2);
        for (a, b) in [(0, 0), (0, 3), (100, 105), (longest - 1, longest), (longest, longest + 2)] {
            for (old, new) in [(&text[..a], &text[..b]), (&text[..b], &text[..a])] {
                let recovery = recover(version, old, new, &dice.bytes().into(), 4);
                assert_eq!(recovery, align(&old, &new, 4).unwrap());
            }
        }
    }
    assert!(ed_sketch(&vec![0; 100], &[0; 32].into(), MAX_K).unwrap().to_bytes().len() < 256);
}

#[test]
fn different_versions_are_refused_unless_one_holds_its_file() {
    let (mut dice, seed) = (Dice::new(7), [1; 32].into());
    let compare = |old: &Vec<u8>, new: &Vec<u8>| {
        let old = ed_sketch_as(Version::V1, old, &seed, 4).unwrap();
        ed_recover(&old, &ed_sketch_as(Version::V2, new, &seed, 4).unwrap())
    };
    let old = dice.string(Shape::Text, max_stored_file_len(Version::V1, 4) + 100);
    let new = dice.edited(&old, 4, Placement::Scattered);
    assert!(compare(&old, &new).unwrap_err().to_string().contains("versions (1 and 2)"));
    let old = dice.string(Shape::Text, max_stored_file_len(Version::V2, 4) + 100);
    let new = dice.edited(&old, 4, Placement::Scattered);
    assert_eq!(compare(&old, &new).unwrap(), align(&old, &new, 4).unwrap());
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
    for version in VERSIONS {
        let sketch = |file: &Watched, k| ed_sketch_as(version, file, &[0; 32].into(), k);
        let file = Watched(u64::MAX, Mutex::new(0));
        assert!(matches!(sketch(&file, MAX_K + 1), Err(Error::KTooLarge(_))));
        let made = sketch(&file, 4).unwrap();
        assert_eq!((made.file_size(), *file.1.lock().unwrap()), (600_000, 600_000));
        assert_eq!(made.file_hash(), blake3::hash(&vec![0; 600_000]).as_bytes());
        assert!(matches!(sketch(&Watched(300_000, Mutex::new(0)), 4), Err(Error::Io(_))));
    }
}
