//! The one-sided sketch: recovers the edits from a sketch of old and from new itself.
//!
//! Old is halved repeatedly down to small leaves, and each level's fingerprints are added into
//! about k buckets. The decoder walks down from the root. At each level it finds all but at most k
//! blocks in new, and solves for the children of the others. At the bottom it knows all of old, and
//! aligns it with new.
//!
//! ```
//! use edsync::edit::{Edit, Recovery};
//! use edsync::sketch::{Seed, one_sided::Sketch};
//!
//! let old: Vec<u8> = (0..100_000u32).flat_map(u32::to_le_bytes).collect();
//! let sketch = Sketch::new(&old, &Seed::from([7; 32]), 4)?;
//! assert!(sketch.to_bytes().len() < 600);
//!
//! let mut new = old.clone();
//! new.insert(0, b'!');
//! assert_eq!(sketch.recover(&new)?, Recovery::Edits(vec![Edit::Ins { x: 0, y: 0, new: b'!' }]));
//! # Ok::<(), edsync::sketch::one_sided::Error>(())
//! ```

mod corrections;
mod decoder;
mod fingerprinter;
mod forecast;
mod format;
mod policy;
mod rebuilt;
mod request;
mod rolling_search;
pub(crate) mod rounds;
mod search;
mod sketch;
mod splice;
mod tables;
#[cfg(test)]
mod tests;
mod tree;

pub(crate) use corrections::{Corrections, Needs};
pub(crate) use decoder::Decoder;
pub(crate) use policy::RoundBudget;
pub(crate) use request::BucketRequest;
pub(crate) use sketch::Purpose;
pub use sketch::{Error, Sketch};
