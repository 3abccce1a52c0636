//! Sketches as bytes: what is refused, and what must never change.

use super::super::v1::parameters::Parameters;
use super::super::{Error, MAX_K, Sketch, Version, ed_recover, ed_sketch, ed_sketch_as};
use super::{VERSIONS, tables_len};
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

fn golden_bytes(version: Version, len: usize, k: u32) -> Vec<u8> {
    ed_sketch_as(version, &golden_file(len), &[42; 32].into(), k).unwrap().to_bytes()
}

/// A change that fails one of the next three tests needs a new format version.
#[test]
fn version_1_is_pinned() {
    let mut hasher = blake3::Hasher::new();
    for (len, k) in [(100, 4), (200_000, 16), (400_000, 24), (1_200_000, 80)] {
        hasher.update(&golden_bytes(Version::V1, len, k));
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
fn version_2_is_pinned() {
    let mut hasher = blake3::Hasher::new();
    for (len, k) in [(100, 4), (200_000, 16), (1_200_000, 80), (12_000_000, 300)] {
        hasher.update(&golden_bytes(Version::V2, len, k));
    }
    for k in 0..=MAX_K {
        for size_bits in 0..=60 {
            hasher.update(&(tables_len(Version::V2, k, 1 << size_bits) as u64).to_le_bytes());
        }
    }
    assert_eq!(
        hasher.finalize().to_string(),
        "882855cee085a0a65b17d327e60eeb026bcf3e8e0b90af6772442f01998c4baa"
    );
}

/// The new file is sketched as a program that was written for 0.1.0 does it.
#[test]
fn a_stored_sketch_still_recovers() {
    let stored: [&[u8]; 2] = [
        include_bytes!("../../../../tests/golden/two-sided-v1.sk"),
        include_bytes!("../../../../tests/golden/two-sided-v2.sk"),
    ];
    for (version, stored) in VERSIONS.into_iter().zip(stored) {
        assert!(golden_bytes(version, 100_000, 1) == stored);
        let old = Sketch::from_bytes(stored).unwrap();
        let mut new = golden_file(100_000);
        new.insert(60_000, 0);
        let new = ed_sketch(&new, old.seed(), old.k()).unwrap();
        let edit = Edit::Ins { x: 50_000, y: 50_000, new: 0 };
        assert_eq!(ed_recover(&old, &new).unwrap(), Recovery::Edits(vec![edit]));
    }
}

#[test]
fn version_2_is_the_default_and_within_its_sizes() {
    let sketch = ed_sketch(&vec![0; 4 << 20], &[0; 32].into(), 16).unwrap();
    assert_eq!(sketch.version(), Version::V2);
    assert!(sketch.to_bytes().len() <= 6500 * 16);
    assert!(tables_len(Version::V2, 64, 4 << 20) + 200 <= 6500 * 64);
    for k in 0..=MAX_K {
        for file_size in [0, 1 << 25, 1 << 30, 2 << 30, (2 << 30) + 1, 1 << 40, 1 << 60] {
            let [v1, v2] = VERSIONS.map(|version| tables_len(version, k, file_size));
            assert!(v2 < v1 && v1 < 63 << 20, "k = {k}, {file_size} bytes");
        }
    }
}

#[test]
fn every_truncation_and_every_flipped_byte_is_refused() {
    let cases = VERSIONS.map(|v| [(golden_bytes(v, 100, 1), 1), (golden_bytes(v, 40_000, 1), 97)]);
    for (bytes, step) in cases.into_iter().flatten() {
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
    let (small, large) = (golden_bytes(Version::V2, 100, 1), golden_bytes(Version::V2, 40_000, 1));
    let version_1 = golden_bytes(Version::V1, 40_000, 1);
    let cases: [(&[u8], usize, &[u8], &str); 7] = [
        (&large, 0, b"E", "not a two-sided sketch"),
        (&large, 8, &[7, 0], "format version 7, but this edsync reads versions 1 to 2"),
        (&large, 42, &[255; 4], "k = 4294967295 is above"),
        (&large, 46, &[255; 8], "size is impossible"),
        (&large, 103, &[255; 8], "outside the field"),
        (&version_1, 103, &[255; 8], "outside the field"),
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
