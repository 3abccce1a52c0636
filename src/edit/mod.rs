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
mod slide;
#[cfg(test)]
pub(crate) mod testing;

pub use align::align;
pub(crate) use align::align_with_matches;
pub use apply::apply;
pub(crate) use matches::{Match, uncovered};
pub(crate) use pages::Pages;
pub use read_at::ReadAt;
pub(crate) use read_at::{for_each_chunk, hash_prefix, read_range, shorten};

/// The largest threshold k. Alignment takes time proportional to k², which is several seconds at
/// this limit.
pub const MAX_K: u32 = 16_384;

/// One inserted, substituted or deleted byte. The paper calls it a costly annotated edge of the
/// alignment.
///
/// `x` and `y` count the bytes of old and of new that come before the edit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize)]
#[serde(tag = "op", rename_all = "lowercase")]
#[allow(missing_docs)]
pub enum Edit {
    /// `new` is inserted.
    Ins { x: u64, y: u64, new: u8 },
    /// `old` is replaced by `new`.
    Sub { x: u64, y: u64, old: u8, new: u8 },
    /// `old` is deleted.
    Del { x: u64, y: u64, old: u8 },
}

impl Edit {
    /// The bytes of old and of new that come before this edit.
    pub fn position(&self) -> (u64, u64) {
        let (Self::Ins { x, y, .. } | Self::Sub { x, y, .. } | Self::Del { x, y, .. }) = *self;
        (x, y)
    }

    /// The byte of old that this edit removes.
    pub fn removed(&self) -> Option<u8> {
        match *self {
            Self::Sub { old, .. } | Self::Del { old, .. } => Some(old),
            Self::Ins { .. } => None,
        }
    }

    /// The byte of new that this edit adds.
    pub fn added(&self) -> Option<u8> {
        match *self {
            Self::Sub { new, .. } | Self::Ins { new, .. } => Some(new),
            Self::Del { .. } => None,
        }
    }
}

/// The answer to "how do these two versions differ, within k edits?"
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Recovery {
    /// The canonical edits in order. Their number is the edit distance.
    Edits(Vec<Edit>),
    /// LARGE, the paper's answer when the edit distance is above k.
    Large,
}
