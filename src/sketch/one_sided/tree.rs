//! The decomposition tree of old: level ℓ cuts it into blocks of 2^ℓ bytes, the last one shorter.

use std::ops::Range;

use rand_chacha::rand_core::Rng;

use crate::sketch::Seed;
use crate::sketch::fingerprint::{BlockFingerprint, BlockHasher, Width};

/// The maximum file size. It keeps sums and differences of offsets from overflowing.
pub const MAX_SIZE: u64 = 1 << 56;

/// The parameters that the encoder and the decoder must share.
#[derive(Clone)]
pub struct BlockTree {
    pub size: u64,
    /// The level at which blocks are sent as bytes.
    pub leaf_level: u8,
    pub hasher: BlockHasher,
    seed: Seed,
    /// Leaf words are XORed with this seeded mask. The five `u32` values from P up are not field
    /// elements, and with the mask a file hits them only by chance.
    pub mask: u32,
}

/// A block whose fingerprint is known.
#[derive(Clone, Copy, Debug)]
pub struct Block {
    pub index: u64,
    pub fingerprint: BlockFingerprint,
}

impl BlockTree {
    pub fn new(seed: &Seed, size: u64, width: Width, leaf_level: u8) -> Self {
        let hasher = BlockHasher::new(seed, width, size);
        Self { size, leaf_level, hasher, seed: *seed, mask: seed.stream("mask", 0).next_u32() }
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

    /// The words per item in the table for `level`. An item is a left child's fingerprint, or a
    /// leaf's bytes.
    pub fn item_width(&self, level: u8) -> usize {
        if level == self.leaf_level { (1 << level) / 4 } else { self.hasher.lanes() }
    }

    /// Keys for the tables of one request, from its top level down.
    pub fn table_keys(&self, round: u8) -> impl Iterator<Item = u64> + use<> {
        let mut stream = self.seed.stream("buckets", round.into());
        std::iter::repeat_with(move || stream.next_u64())
    }
}
