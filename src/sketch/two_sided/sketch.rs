//! The two-sided sketch of one file.

use std::fmt;

use super::shape::{Shape, Version};
use super::tables::Tables;
use crate::sketch::Seed;

/// The two-sided sketch of one file.
#[derive(Clone)]
pub struct Sketch {
    pub(super) shape: Shape,
    pub(super) file_hash: [u8; 32],
    pub(super) content: SketchBody,
}

#[derive(Clone)]
pub(super) enum SketchBody {
    /// The file itself, if it is no longer than the tables would be.
    File(Vec<u8>),
    Tables(Tables),
}

impl Sketch {
    /// The seed that it was made under. Given this very value, [`ed_sketch`](super::ed_sketch)
    /// writes this sketch's version, so that the two can be compared.
    pub fn seed(&self) -> &Seed {
        &self.shape.seed
    }

    /// The version of its format.
    pub fn version(&self) -> Version {
        self.shape.version
    }

    /// The most edits that it can recover.
    pub fn k(&self) -> u32 {
        self.shape.k
    }

    /// The file's length in bytes.
    pub fn file_size(&self) -> u64 {
        self.shape.file_size
    }

    /// The file's plain BLAKE3 hash.
    pub fn file_hash(&self) -> &[u8; 32] {
        &self.file_hash
    }
}

impl fmt::Debug for Sketch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sketch")
            .field("version", &self.shape.version)
            .field("seed", &format_args!("{}", self.shape.seed))
            .field("k", &self.shape.k)
            .field("file_size", &self.shape.file_size)
            .finish_non_exhaustive()
    }
}
