//! A section: one string of a sketch, and how a receiver rebuilds it from its guess.
//!
//! Some runs of the string are *carried* in compressed form. The rest is *corrected*: the receiver
//! finds it in its guess, and solves for what it cannot find. Either part may be empty.

use std::io;

use serde::{Deserialize, Serialize};

use super::blob::Blob;
use super::error::{Error, Result, damaged};
use super::pieces::{Interleaved, Layout};
use super::zstd_frame;
use crate::edit::{ReadAt, for_each_chunk, read_range};
use crate::sketch::Seed;
use crate::sketch::one_sided::Corrections;

/// No string is longer, so that sums of lengths cannot overflow.
pub const MAX_SIZE: u64 = 1 << 56;
/// A chosen limit, which keeps a section's list of runs to 8 MiB of memory.
pub const MAX_RUNS: usize = 1 << 20;

#[derive(Clone, Serialize, Deserialize)]
pub struct Section {
    pub hash: [u8; 32],
    /// The lengths of the runs: a corrected one, a carried one, and so on in turn.
    pub runs: Vec<u64>,
    /// The number of the seed under which `corrections` were made.
    pub attempt: u8,
    /// Of the corrected runs, one after another. `None` if those are empty.
    pub corrections: Option<Corrections>,
    /// The carried runs, compressed. The format stores them after the head.
    #[serde(skip)]
    pub frame: Blob,
}

/// A section's string, which has been checked against its hash.
pub struct Rebuilt<'a> {
    pub bytes: Interleaved<'a>,
    /// The hash of each piece that was asked for, from the same read as that check.
    pub hashes: Vec<[u8; 32]>,
}

/// The seed of a section's corrections.
pub fn seed_of(seed: &Seed, attempt: u8) -> Seed {
    seed.derive("corrections", attempt.into())
}

impl Section {
    pub fn size(&self) -> u64 {
        self.runs.iter().sum()
    }

    fn corrected_len(&self) -> u64 {
        self.runs.iter().step_by(2).sum()
    }

    fn carried_len(&self) -> u64 {
        self.size() - self.corrected_len()
    }

    /// About what it takes in a sketch, beside the fields that every section has. A run's length is
    /// taken as two bytes.
    pub fn cost(&self) -> u64 {
        let corrections = self.corrections.as_ref().map_or(0, Corrections::byte_len);
        2 * self.runs.len() as u64 + corrections + self.frame.size()
    }

    /// Checks a section that was read, before any other method is used.
    pub fn validate(&self, seed: &Seed) -> Result<()> {
        let size = self.runs.iter().try_fold(0, |sum: u64, &len| sum.checked_add(len));
        if size.is_none_or(|size| size > MAX_SIZE) {
            return Err(damaged("it states an impossible size"));
        }
        if self.runs.len() > MAX_RUNS {
            return Err(damaged(format_args!("it passes the limit of {MAX_RUNS} runs")));
        }
        if self.carried_len() / zstd_frame::MAX_RATIO > self.frame.size() {
            return Err(damaged("it states more bytes than it can hold"));
        }
        let (seed, size) = (seed_of(seed, self.attempt), self.corrected_len());
        match self.corrections.as_ref().map_or(size == 0, |some| some.is_valid(&seed, size)) {
            true => Ok(()),
            false => Err(damaged("its buckets do not fit its size")),
        }
    }

    /// The string, or `None` if `guess` is too far from it. `pieces` must cover the string.
    pub fn rebuild_pieces<'a>(
        &self,
        seed: &Seed,
        guess: &'a dyn ReadAt,
        pieces: &Layout,
    ) -> Result<Option<Rebuilt<'a>>> {
        let corrected: Box<dyn ReadAt> = match &self.corrections {
            None => Box::new(Vec::new()),
            Some(corrections) => {
                let seed = seed_of(seed, self.attempt);
                let corrected = corrections.apply(&seed, self.corrected_len(), guess)?;
                let Some(corrected) = corrected else { return Ok(None) };
                Box::new(corrected)
            }
        };
        let carried = zstd_frame::decompress(&self.frame, self.carried_len())?;
        let bytes = Interleaved::new([corrected, Box::new(carried)], &self.runs);
        let (hash, hashes) = hash_pieces(&bytes, pieces)?;
        if hash == self.hash { Ok(Some(Rebuilt { bytes, hashes })) } else { Err(Error::Mismatch) }
    }

    /// Like [`Self::rebuild_pieces`], for a string that the caller knows to be small.
    pub fn rebuild_in_memory(&self, seed: &Seed, guess: &[u8]) -> Result<Option<Vec<u8>>> {
        let rebuilt = self.rebuild_pieces(seed, &guess, &Layout::new([self.size()]))?;
        Ok(rebuilt.map(|rebuilt| read_range(&rebuilt.bytes, 0..self.size())).transpose()?)
    }
}

/// The hash of all the pieces together, and that of each.
fn hash_pieces(bytes: &dyn ReadAt, pieces: &Layout) -> io::Result<([u8; 32], Vec<[u8; 32]>)> {
    let (mut all, mut hashes) = (blake3::Hasher::new(), Vec::new());
    for range in pieces.ranges() {
        let mut piece = blake3::Hasher::new();
        for_each_chunk(bytes, range, |chunk| {
            all.update(chunk);
            piece.update(chunk);
            Ok(())
        })?;
        hashes.push(piece.finalize().into());
    }
    Ok((all.finalize().into(), hashes))
}
