//! The basis of a file: which old file it is built from.
//!
//! Two files are compared by their [`Signature`]s, which need not be made on one machine. A wrong
//! choice costs only bytes, since the receiver checks the result against the sender's hash.

use std::io;

use serde::{Deserialize, Serialize};

use crate::edit::{ReadAt, read_range};

/// The min-hashes in a signature. With 16 bits each, one comparison in 4,000 has a chance match.
const BINS: usize = 16;
/// A hash covers this many bytes. A tuned value: short enough to survive a rebuild of a program.
const SHINGLE_LEN: usize = 16;
/// Only this many bytes at each end of a file are read. Chosen: both ends stay in place when the
/// middle grows, and it takes a fraction of a millisecond.
const END_BYTES: u64 = 128 << 10;
/// 2⁶⁴ divided by the golden ratio.
const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

/// A summary of a file by one-permutation min-hashing (Li, Owen and Zhang, 2012).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature([[u8; 2]; BINS]);

/// The share of their substrings that two files have in common, in sixteenths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Similarity(u8);

impl Similarity {
    /// More than chance explains.
    pub const SOME: Self = Self(2);
    pub const HALF: Self = Self(BINS as u8 / 2);
    /// The files may be equal.
    pub const FULL: Self = Self(BINS as u8);

    /// Whether this is higher than `other` by more than the estimate's usual error.
    pub fn clearly_exceeds(self, other: Self) -> bool {
        self.0 > other.0 + 1 + u8::from(other >= Self::HALF)
    }
}

impl Signature {
    /// Reads at most 256 KiB of the file.
    pub fn of(file: &dyn ReadAt) -> io::Result<Self> {
        let (size, mut least) = (file.size(), [u64::MAX; BINS]);
        let head = if size <= 2 * END_BYTES { size } else { END_BYTES };
        for range in [0..head, size.saturating_sub(END_BYTES).max(head)..size] {
            let mut window = 0u64;
            for byte in read_range(file, range)? {
                let term = (u64::from(byte) + 1).wrapping_mul(MULTIPLIER);
                window = (window << (64 / SHINGLE_LEN)).wrapping_add(term);
                let hash = (window ^ window >> 32).wrapping_mul(MULTIPLIER);
                let bin = &mut least[(hash >> (64 - BINS.ilog2())) as usize];
                if hash < *bin {
                    *bin = hash;
                }
            }
        }
        Ok(Self(least.map(|hash| ((hash >> 16) as u16).to_le_bytes())))
    }

    pub(crate) fn similarity(&self, other: &Self) -> Similarity {
        // A bin that nothing fell into says nothing.
        let shared = self.0.iter().zip(&other.0).filter(|(a, b)| a == b && **a != [0xff; 2]);
        if self == other { Similarity::FULL } else { Similarity(shared.count() as u8) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::edit::testing::{Dice, Placement, Shape};

    #[test]
    fn versions_of_a_file_are_similar_and_other_files_are_not() {
        let mut dice = Dice::new(1);
        for len in [2000, 50_000, 900_000] {
            let old = dice.string(Shape::Random, len);
            let to_old = |new: Vec<u8>| {
                Signature::of(&new).unwrap().similarity(&Signature::of(&old).unwrap())
            };
            assert_eq!(to_old(old.clone()), Similarity::FULL);
            assert!(to_old(dice.edited(&old, len / 400, Placement::Scattered)) > Similarity::HALF);
            assert!(
                to_old([old.clone(), dice.string(Shape::Random, len)].concat()) >= Similarity::SOME
            );
            assert!(to_old(dice.string(Shape::Random, len)) < Similarity::SOME);
        }
    }
}
