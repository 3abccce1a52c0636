//! The messages. A *file* in them is an index into the sender's listing of the pass.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::listing::{WireAttrs, WireEntry, WirePath};
use super::report::{Differences, Item, Tally};
use super::survey::{Findings, Probe};
use super::{Failure, Options};
use crate::delta::bundle::{Head, Tag};
use crate::sketch::Seed;
use crate::sketch::one_sided::Request;
use crate::tree::two_way::Claim;
use crate::tree::{Digest, Key, Ownership, PathSet, RelPath, Time, escape};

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
    /// The server answers with the two-sided sketch of a file.
    Sketch { path: ByteBuf, seed: Seed, k: u32 },
}

/// Such as "push to data/logs".
impl std::fmt::Display for Job {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (verb, path) = match self {
            Self::Push { dest } => ("push to", Some(dest)),
            Self::Pull { sources, .. } => ("pull", sources.first()),
            Self::Sync { folder, .. } => ("sync with", Some(folder)),
            Self::Sketch { path, .. } => ("have a sketch of", Some(path)),
        };
        write!(f, "{verb} {}", escape(path.map_or(&[], |path| path)))
    }
}

/// The sender's first word.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Begin {
    /// Where in the receiver's folder the sources arrive.
    pub scope: PathSet,
    /// The one source is not a folder, so it may take the destination's name.
    pub lone: bool,
    /// Tells a mirror when the source folder was replaced by another.
    pub origin: Option<[u8; 8]>,
}

/// What the entries before an offer amount to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Extent {
    /// The whole listing.
    Complete,
    /// The whole listing, as changes to the one that was surveyed.
    Relative,
    /// Some changed entries and removed paths. With a digest, the outcome tells whether the
    /// receiver's whole tree then has it.
    Partial { check: Option<Digest> },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    pub extent: Extent,
    /// The scan had no errors, so what it lacks may be deleted.
    pub sound: bool,
    /// Paths that the sender did not look into.
    pub unread: PathSet,
    /// Source folders with nothing in them.
    pub hollow: PathSet,
}

/// What the receiver has toward a file's contents.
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

/// The file is not as the listing had it, or goes without its holes.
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
    pub tally: Tally,
    /// The answer to a check, or in a two-way pass whether every change was taken.
    pub in_step: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    Hello(Box<Hello>),
    /// Either side gives up.
    Abort(Failure),
    Begin(Begin),

    Survey {
        digest: Digest,
        count: u32,
    },
    Equal,
    /// Without findings, the receiver wants the complete listing.
    Differs {
        ownership: Ownership,
        findings: Option<Findings>,
    },
    Probe(Probe),
    Findings(Findings),

    Entries(Vec<WireEntry>),
    /// The receiver's entries that the sender's listing lacks.
    Stale(Vec<Key>),
    /// The attributes of each entry that is neither described nor stale.
    Attrs(Vec<WireAttrs>),
    /// Before an offer, the paths that were removed.
    Paths(Vec<WirePath>),
    Offer(Offer),
    /// The relative listing failed its digest. The complete one is needed.
    Unclear,

    /// Each file as the gap from the one before.
    Needs {
        needs: Vec<(u32, Need)>,
        checks: Vec<[u8; 3]>,
    },
    /// So much of a file arrived in an earlier run, and has this short hash.
    Arrived {
        file: u32,
        len: u64,
        hash: [u8; 8],
    },
    /// Files as gaps, each with the length of its sketch. The sketches follow, outside any frame.
    /// A file with an empty one must go whole.
    Buckets(Vec<(u32, u32)>),
    /// Files as gaps. Where there is no request, a first sketch is wanted.
    Requests(Vec<(u32, Option<Request>)>),
    /// The other side's turn.
    Over,

    /// These files equal the receiver's, as gaps. The hash is over all their tags.
    Same {
        files: Vec<u32>,
        hash: Tag,
    },
    /// The sender cannot read this file.
    Skip(u32),
    Restate(Restate),
    /// Its new bytes follow, outside any frame.
    Bundle(Head),
    Commit,

    /// The files that changed, as gaps, and whether each came from another name.
    Changed(Vec<(u32, Differences, bool)>),
    /// The files that are not as they were offered.
    Failed(Vec<u32>),
    Items(Vec<Item>),
    Outcome(Outcome),
    /// A sending server has finished a run of passes.
    Done(Tally),

    /// A two-way server has changes, or a receiver may now be able to take what it refused.
    Wake,
    /// It may send them.
    Yield,
    /// It is to send its listing, with hashes. The paths that follow in this turn are in doubt.
    List,
    /// It is to rename these, if they are as it listed them.
    SetAside(Vec<(RelPath, RelPath)>),
    /// It is to send what it has at the paths that follow in this turn.
    Fetch,

    // These need `Feature::Claims`.
    /// Before an offer, one for each entry and then for each removed path. After `Ask`, the answer.
    Claims(Vec<Claim>),
    /// It is to send its claims for the paths that follow in this turn.
    Ask,
    /// The paths that follow in this turn were left as they are, and are not agreed on.
    Unsettled,
}
