//! The messages. A *file* in them is an index into the sender's listing of the pass.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::reconcile::{Probe, Reply};
use super::report::{Differences, Item, Stats};
use super::wire_entry::{WireAttrs, WireEntry, WirePath};
use super::{Failure, OptionTag, Options};
use crate::delta::basis::Signature;
use crate::delta::bundle::{BundleHeader, VerifyTag};
use crate::delta::coder::Coding;
use crate::sketch::Seed;
use crate::sketch::one_sided::BucketRequest;
use crate::tree::moves::Move;
use crate::tree::two_way::Claim;
use crate::tree::{Digest, Key, Ownership, PathSet, RelPath, RelativeName, Time, escape};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    pub job: Job,
    pub options: Options,
}

/// What the client wants. With a daemon, each path begins with the name of a share.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Job {
    /// The client sends.
    Push { dest: ByteBuf },
    /// The server sends. With `watch` it goes on, and checks everything every so many seconds.
    Pull { sources: Vec<ByteBuf>, watch: Option<u32> },
    /// Both send, as the client decides.
    Sync { folder: ByteBuf, watch: Option<u32> },
    /// The server answers with the two-sided sketch of a file, in version 1.
    Sketch { path: ByteBuf, seed: Seed, k: u32 },
    /// The same in version 2. It needs [`super::Feature::TwoSidedV2`].
    SketchV2 { path: ByteBuf, seed: Seed, k: u32 },
}

/// Such as "push to data/logs".
impl std::fmt::Display for Job {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (verb, path) = match self {
            Self::Push { dest } => ("push to", Some(dest)),
            Self::Pull { sources, .. } => ("pull", sources.first()),
            Self::Sync { folder, .. } => ("sync with", Some(folder)),
            Self::Sketch { path, .. } | Self::SketchV2 { path, .. } => {
                ("have a sketch of", Some(path))
            }
        };
        write!(f, "{verb} {}", escape(path.map_or(&[], |path| path)))
    }
}

/// The sender's first message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Begin {
    /// Where in the receiver's folder the sources arrive.
    pub scope: PathSet,
    /// The only source is not a folder, so it may take the destination's name.
    pub lone: bool,
    /// Tells a mirror when the source folder was replaced by another.
    pub root_id: Option<[u8; 8]>,
}

/// What the entries sent before an offer represent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Extent {
    /// The whole listing.
    Complete,
    /// The whole listing, as changes to the receiver's listing found by reconciliation.
    Relative,
    /// Some changed entries and removed paths. If `check` is set, the outcome says whether the
    /// receiver's whole tree has that digest afterwards.
    Partial { check: Option<Digest> },
}

impl Extent {
    pub fn is_partial(&self) -> bool {
        matches!(self, Self::Partial { .. })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    pub extent: Extent,
    /// The scan had no errors, so paths missing from the listing may be deleted.
    pub scan_ok: bool,
    /// Paths that the sender did not look into.
    pub unread: PathSet,
    /// Source folders with nothing in them.
    pub empty_roots: PathSet,
}

/// What the receiver already has of a file, which decides how the contents are sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Need {
    Whole,
    /// A file whose sketch follows in this turn.
    Sketch,
    /// A file of the same size, whose short hash is the next of the checks.
    Check,
    /// A file that is presumed equal.
    Confirm,
    /// As `Check`, but there is no room for other contents, so none are sent. It needs
    /// [`super::Feature::Refusals`].
    CheckOnly,
}

/// Corrects the listing for a file that has changed since the scan, or is sent in packed form.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Restate {
    pub file: u32,
    pub size: u64,
    pub mtime: Time,
    /// The length of its packed form, if that is what is sent.
    pub packed_len: Option<u64>,
}

impl Restate {
    pub fn is_possible(&self, sparse: bool) -> bool {
        self.size <= i64::MAX as u64
            && self.mtime.nanos < 1_000_000_000
            && self.packed_len.is_none_or(|len| sparse && len <= self.size)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outcome {
    pub ownership: Ownership,
    pub stats: Stats,
    /// The answer to a check, or in a two-way pass whether every change was taken.
    pub in_step: bool,
}

/// A frame on the wire. The position of a variant is its number, so new ones go at the end.
///
/// `Abort` ends the exchange in any state. [`super::states`] says what the others mean, and when.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    Hello(Box<Hello>),
    Abort(Failure),
    Begin(Begin),
    Survey {
        digest: Digest,
        count: u32,
    },
    Equal,
    Differs {
        ownership: Ownership,
        reply: Option<Reply>,
    },
    Probe(Probe),
    Reply(Reply),
    Entries(Vec<WireEntry>),
    Stale(Vec<Key>),
    Attrs(Vec<WireAttrs>),
    Paths(Vec<WirePath>),
    Offer(Offer),
    Unclear,
    Needs {
        needs: Vec<(u32, Need)>,
        checks: Vec<[u8; 3]>,
    },
    Arrived {
        file: u32,
        len: u64,
        hash: [u8; 8],
    },
    Buckets(Vec<(u32, u32)>),
    Requests(Vec<(u32, Option<BucketRequest>)>),
    Over,
    Same {
        files: Vec<u32>,
        hash: VerifyTag,
    },
    Skip(u32),
    Restate(Restate),
    Bundle(BundleHeader),
    Commit,
    Changed(Vec<(u32, Differences, bool)>),
    Failed(Vec<u32>),
    Items(Vec<Item>),
    Outcome(Outcome),
    Done(Stats),
    Wake,
    Yield,
    List,
    SetAside(Vec<(RelPath, RelPath)>),
    Fetch,
    // These need `Feature::Claims`.
    Claims(Vec<Claim>),
    Ask,
    Unsettled,
    // This needs `Feature::TaggedOptions`.
    Tags(Vec<OptionTag>),
    // These need `Feature::Bases`.
    Copies(Vec<Move>),
    Bases(Vec<(u32, RelativeName)>),
    Twins(Vec<(u32, RelativeName)>),
    Spares(u32),
    Signatures(Vec<(u32, Signature)>),
    Rebased(Vec<u32>),
    // These need `Feature::Coders`.
    Coded(BundleHeader, Coding),
    Time,
    Timed(u32),
    /// Another message of so many bytes, coded by the mixer. A frame's reader unwraps it once.
    Mixed(u32, ByteBuf),
}

impl From<&Message> for Message {
    fn from(message: &Message) -> Self {
        message.clone()
    }
}
