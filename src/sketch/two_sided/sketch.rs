//! The two-sided sketch of one file, and the errors of making, reading and comparing sketches.

use std::{fmt, io};

use super::condense::MainSketch;
use crate::sketch::Seed;

/// The largest k. A sketch for it takes less than 64 MiB.
pub const MAX_K: u32 = 2048;

/// The two-sided sketch of one file.
#[derive(Clone)]
pub struct Sketch {
    pub(super) seed: Seed,
    pub(super) k: u32,
    pub(super) file_size: u64,
    pub(super) file_hash: [u8; 32],
    pub(super) content: SketchBody,
}

#[derive(Clone)]
pub(super) enum SketchBody {
    /// The file itself, if it is no longer than the tables would be.
    File(Vec<u8>),
    Repetitions(Vec<MainSketch>),
}

impl Sketch {
    /// The seed that it was made under.
    pub fn seed(&self) -> &Seed {
        &self.seed
    }

    /// The most edits that it can recover.
    pub fn k(&self) -> u32 {
        self.k
    }

    /// The file's length in bytes.
    pub fn file_size(&self) -> u64 {
        self.file_size
    }

    /// The file's plain BLAKE3 hash.
    pub fn file_hash(&self) -> &[u8; 32] {
        &self.file_hash
    }
}

impl fmt::Debug for Sketch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sketch")
            .field("seed", &format_args!("{}", self.seed))
            .field("k", &self.k)
            .field("file_size", &self.file_size)
            .finish_non_exhaustive()
    }
}

/// Why a sketch could not be made, read or compared. LARGE is an answer and not an error.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The file could not be read.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// This k is above [`MAX_K`].
    #[error("k = {0} is above the two-sided sketch's limit of {MAX_K}")]
    KTooLarge(u32),
    /// The two sketches were made under different seeds.
    #[error("the sketches have different seeds ({old} and {new}); make both under one seed")]
    DifferentSeeds {
        /// The old sketch's seed.
        old: Seed,
        /// The new sketch's seed.
        new: Seed,
    },
    /// The two sketches were made for different k.
    #[error("the sketches have different k ({old} and {new}); make both with the same k")]
    DifferentK {
        /// The old sketch's k.
        old: u32,
        /// The new sketch's k.
        new: u32,
    },
    /// The bytes do not start with [`Sketch::MAGIC`].
    #[error("not a two-sided sketch")]
    NotASketch,
    /// The sketch is in another version of the format.
    #[error(
        "the sketch has format version {found}, but this edsync reads version {supported}; \
         make both sketches with the same release"
    )]
    UnknownVersion {
        /// The sketch's format version.
        found: u16,
        /// The version that this library reads and writes.
        supported: u16,
    },
    /// The bytes end before the sketch does.
    #[error("the sketch is truncated; copy or make it again")]
    Truncated,
    /// The bytes are not a valid sketch. The text says why.
    #[error("the sketch is damaged: {0}; copy or make it again")]
    Damaged(&'static str),
}
