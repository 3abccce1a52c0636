//! The sender's state for one file, from the receiver's first request to the finished delta.

use std::io;

use crate::delta::Delta;
use crate::edit::ReadAt;
use crate::protocol::Sketching;
use crate::sketch::one_sided::rounds::Opening;
use crate::sketch::one_sided::{self, BucketRequest, Decoder, RoundBudget};
use crate::sketch::{Seed, two_sided};

pub enum Stage {
    /// The receiver has a file of the same size, with this short hash if it gave one.
    Suspect {
        check: Option<[u8; 3]>,
        may_send: bool,
    },
    /// The file's first sketch must be asked for.
    Unopened,
    /// The file's first sketch is on the way.
    Opening,
    Asking(Box<(Decoder, BucketRequest)>),
    Ready(Delta),
    Same([u8; 32]),
    /// Nothing is sent in this attempt. The receiver asks again, under a new seed.
    Postponed,
    Unreadable(io::Error),
}

impl Stage {
    /// Takes in a sketch, or the buckets that were asked for.
    pub fn absorb(
        self,
        bytes: &[u8],
        new: &dyn ReadAt,
        sketching: Sketching,
        seed: &Seed,
        budget: RoundBudget,
    ) -> io::Result<Self> {
        let damaged = |error: &dyn std::fmt::Display| {
            io::Error::new(io::ErrorKind::InvalidData, error.to_string())
        };
        let recovered = |recovery| Self::Ready(Delta::from_recovery(&recovery, new.size()));
        let mut decoder = match (self, sketching) {
            _ if bytes.is_empty() => return Ok(Self::Ready(Delta::whole(false))),
            (Self::Asking(asked), _) => {
                let (mut decoder, request) = *asked;
                decoder.absorb(&request, bytes, new)?;
                decoder
            }
            (_, Sketching::OneSided { k }) => {
                let sketch =
                    one_sided::Sketch::from_bytes(bytes).map_err(|error| damaged(&error))?;
                return match (sketch.k() == k).then(|| sketch.recover(new)) {
                    Some(Ok(recovery)) => Ok(recovered(recovery)),
                    Some(Err(one_sided::Error::Io(error))) => Err(error),
                    _ => Ok(Self::Postponed),
                };
            }
            (_, Sketching::TwoSided { k }) => {
                let old = two_sided::Sketch::from_bytes(bytes).map_err(|error| damaged(&error))?;
                return match two_sided::ed_sketch_as(old.version(), new, seed, k)
                    .and_then(|own| two_sided::ed_recover(&old, &own))
                {
                    Ok(recovery) => Ok(recovered(recovery)),
                    Err(two_sided::Error::Io(error)) => Err(error),
                    Err(error) => Err(damaged(&error)),
                };
            }
            _ => postcard::from_bytes::<Opening>(bytes)
                .map_err(|error| damaged(&error))?
                .decode(seed, new)?,
        };
        Ok(match decoder.next_request(new.size(), budget) {
            Some(request) => Self::Asking(Box::new((decoder, request))),
            None if decoder.contradicted() => Self::Postponed,
            None => Self::Ready(Delta::from_decoder(&decoder, new)?),
        })
    }

    /// The stage after `error`. A file that shrank or a sketch that does not fit leads to another
    /// attempt. Any other error makes the file unreadable.
    pub fn after_error(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof | io::ErrorKind::InvalidData => Self::Postponed,
            _ => Self::Unreadable(error),
        }
    }
}
