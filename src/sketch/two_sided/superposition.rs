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

/// The number of words in an index. It is part of the format.
pub const INDEX_WORDS: usize = 6;
pub const BUCKET_WORDS: usize = 1 + INDEX_WORDS;
/// Each word carries seven bytes.
pub const INDEX_BYTES: usize = 7 * INDEX_WORDS;

/// An index of the sketched sparse vector: [`INDEX_BYTES`] bytes, seven in each word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Index(pub [u64; INDEX_WORDS]);

impl Index {
    #[inline]
    pub fn from_bytes(bytes: &[u8; INDEX_BYTES]) -> Self {
        Self(std::array::from_fn(|i| match i {
            0 => word_at(bytes, 0) << 8 >> 8,
            _ => word_at(bytes, 7 * i - 1) >> 8,
        }))
    }

    pub fn to_bytes(self) -> [u8; INDEX_BYTES] {
        std::array::from_fn(|i| self.0[i / 7].to_le_bytes()[i % 7])
    }
}

/// An index as field elements.
pub struct EncodedIndex {
    words: [u64; INDEX_WORDS],
    pub digest: u64,
}

impl EncodedIndex {
    #[inline]
    pub fn new(Index(mut words): Index, hash: &SeededHash) -> Self {
        let digest = hash.words(words);
        for (i, word) in words.iter_mut().enumerate() {
            *word |= (digest >> (4 * i) & 15) << 56;
        }
        Self { words, digest }
    }

    /// The w of an entry that has this value.
    #[inline]
    pub fn weight(&self, value: u64) -> u64 {
        field::mul(value, field::non_zero(mix(self.digest)))
    }

    #[inline]
    pub fn trace(&self, weight: u64) -> Bucket {
        Bucket(std::array::from_fn(|i| match i {
            0 => weight,
            _ => field::mul(weight, self.words[i - 1]),
        }))
    }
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

    /// The paper's rebuilding and filtering steps: the index, if the bucket holds just one trace.
    ///
    /// `inverse` is the inverse of the bucket's weight.
    pub fn restore(&self, inverse: u64, hash: &SeededHash) -> Option<(Index, EncodedIndex)> {
        let words: [u64; INDEX_WORDS] = std::array::from_fn(|i| field::mul(self.0[i + 1], inverse));
        if words.iter().any(|word| word >> 60 != 0) {
            return None;
        }
        let index = Index(words.map(|word| word << 8 >> 8));
        let encoded = EncodedIndex::new(index, hash);
        (encoded.words == words).then_some((index, encoded))
    }
}
