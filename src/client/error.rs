//! Why a transfer, or one path of it, failed.

use crate::net::Cost;
use crate::protocol::{Code, Failure};

/// The kind of an [`Error`]. Its number is the exit code that rsync has for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An option, a path or the configuration is wrong.
    Usage = 1,
    /// The other end broke the protocol, or is too old for an option.
    Protocol = 2,
    /// A source does not exist.
    NoSource = 3,
    /// The other end does not know this key, or does not allow the transfer.
    Refused = 5,
    /// The other end cannot be reached, or the link broke.
    Network = 10,
    /// A disk is full, read-only or faulty.
    FileIo = 11,
    /// The transfer was cancelled.
    Cancelled = 20,
    /// Some paths could not be read or written.
    Partial = 23,
    /// A source file vanished before it was sent.
    Vanished = 24,
    /// A guard against deleting by mistake stopped the transfer.
    Guard = 25,
    /// The other end was silent for too long.
    Timeout = 30,
}

impl ErrorKind {
    pub(super) fn of(code: Code) -> Self {
        match code {
            Code::Usage => Self::Usage,
            Code::Protocol => Self::Protocol,
            Code::NoSource => Self::NoSource,
            Code::Refused => Self::Refused,
            Code::Network => Self::Network,
            Code::FileIo => Self::FileIo,
            Code::Signal => Self::Cancelled,
            Code::Partial => Self::Partial,
            Code::Vanished => Self::Vanished,
            Code::Guard => Self::Guard,
            Code::Timeout => Self::Timeout,
        }
    }
}

/// A failure, with a message that names its cause and is safe to print.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{failure}")]
pub struct Error {
    pub(crate) failure: Failure,
    pub(super) cost: Cost,
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        ErrorKind::of(self.failure.code)
    }
}

#[doc(hidden)]
impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self { failure, cost: Cost::default() }
    }
}

#[doc(hidden)]
impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        error.failure
    }
}
