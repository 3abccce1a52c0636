//! The two-sided sketch of Koucký and Saks: the canonical edits from two sketches and neither file.
//!
//! [`ed_sketch`] turns a file into a [`Sketch`], whose size depends on k and hardly on the file's
//! size. Given two sketches made with the same seed and k, [`ed_recover`] returns the edits between
//! the files, or LARGE if there are more than k. `docs/sketches.md` explains the method and its
//! measured reliability.
//!
//! ```
//! use edsync::edit::{Edit, Recovery};
//! use edsync::sketch::Seed;
//! use edsync::sketch::two_sided::{Sketch, ed_recover, ed_sketch};
//!
//! let old: Vec<u8> = (0..100_000).flat_map(|n| format!("line {n}\n").into_bytes()).collect();
//! let mut new = old.clone();
//! new.insert(500_000, b'!');
//!
//! let seed = Seed::from([7; 32]);
//! let sent = ed_sketch(&old, &seed, 4)?.to_bytes();
//! assert!(sent.len() < old.len() / 10);
//!
//! let recovery = ed_recover(&Sketch::from_bytes(&sent)?, &ed_sketch(&new, &seed, 4)?)?;
//! assert_eq!(recovery, Recovery::Edits(vec![Edit::Ins { x: 500_000, y: 500_000, new: b'!' }]));
//! # Ok::<(), edsync::sketch::two_sided::Error>(())
//! ```

mod basic_decomp;
mod condense;
mod field;
#[cfg(any(test, fuzzing))]
pub(crate) mod forger;
mod format;
mod grammar;
mod hmr;
mod karp_rabin;
mod literal;
mod main_decomp;
mod parameters;
#[doc(hidden)]
pub mod probe;
mod randomness;
mod reconstruct;
mod scheme;
mod superposition;
#[cfg(test)]
mod tests;
mod threshold;
mod window;

use std::{fmt, io};

pub use scheme::{ed_recover, ed_sketch};

use super::Seed;

/// The largest k. A sketch for it takes less than 64 MiB.
pub const MAX_K: u32 = 2048;

/// The two-sided sketch of one file.
#[derive(Clone)]
pub struct Sketch {
    seed: Seed,
    k: u32,
    file_size: u64,
    file_hash: [u8; 32],
    content: Content,
}

#[derive(Clone)]
enum Content {
    /// The file itself, if it is no longer than the tables would be.
    File(Vec<u8>),
    Repetitions(Vec<condense::MainSketch>),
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
