//! Tests that span several of the scheme's modules.

mod forged;
mod format;
mod mismatch_recovery;
mod moves;
mod recovery;
mod reference;

use super::shape::Shape;
use super::tables::Tables;
use super::{Sketch, Version, ed_recover, ed_sketch_as};
use crate::edit::Recovery;
use crate::sketch::Seed;

const VERSIONS: [Version; 2] = [Version::V1, Version::V2];

fn tables_len(version: Version, k: u32, file_size: u64) -> usize {
    Tables::byte_len(&Shape::new(version, &[0; 32].into(), k, file_size))
}

/// The longest file that stands in for its sketch, if k is small.
fn max_stored_file_len(version: Version, k: u32) -> usize {
    tables_len(version, k, 0)
}

/// The whole way: both sketches pass through their bytes.
fn recover(version: Version, old: &[u8], new: &[u8], seed: &Seed, k: u32) -> Recovery {
    let [old, new] = [old, new].map(|file| {
        Sketch::from_bytes(&ed_sketch_as(version, &file, seed, k).unwrap().to_bytes()).unwrap()
    });
    ed_recover(&old, &new).unwrap()
}
