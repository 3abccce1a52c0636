//! The paper's randomizing parameter ρ: the hash functions of one repetition.

use rand_chacha::rand_core::Rng;

use super::karp_rabin::KarpRabin;
use crate::sketch::Seed;
use crate::sketch::seed::mix;

pub struct Randomness {
    pub karp_rabin: KarpRabin,
    /// Ranks the places where a literal could end.
    pub splitting: SeededHash,
    /// Names cuts by the bytes around them.
    pub cuts: SeededHash,
    /// Names symbols by their rules.
    pub symbols: SeededHash,
    /// Checks the items of the tables and routes them.
    pub items: SeededHash,
}

impl Randomness {
    pub fn new(seed: &Seed, repetition: usize) -> Self {
        let mut stream = seed.stream("two-sided", repetition as u64);
        let karp_rabin = KarpRabin::new(stream.next_u64());
        let mut hash = || SeededHash(std::array::from_fn(|_| stream.next_u64()));
        Self { karp_rabin, splitting: hash(), cuts: hash(), symbols: hash(), items: hash() }
    }
}

/// A seeded hash function on short inputs. It is fast and not cryptographic.
#[derive(Clone, Copy, Debug)]
pub struct SeededHash([u64; 6]);

impl SeededHash {
    /// Multiply-shift hashing: only the upper half is well mixed.
    #[inline]
    pub fn rank(&self, word: u64) -> u64 {
        (word ^ self.0[0]).wrapping_mul(self.0[1] | 1)
    }

    /// Hashes two, four or six words as a sum of products of keyed pairs.
    #[inline]
    pub fn words<const N: usize>(&self, words: [u64; N]) -> u64 {
        const { assert!(N.is_multiple_of(2) && N <= 6) };
        let keyed = |i: usize| u128::from(words[i].wrapping_add(self.0[i]));
        let sum =
            (0..N / 2).fold(0u128, |sum, i| sum.wrapping_add(keyed(2 * i) * keyed(2 * i + 1)));
        mix(sum as u64 ^ (sum >> 64) as u64)
    }
}

/// The little-endian word that starts at `at`.
#[inline]
pub fn word_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(*bytes[at..].first_chunk().expect("callers leave eight bytes"))
}
