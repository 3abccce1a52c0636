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

mod encoding;
mod error;
mod field;
#[cfg(any(test, fuzzing))]
pub(crate) mod forger;
mod format;
mod grammar;
mod grouping;
mod hmr;
#[doc(hidden)]
pub mod internals;
mod karp_rabin;
mod randomness;
mod reconstruct;
mod scheme;
mod shape;
mod sketch;
mod superposition;
mod tables;
#[cfg(test)]
mod tests;
mod v1;
mod v2;
mod window;

pub use error::Error;
pub use scheme::{ed_recover, ed_sketch, ed_sketch_as};
pub use shape::{MAX_K, Version};
pub use sketch::Sketch;
