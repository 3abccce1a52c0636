//! The body of a version 2 sketch: making it, recovering from it, and its bytes.

use std::io;

use super::condense::main_sketch;
use super::leaf::{Rule, grammar};
use super::parameters::Parameters;
use crate::edit::{Edit, ReadAt};
use crate::sketch::two_sided::encoding::{ROOT_BYTES, WordCodec, put_root, take_root};
use crate::sketch::two_sided::error::Error;
use crate::sketch::two_sided::grammar::{Grammar, ParseRoot};
use crate::sketch::two_sided::hmr::HmrTable;
use crate::sketch::two_sided::randomness::Randomness;
use crate::sketch::two_sided::reconstruct::main_reconstruct;
use crate::sketch::two_sided::shape::Shape;

/// Field elements are packed without spare bits.
pub const WORDS: WordCodec = WordCodec { bits: 61 };

#[derive(Clone)]
pub struct Tables {
    pub parameters: Parameters,
    pub root: ParseRoot,
    pub rules: HmrTable,
}

pub fn randomness(shape: &Shape) -> Randomness {
    Randomness::new(&shape.seed.derive("two-sided version", 2), 0)
}

impl Tables {
    pub fn byte_len(shape: &Shape) -> usize {
        ROOT_BYTES + WORDS.byte_len(Parameters::new(shape).buckets())
    }

    pub fn main_sketch(file: &dyn ReadAt, shape: &Shape) -> io::Result<(Self, blake3::Hash)> {
        let parameters = Parameters::new(shape);
        let (root, rules, hash) = main_sketch(file, &parameters, &randomness(shape))?;
        Ok((Self { parameters, root, rules }, hash))
    }

    /// The paper's find-strings: the rules whose weights differ.
    fn find_strings(&self, new: &Self, randomness: &Randomness) -> Option<Grammar> {
        let mismatches = self.rules.hmr_recover::<Rule>(&new.rules, &randomness.items);
        grammar(mismatches.iter().map(|mismatch| mismatch.leaf), randomness)
    }

    /// A verified script. The files must differ.
    pub fn recover(&self, new: &Self, shape: &Shape) -> Option<Vec<Edit>> {
        // The seed put the boundary of two size classes between the files.
        if self.parameters != new.parameters {
            return None;
        }
        let grammar = self.find_strings(new, &randomness(shape))?;
        main_reconstruct(&grammar, [self.root, new.root], shape.k).filter(|edits| !edits.is_empty())
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        put_root(self.root, out);
        WORDS.put(&self.rules, out);
    }

    pub fn take(bytes: &mut &[u8], shape: &Shape) -> Result<Self, Error> {
        let parameters = Parameters::new(shape);
        let root = take_root(bytes, shape.file_size)?;
        let mut rules = HmrTable::new(parameters.capacities());
        WORDS.take(bytes, &mut rules)?;
        Ok(Self { parameters, root, rules })
    }
}
