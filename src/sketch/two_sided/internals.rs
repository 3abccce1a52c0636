//! Internals that the benchmark measures. They may change in any release.

use std::collections::BTreeMap;
use std::ops::Range;

use super::basic_decomp::Node;
use super::condense::MainSketch;
use super::format::tables_len;
use super::main_decomp::MainDecomp;
pub use super::parameters::{Level, Parameters};
use super::randomness::Randomness;
use super::reconstruct::main_reconstruct;
use super::scheme::main_sketches;
use super::superposition::AncestorPath;
use super::threshold::threshold_fingerprint;
use crate::edit::Edit;
use crate::sketch::Seed;

/// The size of a sketch with these parameters, without its header and checksum.
pub fn size(parameters: &Parameters) -> usize {
    tables_len(parameters)
}

/// The result of one repetition on a pair of files.
pub struct RepetitionResult {
    pub edits: Option<Vec<Edit>>,
    /// For each level's table and then the location tree's, the mismatches that were recovered
    /// below each path.
    pub tables: Vec<BTreeMap<AncestorPath, usize>>,
}

/// Sketches and recovers with the given parameters, and returns each repetition's result.
pub fn outcomes(
    old: &[u8],
    new: &[u8],
    seed: &Seed,
    parameters: &Parameters,
) -> Vec<RepetitionResult> {
    let [old, new] = [old, new].map(|file| {
        main_sketches(&file, file.len() as u64, seed, parameters).expect("reading from memory").0
    });
    let outcome = |(repetition, (old, new)): (usize, (&MainSketch, &MainSketch))| {
        let randomness = Randomness::new(seed, repetition);
        let tables = old.tables().zip(new.tables()).map(|(old, new)| {
            let mut loads = BTreeMap::new();
            for mismatch in old.hmr_recover(new, &randomness.items) {
                *loads.entry(mismatch.path).or_default() += 1;
            }
            loads
        });
        RepetitionResult {
            tables: tables.collect(),
            edits: main_reconstruct(old, new, parameters.k, &randomness),
        }
    };
    old.iter().zip(&new).enumerate().map(outcome).collect()
}

/// The range and the threshold fingerprint of each top-level fragment, and the total number of
/// their members.
pub fn watermarks(
    bytes: &[u8],
    seed: &Seed,
    parameters: &Parameters,
) -> (Vec<(Range<usize>, u64)>, usize) {
    let (top, next) = (parameters.levels[0].height, parameters.levels[1].height);
    let (mut fragments, mut children, mut start) = (Vec::new(), 0, 0);
    let mut visit = |node: &Node| {
        children += usize::from(node.run.symbol.height == top - 1);
        if node.run.symbol.height == top {
            let end = start + node.run.symbol.len as usize;
            fragments.push((start..end, threshold_fingerprint(node, Some(next))));
            start = end;
        }
    };
    let randomness = Randomness::new(seed, 0);
    let mut decomp = MainDecomp::new(parameters, &randomness);
    decomp.feed(bytes, &mut visit);
    decomp.finish(&mut visit);
    (fragments, children)
}
