//! Edit operations, and the answer that every aligner and sketch gives.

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
