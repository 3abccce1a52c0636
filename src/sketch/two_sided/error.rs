//! The errors of making, reading and comparing two-sided sketches.

use std::io;

use super::shape::{MAX_K, Version};
use crate::sketch::Seed;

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
    /// The two sketches are in different versions of the format.
    #[error(
        "the sketches have different format versions ({old} and {new}); make one of them like \
         the other, with `edsync sketch --like`"
    )]
    DifferentVersions {
        /// The old sketch's version.
        old: Version,
        /// The new sketch's version.
        new: Version,
    },
    /// The bytes do not start with [`Sketch::MAGIC`](super::Sketch::MAGIC).
    #[error("not a two-sided sketch")]
    NotASketch,
    /// The sketch is in another version of the format.
    #[error(
        "the sketch has format version {found}, but this edsync reads versions 1 to {supported}; \
         install a later release"
    )]
    UnknownVersion {
        /// The sketch's format version.
        found: u16,
        /// The latest version that this library reads.
        supported: u16,
    },
    /// The bytes end before the sketch does.
    #[error("the sketch is truncated; copy or make it again")]
    Truncated,
    /// The bytes are not a valid sketch. The text says why.
    #[error("the sketch is damaged: {0}; copy or make it again")]
    Damaged(&'static str),
}
