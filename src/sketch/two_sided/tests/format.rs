//! Sketches as bytes: what is refused, and what must never change.

use super::super::format::tables_len;
use super::super::parameters::Parameters;
use super::super::{Error, MAX_K, Sketch, ed_recover, ed_sketch};
use crate::edit::{Edit, Recovery};

/// Noise, numbered lines, a run and a period, none of which depends on code that may change.
fn golden_file(len: usize) -> Vec<u8> {
    let mut file = vec![0; len / 4];
    blake3::Hasher::new().finalize_xof().fill(&mut file);
    file.extend((0..).flat_map(|n| format!("    line {n}\n").into_bytes()).take(len / 4));
    file.extend(vec![0; len / 4]);
    file.extend(b"period".iter().cycle().take(len / 4));
    file
}

fn golden_bytes(len: usize, k: u32) -> Vec<u8> {
    ed_sketch(&golden_file(len), &[42; 32].into(), k).unwrap().to_bytes()
}

/// A change that fails these two tests needs a new format version.
#[test]
fn the_format_is_pinned() {
    let mut hasher = blake3::Hasher::new();
    for (len, k) in [(100, 4), (200_000, 16), (400_000, 24), (1_200_000, 80)] {
        hasher.update(&golden_bytes(len, k));
    }
    for k in 0..=MAX_K {
        for parameters in [0, u64::MAX].map(|size| Parameters::new(k, size)) {
            let levels = parameters.levels.iter();
            let numbers =
                levels.flat_map(|level| [level.height.into(), level.root, level.capacity]);
            numbers.chain([parameters.locations]).for_each(|n| _ = hasher.update(&n.to_le_bytes()));
        }
    }
    assert_eq!(
        hasher.finalize().to_string(),
        "6bdd5ee157882ab4546921ecefa2a392810f4e0ead01f023b1170f5d4422164e"
    );
}

#[test]
fn a_stored_sketch_still_recovers() {
    let stored = include_bytes!("../../../../tests/golden/two-sided-v1.sk");
    assert!(golden_bytes(100_000, 1) == stored);
    let old = Sketch::from_bytes(stored).unwrap();
    let mut new = golden_file(100_000);
    new.insert(60_000, 0);
    let new = ed_sketch(&new, old.seed(), old.k()).unwrap();
    let edit = Edit::Ins { x: 50_000, y: 50_000, new: 0 };
    assert_eq!(ed_recover(&old, &new).unwrap(), Recovery::Edits(vec![edit]));
}

#[test]
fn sizes_are_within_their_limits() {
    for k in 0..=MAX_K {
        assert!(tables_len(&Parameters::new(k, u64::MAX)) < 63 << 20);
    }
    for (k, per_unit) in [(16, 10_000), (64, 13_500), (256, 14_000)] {
        assert!(tables_len(&Parameters::new(k, 1 << 30)) < per_unit * k as usize);
    }
}

#[test]
fn every_truncation_and_every_flipped_byte_is_refused() {
    for (bytes, step) in [(golden_bytes(100, 1), 1), (golden_bytes(40_000, 1), 97)] {
        assert_eq!(Sketch::from_bytes(&bytes).unwrap().to_bytes(), bytes);
        for at in (0..100).chain((100..bytes.len()).step_by(step)).chain([bytes.len() - 1]) {
            assert!(matches!(Sketch::from_bytes(&bytes[..at]), Err(Error::Truncated)), "{at}");
            let mut flipped = bytes.clone();
            flipped[at] ^= 0x10;
            assert!(Sketch::from_bytes(&flipped).is_err(), "{at}");
        }
        assert!(matches!(Sketch::from_bytes(&[&bytes[..], &[0]].concat()), Err(Error::Damaged(_))));
    }
}

#[test]
fn bad_fields_are_named_even_under_a_good_checksum() {
    let (small, large) = (golden_bytes(100, 1), golden_bytes(40_000, 1));
    let cases: [(&[u8], usize, &[u8], &str); 6] = [
        (&large, 0, b"E", "not a two-sided sketch"),
        (&large, 8, &[7, 0], "format version 7, but this edsync reads version 1"),
        (&large, 42, &[255; 4], "k = 4294967295 is above"),
        (&large, 46, &[255; 8], "size is impossible"),
        (&large, 103, &[255; 8], "outside the field"),
        (&small, 90, b"other", "does not match its hash"),
    ];
    for (bytes, at, field, expected) in cases {
        let mut bytes = bytes[..bytes.len() - 16].to_vec();
        bytes[at..at + field.len()].copy_from_slice(field);
        bytes.extend(&blake3::hash(&bytes).as_bytes()[..16]);
        let message = Sketch::from_bytes(&bytes).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}
