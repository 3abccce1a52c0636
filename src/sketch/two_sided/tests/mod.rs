//! Tests that span several of the scheme's modules.

mod decomposition;
mod forged;
mod format;
mod mismatch_recovery;
mod recovery;
mod reference;

use super::format::tables_len;
use super::parameters::Parameters;
use super::{Sketch, ed_recover, ed_sketch};
use crate::edit::Recovery;
use crate::sketch::Seed;

/// The longest file that stands in for its sketch.
fn max_stored_file_len(k: u32) -> usize {
    tables_len(&Parameters::new(k, 0))
}

/// The whole way: both sketches pass through their bytes.
fn recover(old: &[u8], new: &[u8], seed: &Seed, k: u32) -> Recovery {
    let [old, new] = [old, new]
        .map(|file| Sketch::from_bytes(&ed_sketch(&file, seed, k).unwrap().to_bytes()).unwrap());
    ed_recover(&old, &new).unwrap()
}
