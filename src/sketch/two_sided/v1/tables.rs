//! The body of a version 1 sketch: making it, recovering from it, and its bytes.

use std::cmp::Ordering;
use std::io;

use rayon::prelude::*;

use super::condense::{MainSketch, Sketcher};
use super::leaf::{RoutedRule, Rule, literal_hash, rule_hash};
use super::parameters::Parameters;
use crate::edit::{Edit, ReadAt, for_each_chunk};
use crate::sketch::two_sided::encoding::{ROOT_BYTES, WordCodec, put_root, take_root};
use crate::sketch::two_sided::error::Error;
use crate::sketch::two_sided::grammar::Grammar;
use crate::sketch::two_sided::hmr::HmrTable;
use crate::sketch::two_sided::randomness::Randomness;
use crate::sketch::two_sided::reconstruct::main_reconstruct;
use crate::sketch::two_sided::shape::Shape;

/// Each field element takes eight whole bytes.
pub const WORDS: WordCodec = WordCodec { bits: 64 };

/// The independent repetitions.
#[derive(Clone)]
pub struct Tables(pub Vec<MainSketch>);

fn parameters(shape: &Shape) -> Parameters {
    Parameters::new(shape.k, shape.file_size)
}

impl Tables {
    pub fn byte_len(shape: &Shape) -> usize {
        let parameters = parameters(shape);
        parameters.repetitions * (ROOT_BYTES + WORDS.byte_len(parameters.buckets()))
    }

    /// Runs all the repetitions and the file's hash in one pass.
    pub fn main_sketch(file: &dyn ReadAt, shape: &Shape) -> io::Result<(Self, blake3::Hash)> {
        let parameters = parameters(shape);
        let randomness: Vec<_> =
            (0..parameters.repetitions).map(|i| Randomness::new(&shape.seed, i)).collect();
        let mut sketchers: Vec<_> =
            randomness.iter().map(|randomness| Sketcher::new(&parameters, randomness)).collect();
        let mut hasher = blake3::Hasher::new();
        for_each_chunk(file, 0..file.size(), |chunk| {
            hasher.update(chunk);
            sketchers.par_iter_mut().for_each(|sketcher| sketcher.feed(chunk));
            Ok(())
        })?;
        Ok((Self(sketchers.into_iter().map(Sketcher::finish).collect()), hasher.finalize()))
    }

    /// The best script that any repetition yields. The files must differ.
    pub fn recover(&self, new: &Self, shape: &Shape) -> Option<Vec<Edit>> {
        let scripts = self.0.par_iter().zip(&new.0).enumerate().filter_map(|(i, (old, new))| {
            let grammar = find_strings(old, new, &Randomness::new(&shape.seed, i))?;
            main_reconstruct(&grammar, [old.root, new.root], shape.k)
        });
        scripts.filter(|edits| !edits.is_empty()).min_by_key(|edits| preference(edits))
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        for sketch in &self.0 {
            put_root(sketch.root, out);
            sketch.tables().for_each(|table| WORDS.put(table, out));
        }
    }

    pub fn take(bytes: &mut &[u8], shape: &Shape) -> Result<Self, Error> {
        let parameters = parameters(shape);
        let repetition = |_| {
            let root = take_root(bytes, shape.file_size)?;
            let mut sketch = MainSketch { root, ..MainSketch::new(&parameters) };
            for table in sketch.grammars.iter_mut().chain([&mut sketch.locations]) {
                WORDS.take(bytes, table)?;
            }
            Ok(sketch)
        };
        (0..parameters.repetitions).map(repetition).collect::<Result<_, _>>().map(Self)
    }
}

/// The paper's find-strings: the rules that differ, and all the rules of each fragment whose
/// watermark differs.
fn find_strings(old: &MainSketch, new: &MainSketch, randomness: &Randomness) -> Option<Grammar> {
    let tables = old.tables().zip(new.tables());
    let rules = tables.flat_map(|(old, new)| mismatched_rules(old, new, randomness));
    grammar(rules.collect(), randomness)
}

pub fn grammar(rules: Vec<Rule>, randomness: &Randomness) -> Option<Grammar> {
    let literal = |text: &[u8]| literal_hash(randomness.karp_rabin.fingerprint(text));
    Grammar::new(rules, |rule| rule_hash(rule, randomness), literal)
}

/// If only one file is above `LARGE_FILE`, its location table is halved to match the other.
fn mismatched_rules(old: &HmrTable, new: &HmrTable, randomness: &Randomness) -> Vec<Rule> {
    let hash = &randomness.items;
    let mismatches = match old.buckets.len().cmp(&new.buckets.len()) {
        Ordering::Less => old.hmr_recover::<RoutedRule>(&new.halved(), hash),
        Ordering::Equal => old.hmr_recover(new, hash),
        Ordering::Greater => old.halved().hmr_recover(new, hash),
    };
    mismatches.iter().map(|mismatch| mismatch.leaf.rule).collect()
}

/// A sort key under which the canonical script comes first. It is the shortest, and at its first
/// difference from another script it inserts sooner or deletes later.
fn preference(edits: &[Edit]) -> (usize, Vec<(u8, u64)>) {
    let rank = |edit: &Edit| match *edit {
        Edit::Ins { x, .. } => (0, x),
        Edit::Sub { x, .. } => (1, x),
        Edit::Del { x, .. } => (2, u64::MAX - x),
    };
    (edits.len(), edits.iter().map(rank).collect())
}
