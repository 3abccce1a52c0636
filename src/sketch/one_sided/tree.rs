//! The decomposition tree of old: level ℓ cuts it into blocks of 2^ℓ bytes, the last one shorter.

use std::ops::Range;

use rand_chacha::rand_core::Rng;

use crate::sketch::Seed;
use crate::sketch::fingerprint::{KarpRabin, Print, Width};

/// The largest file. It leaves room for sums and differences of offsets.
pub const MAX_SIZE: u64 = 1 << 56;

/// What encoder and decoder must agree on.
#[derive(Clone)]
pub struct Tree {
    pub size: u64,
    /// The level at which blocks are sent as bytes.
    pub leaf_level: u8,
    pub prints: KarpRabin,
    seed: Seed,
    /// Hides the five words that are no field elements from any file made without the seed.
    pub mask: u32,
}

/// A block whose fingerprint is known.
#[derive(Clone, Copy, Debug)]
pub struct Block {
    pub index: u64,
    pub print: Print,
}

impl Tree {
    pub fn new(seed: &Seed, size: u64, width: Width, leaf_level: u8) -> Self {
        let prints = KarpRabin::new(seed, width, size);
        Self { size, leaf_level, prints, seed: *seed, mask: seed.stream("mask", 0).next_u32() }
    }

    pub fn root_level(&self) -> u8 {
        (self.size.next_power_of_two().trailing_zeros() as u8).max(self.leaf_level)
    }

    pub fn blocks_at(&self, level: u8) -> u64 {
        self.size.div_ceil(1 << level)
    }

    pub fn span(&self, level: u8, index: u64) -> Range<u64> {
        (index << level).min(self.size)..((index + 1) << level).min(self.size)
    }

    pub fn len_of(&self, level: u8, index: u64) -> u64 {
        let span = self.span(level, index);
        span.end - span.start
    }

    /// Words in an item of the table that resolves `level`: a left child's fingerprint, or a leaf.
    pub fn item_width(&self, level: u8) -> usize {
        if level == self.leaf_level { (1 << level) / 4 } else { self.prints.lanes() }
    }

    /// Keys for the tables of one request, from its top level down.
    pub fn table_keys(&self, round: u8) -> impl Iterator<Item = u64> + use<> {
        let mut stream = self.seed.stream("buckets", round.into());
        std::iter::repeat_with(move || stream.next_u64())
    }
}
