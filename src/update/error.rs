//! Why a sketch could not be made, read or applied.

use std::fmt::Display;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::edit::MAX_K;
use crate::protocol::Code;
use crate::tree::escape;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a sketch could not be made, read or applied. Only after [`Error::Incomplete`] has a folder
/// changed. Paths in messages are escaped, and so safe to print.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The copy is further from the sketched version than the sketch covers.
    #[error("LARGE: {}", too_far(*k))]
    Large {
        /// The edits that the sketch covers, if it states a number.
        k: Option<u32>,
    },
    /// The copy has more files to delete than the sketch covers.
    #[error(
        "LARGE: the sketch allows for {limit} removed files, and would delete {count} here, such \
         as {example}"
    )]
    TooManyRemovals {
        /// The files that would be deleted.
        count: u64,
        /// The most that the sketch covers.
        limit: u64,
        /// The path of one of them.
        example: String,
    },
    /// The folder has too little in common with the sketched one.
    #[error("LARGE: the sketch seems to be for another folder, since {0}")]
    OtherFolder(String),
    /// A file's sketch was given a folder, or the reverse.
    #[error("the sketch is of a {}", if *is_of_folder { "folder, not of a file" } else { "file, not of a folder" })]
    WrongKind {
        /// Whether the sketch is of a folder.
        is_of_folder: bool,
    },
    /// The bytes do not begin as a sketch does.
    #[error("this is not an edsync sketch")]
    NotASketch,
    /// The sketch was written by a later release.
    #[error("the sketch has format version {0}, which needs a later edsync")]
    Version(u8),
    /// The sketch was changed, cut short or forged.
    #[error("the sketch is damaged: {0}")]
    Damaged(String),
    /// What was rebuilt does not have the sender's hash.
    #[error(
        "what was rebuilt does not have the sketch's hash; either the copy changed meanwhile, or \
         the sketch is damaged and must be made again"
    )]
    Mismatch,
    /// The threshold is above [`MAX_K`].
    #[error("k = {0} is above the limit of {MAX_K}")]
    Threshold(u32),
    /// What is to be sketched passes a limit of the format.
    #[error("no sketch can be made: {0}")]
    TooLarge(&'static str),
    /// Another program wrote to this path meanwhile.
    #[error("{0} changed meanwhile; try again")]
    Changed(String),
    /// A folder was only partly updated. Patching it again with the same sketch completes it.
    #[error("{0}; the folder is partly updated, and the same patch will complete it")]
    Incomplete(Box<Error>),
    /// Reading or writing failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

fn too_far(k: Option<u32>) -> String {
    match k {
        Some(k) => format!("the copy is further from the sketched version than k = {k} covers"),
        None => "the copy differs from those that the sketch was made for".into(),
    }
}

pub fn damaged(why: impl Display) -> Error {
    Error::Damaged(why.to_string())
}

/// An error of the same kind that reads "`subject`: the cause".
pub fn about(subject: impl Display, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), Code::FileIo.of(subject, error).message)
}

pub fn cannot_read(path: &Path, error: &io::Error) -> io::Error {
    about(format_args!("cannot read {}", escape(path.as_os_str().as_bytes())), error)
}
