//! What went wrong, with the exit code that rsync has for it.

use std::fmt::Display;
use std::io;

use serde::{Deserialize, Serialize};

/// Chosen: room for long paths, without letting a peer flood the terminal.
const MAX_MESSAGE_CHARS: usize = 4096;

pub type Result<T, E = Failure> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Code {
    Usage = 1,
    Protocol = 2,
    NoSource = 3,
    Refused = 5,
    Network = 10,
    FileIo = 11,
    Signal = 20,
    Partial = 23,
    Vanished = 24,
    Guard = 25,
    Timeout = 30,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub code: Code,
    pub message: String,
}

impl Code {
    pub fn because(self, message: impl Display) -> Failure {
        Failure { code: self, message: message.to_string() }
    }

    /// "`subject`: the cause", as the C library words it.
    pub fn of(self, subject: impl Display, error: &io::Error) -> Failure {
        let cause = error.to_string();
        self.because(format_args!(
            "{subject}: {}",
            cause.split(" (os error").next().unwrap_or(&cause)
        ))
    }
}

impl Failure {
    /// The peer broke the protocol.
    pub fn peer(what: impl Display) -> Self {
        Code::Protocol.because(format_args!("the peer sent {what}"))
    }

    pub fn version(client: u8, server: u8) -> Self {
        Code::Protocol.because(format_args!(
            "the client speaks protocol version {client} and the server version {server}; \
             install the same release of edsync on both"
        ))
    }

    /// Makes a failure from a peer safe to print: limits its length and replaces control
    /// characters.
    pub fn sanitised(self) -> Self {
        let safe = |letter: char| if letter.is_control() && letter != '\n' { '?' } else { letter };
        self.code
            .because(self.message.chars().take(MAX_MESSAGE_CHARS).map(safe).collect::<String>())
    }
}
