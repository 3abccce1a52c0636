//! Superposition buckets: sums of traces, from which a lone mismatch can be restored.
//!
//! An entry of value u at index i has the trace (w, w·i) with w = u·α(i), where the seeded hash α
//! takes the place of the paper's αⁱ. The index is spread over six words, each of which also has
//! four bits of the index's hash. If a bucket holds one trace, dividing it by its first word gives
//! the index back. If it holds several, the result is noise. Noise passes for an index with a
//! chance of about 2⁻³⁰: five bits in each word must be right.

use super::field;
use super::randomness::{SeededHash, word_at};
use crate::sketch::seed::mix;

/// Six words hold a path and a rule. The number is part of the format.
const INDEX_WORDS: usize = 6;
pub const BUCKET_WORDS: usize = 1 + INDEX_WORDS;
/// Each word carries seven bytes, and the path takes the first four.
pub const LEAF_BYTES: usize = 7 * INDEX_WORDS - size_of::<AncestorPath>();

/// The names of a leaf's ancestors from the top down, without the root. Unused ones are zero.
pub type AncestorPath = [u16; 2];
pub type Leaf = [u8; LEAF_BYTES];

/// An index of the sketched sparse vector, encoded as field elements.
pub struct EncodedIndex {
    words: [u64; INDEX_WORDS],
    pub digest: u64,
}

impl EncodedIndex {
    #[inline]
    pub fn new(path: AncestorPath, leaf: &Leaf, hash: &SeededHash) -> Self {
        let mut words = [0; INDEX_WORDS];
        words[0] = u64::from(path[0]) | u64::from(path[1]) << 16 | word_at(leaf, 0) << 40 >> 8;
        for (i, word) in words.iter_mut().enumerate().skip(1) {
            *word = word_at(leaf, 7 * i - 5) >> 8;
        }
        let digest = hash.words(words);
        for (i, word) in words.iter_mut().enumerate() {
            *word |= (digest >> (4 * i) & 15) << 56;
        }
        Self { words, digest }
    }

    #[inline]
    pub fn trace(&self, value: u64) -> Bucket {
        let weight = field::mul(value, field::non_zero(mix(self.digest)));
        Bucket(std::array::from_fn(|i| match i {
            0 => weight,
            _ => field::mul(weight, self.words[i - 1]),
        }))
    }
}

/// An index at which two vectors differ, with the difference of their traces there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mismatch {
    pub path: AncestorPath,
    pub leaf: Leaf,
    pub trace: Bucket,
}

/// A sum of traces. Every word is below [`field::P`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bucket(pub [u64; BUCKET_WORDS]);

impl Bucket {
    #[inline]
    pub fn add(&mut self, other: &Self) {
        self.0 = std::array::from_fn(|i| field::add(self.0[i], other.0[i]));
    }

    pub fn minus(&self, other: &Self) -> Self {
        Self(std::array::from_fn(|i| field::sub(self.0[i], other.0[i])))
    }

    pub fn weight(&self) -> u64 {
        self.0[0]
    }

    /// The paper's rebuilding and filtering steps: the mismatch, if the bucket holds just one.
    ///
    /// `inverse` is the inverse of the bucket's weight.
    pub fn restore(&self, inverse: u64, hash: &SeededHash) -> Option<(EncodedIndex, Mismatch)> {
        let words: [u64; INDEX_WORDS] = std::array::from_fn(|i| field::mul(self.0[i + 1], inverse));
        if words.iter().any(|word| word >> 60 != 0) {
            return None;
        }
        let path = [words[0] as u16, (words[0] >> 16) as u16];
        let leaf = std::array::from_fn(|i| words[(i + 4) / 7].to_le_bytes()[(i + 4) % 7]);
        let item = EncodedIndex::new(path, &leaf, hash);
        (item.words == words).then_some((item, Mismatch { path, leaf, trace: *self }))
    }
}
