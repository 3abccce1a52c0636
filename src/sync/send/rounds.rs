//! The sender's state for one file, from the receiver's first request to the finished delta.

use std::io;
use std::sync::Arc;

use super::prepared::Prepared;
use crate::delta::Delta;
use crate::edit::ReadAt;
use crate::protocol::Sketching;
use crate::sketch::one_sided::rounds::Opening;
use crate::sketch::one_sided::{self, BucketRequest, Decoder, RoundBudget};
use crate::sketch::{Seed, two_sided};

/// A false match spoils one block, which the first sketch of a repair finds. Up to this many bytes are
/// then sent without further rounds. It is the smallest block in the first sketch of a 64 MiB file.
const MAX_REPAIR_BYTES: u64 = 8 << 10;
/// A basis is poor if it has given less than one byte in this many. A tuned value: with more, other
/// bases are sought in vain for files that have many small changes.
const FOUND_DIVISOR: u64 = 8;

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
    /// The sender knows a basis, and needs no sketch.
    Prepared(Arc<Prepared>),
    Same([u8; 32]),
    /// The receiver presumes that it has these contents, and nothing has checked that yet.
    Presumed([u8; 32]),
    /// Nothing is sent in this attempt. The receiver asks again, under a new seed.
    Postponed,
    Unreadable(io::Error),
}

impl Stage {
    /// Takes in a sketch, or the buckets that were asked for. `is_repair` says that the file was
    /// delivered before and failed its hash check, so that its basis is what was built then.
    pub fn absorb(
        self,
        bytes: &[u8],
        new: &dyn ReadAt,
        sketching: Sketching,
        seed: &Seed,
        budget: RoundBudget,
        is_repair: bool,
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
        let unmatched =
            || decoder.unmatched(new.size()).into_iter().map(|range| range.end - range.start);
        let is_repaired = is_repair && unmatched().sum::<u64>() <= MAX_REPAIR_BYTES;
        let budget = if is_repaired { RoundBudget { rounds: 0, ..budget } } else { budget };
        Ok(match decoder.next_request(new.size(), budget) {
            Some(request) => Self::Asking(Box::new((decoder, request))),
            None => Self::Ready(Delta::from_decoder(&decoder, new)?),
        })
    }

    /// Whether next to nothing of the file has been found so far.
    pub fn is_poor(&self, size: u64) -> bool {
        let open = match self {
            Self::Asking(asked) => {
                asked.0.unmatched(size).iter().map(|run| run.end - run.start).sum()
            }
            Self::Ready(delta) => delta.literal_len(size),
            Self::Prepared(prepared) => return prepared.is_poor(),
            _ => return false,
        };
        open > size - size / FOUND_DIVISOR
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::edit::testing::{Dice, Placement, Shape};
    use crate::sketch::one_sided::rounds::answer;

    /// One attempt. Returns what the receiver builds, the rounds after the first sketch, and the bytes
    /// that were not copied. With `spoil`, old has that byte changed in all that the sender hears of
    /// it before the given round, as if a block there had matched falsely.
    fn attempt(
        old: &[u8],
        new: &Vec<u8>,
        spoil: Option<(usize, u32)>,
        is_repair: bool,
    ) -> (Vec<u8>, u32, u64) {
        let (seed, mut rounds) = (Seed::from([u8::from(is_repair); 32]), 0);
        let seen = |round: u32| {
            let mut seen = old.to_vec();
            spoil.filter(|spoil| round < spoil.1).inspect(|spoil| seen[spoil.0] ^= 1);
            seen
        };
        let mut bytes = postcard::to_stdvec(&Opening::new(&seen(0), &seed).unwrap()).unwrap();
        let mut stage = Stage::Opening;
        let delta = loop {
            let budget = RoundBudget::of_rounds(5 - rounds);
            stage = stage.absorb(&bytes, new, Sketching::Rounds, &seed, budget, is_repair).unwrap();
            rounds += 1;
            match &stage {
                Stage::Asking(asked) => bytes = answer(&seen(rounds), &seed, &asked.1).unwrap(),
                Stage::Ready(delta) => break delta,
                _ => panic!("the attempt was given up"),
            }
        };
        let mut built = new.clone();
        for copy in &delta.copies {
            let len = copy.len as usize;
            built[copy.new as usize..][..len].copy_from_slice(&old[copy.old as usize..][..len]);
        }
        (built, rounds - 1, delta.literal_len(new.size()))
    }

    #[test]
    fn a_false_match_is_repaired_from_the_first_sketch_alone() {
        let mut dice = Dice::new(1);
        let seen = dice.string(Shape::Random, 4 << 20);
        let new = dice.edited(&seen, 100, Placement::Scattered);
        // Some of these are found out by later buckets, and the others only by the hash.
        for until_round in (1..=6).cycle().take(18) {
            let (mut old, at) = (seen.clone(), dice.below(seen.len()));
            old[at] ^= 1;
            let (built, _, literals) = attempt(&old, &new, Some((at, until_round)), false);
            assert!(literals < 40_000, "{literals} bytes");
            let (repaired, rounds, literals) = attempt(&built, &new, None, true);
            assert!(repaired == new && rounds == 0 && literals <= MAX_REPAIR_BYTES);
        }
    }
}
