//! Patches: how to build new from old, as edits, as matched blocks, or whole.
//!
//! A patch is a list of ranges to copy from old, with compressed new bytes between them. It holds
//! the hashes of both versions, so it applies to the right old file or not at all.
//!
//! ```
//! use edsync::delta;
//! use edsync::sketch::{Seed, one_sided::Sketch};
//!
//! let old = b"The quick brown fox jumps over the lazy dog. ".repeat(1000);
//! let sketch = Sketch::new(&old, &Seed::from([1; 32]), 8)?;
//!
//! // On another machine, with the sketch and the new version alone:
//! let new = [&old[..500], b"very ", &old[500..]].concat();
//! let mut patch = Vec::new();
//! delta::write_patch(sketch.file_hash(), &sketch.recover(&new)?, &new, &mut patch)?;
//! assert!(patch.len() < 150);
//!
//! let mut rebuilt = Vec::new();
//! delta::apply_patch(&old, &mut patch.as_slice(), &mut rebuilt)?;
//! assert_eq!(rebuilt, new);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod approximate;
pub(crate) mod basis;
pub(crate) mod bundle;
mod choose;
pub(crate) mod coder;
pub(crate) mod compress;
mod diff;
pub(crate) mod kept;
pub(crate) mod mixer;
pub(crate) mod pack;
pub(crate) mod patch;
mod remembered;
mod reuse;

pub(crate) use choose::{Delta, Method, new_ranges};
pub(crate) use diff::{diff, exact_diff};
pub use patch::{Error, apply_patch, write_patch};
pub(crate) use remembered::Remembered;
#[doc(hidden)]
pub use {basis::Signature, coder::Coding};
