//! What fixes the size and the meaning of a sketch's tables.

use std::fmt;

use crate::sketch::Seed;

/// The largest k. A sketch for it takes less than 64 MiB.
pub const MAX_K: u32 = 2048;

/// A version of the two-sided sketch. Only sketches of the same version can be compared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Version {
    /// The one that edsync 0.1.0 reads. It is larger and slower, and answers LARGE if the edits
    /// only exchange passages that both files have.
    V1 = 1,
    /// The default.
    #[default]
    V2 = 2,
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (*self as u16).fmt(f)
    }
}

#[derive(Clone, Copy)]
pub struct Shape {
    pub version: Version,
    pub seed: Seed,
    pub k: u32,
    pub file_size: u64,
}

impl Shape {
    pub fn new(version: Version, seed: &Seed, k: u32, file_size: u64) -> Self {
        Self { version, seed: seed.for_version_1(version == Version::V1), k, file_size }
    }
}
