//! Superposition buckets: sums of traces, from which a lone mismatch can be restored.
//!
//! An entry of value u at index i has the trace (w, w·i) with w = u·α(i), where the seeded hash α
//! plays the part of the paper's αⁱ. The index is spread over six words, each with four bits of a
//! hash of the whole. Dividing a bucket by its first word gives a lone index back. A sum of
//! several gives noise, which passes for an index with a chance of about 2⁻³⁰.

use super::field;
use super::randomness::{Hash, word_at};
use crate::sketch::seed::mix;

const INDEX_WORDS: usize = 6;
pub const INDEX_BYTES: usize = 7 * INDEX_WORDS;
pub const BUCKET_WORDS: usize = 1 + INDEX_WORDS;

/// A place in the sparse vector that is sketched.
pub type Index = [u8; INDEX_BYTES];

/// An index, ready for the field.
pub struct Item {
    words: [u64; INDEX_WORDS],
    pub digest: u64,
}

impl Item {
    #[inline]
    pub fn new(index: &Index, hash: &Hash) -> Self {
        let bare: [u64; INDEX_WORDS] = std::array::from_fn(|i| match i {
            0 => word_at(index, 0) << 8 >> 8,
            _ => word_at(index, 7 * i - 1) >> 8,
        });
        let digest = hash.words(bare);
        Self { words: std::array::from_fn(|i| bare[i] | (digest >> (4 * i) & 15) << 56), digest }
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
    pub index: Index,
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
    /// `inverse` is that of the bucket's weight.
    pub fn restore(&self, inverse: u64, hash: &Hash) -> Option<(Item, Mismatch)> {
        let words: [u64; INDEX_WORDS] = std::array::from_fn(|i| field::mul(self.0[i + 1], inverse));
        if words.iter().any(|word| word >> 60 != 0) {
            return None;
        }
        let index = std::array::from_fn(|i| words[i / 7].to_le_bytes()[i % 7]);
        let item = Item::new(&index, hash);
        (item.words == words).then_some((item, Mismatch { index, trace: *self }))
    }
}
