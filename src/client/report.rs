//! What a transfer did.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::{Error, ErrorKind};
use crate::delta;
use crate::net::Cost;
use crate::protocol::report::{self, How, Item};

/// The result of a transfer that ran to its end. Some of its paths may still have failed: see
/// [`Self::problems`].
///
/// It displays as "2 created, 1 deleted".
#[derive(Clone, Debug, Default)]
pub struct Report {
    done: report::Report,
    cost: Cost,
}

impl Report {
    pub(crate) fn new(done: report::Report, cost: Cost) -> Self {
        Self { done, cost }
    }

    /// How many paths were created.
    pub fn created(&self) -> u64 {
        self.done.stats.created
    }

    /// How many paths other than folders were changed.
    pub fn updated(&self) -> u64 {
        self.done.stats.updated
    }

    /// How many paths were deleted.
    pub fn deleted(&self) -> u64 {
        self.done.stats.deleted
    }

    /// The size of the files whose contents were brought up to date.
    pub fn file_bytes(&self) -> u64 {
        self.done.stats.file_bytes
    }

    /// The UDP payload that was sent, handshake included. Over the ssh channel or locally, the
    /// protocol's own bytes. ssh's login and framing are never counted.
    pub fn bytes_sent(&self) -> u64 {
        self.cost.wire.sent
    }

    /// The same for what was received.
    pub fn bytes_received(&self) -> u64 {
        self.cost.wire.received
    }

    /// How often this end waited for an answer, after the handshake.
    pub fn round_trips(&self) -> u32 {
        self.cost.round_trips
    }

    /// Each changed path, if [`Options::list_changes`](super::Options::list_changes) was set.
    pub fn changes(&self) -> impl Iterator<Item = Change<'_>> + Clone {
        self.done.items.iter().map(Change)
    }

    /// The first 1,000 things that went wrong. Each names its path and its cause.
    pub fn problems(&self) -> impl ExactSizeIterator<Item = Error> {
        self.done.stats.problems.iter().cloned().map(Error::from)
    }

    /// How many things went wrong.
    pub fn problem_count(&self) -> u64 {
        self.done.stats.troubled
    }

    /// The kind of the gravest problem. `None` if the destination is now a whole mirror.
    pub fn failure(&self) -> Option<ErrorKind> {
        self.done.stats.code().map(ErrorKind::of)
    }
}

/// A report with that one problem, and with the bytes that the transfer had cost.
impl From<Error> for Report {
    fn from(error: Error) -> Self {
        let mut report = Self { cost: error.cost, ..Self::default() };
        report.done.stats.trouble(error.failure);
        report
    }
}

impl std::fmt::Display for Report {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.done.stats.fmt(f)
    }
}

/// How a path was brought up to date.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// By its exact edits.
    Edits {
        /// How many there were.
        distance: u32,
    },
    /// From ranges of the old file, and new bytes.
    Blocks,
    /// All of it was sent.
    Whole,
    /// Its contents were there under another name.
    Renamed,
    /// It needed no contents.
    Metadata,
    /// It was deleted.
    Deleted,
}

/// What stands at a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileKind {
    /// A regular file.
    File,
    /// A folder.
    Folder,
    /// A symlink.
    Symlink,
    /// A block or character device.
    Device,
    /// A FIFO or a socket.
    Special,
}

/// One changed path.
#[derive(Clone, Copy, Debug)]
pub struct Change<'a>(&'a Item);

impl<'a> Change<'a> {
    /// Relative to the destination, which itself has an empty path.
    pub fn path(&self) -> &'a Path {
        Path::new(OsStr::from_bytes(self.0.path.bytes()))
    }

    /// What stands there, or stood there if it was deleted.
    pub fn kind(&self) -> FileKind {
        match self.0.type_letter {
            'f' => FileKind::File,
            'd' => FileKind::Folder,
            'L' => FileKind::Symlink,
            'D' => FileKind::Device,
            _ => FileKind::Special,
        }
    }

    /// How it was brought up to date.
    pub fn method(&self) -> Method {
        match self.0.how {
            How::Contents(delta::Method::Edits { distance }) => Method::Edits { distance },
            How::Contents(delta::Method::Blocks) => Method::Blocks,
            How::Contents(delta::Method::Whole) => Method::Whole,
            How::Renamed => Method::Renamed,
            How::Metadata => Method::Metadata,
            How::Deleted => Method::Deleted,
        }
    }

    /// The other path in the destination that the file was built from, if any.
    pub fn basis(&self) -> Option<&'a Path> {
        self.0.basis.as_ref().map(|basis| Path::new(OsStr::from_bytes(basis.bytes())))
    }

    /// Whether a sketch answered LARGE: the file had more edits than it could recover.
    pub fn is_large(&self) -> bool {
        self.0.large
    }

    /// In a sync: whether it was the other side's folder that was changed.
    pub fn is_remote(&self) -> bool {
        self.0.outgoing
    }

    /// What differed, in the last nine columns of rsync's `--itemize-changes`.
    pub fn itemized(&self) -> String {
        self.0.differences.columns()
    }
}
