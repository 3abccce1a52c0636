//! Which additions to the protocol both ends of a link know.
//!
//! A release that adds to the protocol gets the next *revision*, and knows all earlier ones. While
//! they connect, the two ends settle on the lower of their revisions, at no extra round trip.

use super::{Code, Result};
use crate::sketch::two_sided;

/// An addition to the protocol of 0.1.0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    /// Two-way changes carry their histories.
    Claims,
    /// A receiver can compare a file that it has no room for, and says when a path that it refused
    /// is worth another try.
    Refusals,
    /// A one-way sender names the owner of a setuid or setgid file unless that is root.
    SetIdOwners,
    /// A sender gives a SQLite database as one file that needs no log beside it.
    Snapshots,
    /// A receiver takes a leading `~` in a backup folder as its home folder.
    HomeInBackupFolder,
    /// Options can travel under their names.
    TaggedOptions,
    /// Two-sided sketches can have version 2.
    TwoSidedV2,
    /// A file can be built from any other, and a folder can be described as a copy.
    Bases,
    /// A bundle can have a [`Coding`](crate::delta::coder::Coding), and its arrival can be timed.
    Coders,
}

impl Feature {
    /// The first revision that has it.
    fn since(self) -> Revision {
        match self {
            Self::Claims
            | Self::Refusals
            | Self::SetIdOwners
            | Self::Snapshots
            | Self::HomeInBackupFolder
            | Self::TaggedOptions
            | Self::TwoSidedV2
            | Self::Bases
            | Self::Coders => Revision(2),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Revision(u8);

impl Revision {
    /// The revision of 0.1.0, which does not negotiate.
    pub const FIRST: Self = Self(1);
    pub const LATEST: Self = Self(2);

    /// The revision to use with a peer that offers `number`. 0.1.0 offers zero.
    pub fn agreed_with(number: u8) -> Self {
        Self(number).clamp(Self::FIRST, Self::LATEST)
    }

    /// Every revision that this build speaks, the latest first.
    pub fn all() -> impl Iterator<Item = Self> {
        (Self::FIRST.0..=Self::LATEST.0).rev().map(Self)
    }

    pub fn number(self) -> u8 {
        self.0
    }

    pub fn has(self, feature: Feature) -> bool {
        self >= feature.since()
    }

    /// The latest version of the two-sided sketch that both ends read.
    pub fn two_sided_version(self) -> two_sided::Version {
        if self.has(Feature::TwoSidedV2) { two_sided::Version::V2 } else { two_sided::Version::V1 }
    }

    /// Fails if the peer lacks a feature that the result depends on. `asked_for` is the option as
    /// the user wrote it.
    pub fn require(self, feature: Feature, asked_for: &str) -> Result<()> {
        if self.has(feature) {
            return Ok(());
        }
        Err(Code::Protocol.because(format_args!(
            "{asked_for} needs edsync {} or later on the other machine, which has {}",
            feature.since().release(),
            self.release()
        )))
    }

    /// The release that introduced this revision.
    fn release(self) -> &'static str {
        const RELEASES: [&str; Revision::LATEST.0 as usize] = ["0.1.0", "0.2.0"];
        RELEASES[usize::from(self.0 - 1)]
    }
}
