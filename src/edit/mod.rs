//! Edit operations, the canonical alignment that yields them, and applying them.
//!
//! Many shortest edit scripts can lead from *old* to *new*. [`align`] returns the one that
//! Koucký and Saks call canonical: it takes an insertion whenever it can, else a match or
//! substitution, else a deletion. Bytes come in through [`ReadAt`], so neither version has to fit
//! in memory.
//!
//! ```
//! use edsync::edit::{Recovery, align, apply};
//!
//! let (old, new) = (b"kitten".to_vec(), b"sitting".to_vec());
//! let Recovery::Edits(edits) = align(&old, &new, 5)? else { panic!("within 5 edits") };
//! assert_eq!(edits.len(), 3);
//!
//! let mut rebuilt = Vec::new();
//! apply(&old, &edits, &mut rebuilt)?;
//! assert_eq!(rebuilt, new);
//! assert_eq!(align(&old, &new, 2)?, Recovery::Large);
//! # Ok::<(), std::io::Error>(())
//! ```

mod align;
mod apply;
mod matches;
mod pages;
mod read_at;
mod script;
mod slide;
#[cfg(test)]
pub(crate) mod testing;

pub use align::align;
pub(crate) use align::align_with_matches;
pub use apply::apply;
pub(crate) use matches::{Match, uncovered};
pub(crate) use pages::Pages;
pub use read_at::ReadAt;
pub(crate) use read_at::{for_each_chunk, hash_prefix, read_range, truncate_hash};
pub use script::{Edit, MAX_K, Recovery};
