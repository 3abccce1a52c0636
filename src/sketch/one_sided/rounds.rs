//! Sketches in rounds, for when nobody knows k: the side with old opens with a small sketch, and
//! answers the decoder's requests for more.

use std::io;

use serde::{Deserialize, Serialize};

use super::decoder::Decoder;
use super::policy::RoundBudget;
use super::request::BucketRequest;
use super::search::SearchRange;
use super::tables::LevelTables;
use super::tree::{BlockTree, MAX_SIZE};
use crate::edit::ReadAt;
use crate::sketch::Seed;
use crate::sketch::fingerprint::Width;

/// Leaves have 2⁴ = 16 bytes, as in a sketch for a fixed k.
pub(super) const LEAF_LEVEL: u8 = 4;

/// The first sketch of old, made without knowing anything of new.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Opening {
    size: u64,
    root: [u8; 4],
    /// The opening answers a [`BucketRequest`] from the root for `levels` levels of `buckets` buckets
    /// each.
    levels: u8,
    buckets: u8,
    #[serde(with = "serde_bytes")]
    answer: Vec<u8>,
}

fn tree(seed: &Seed, size: u64) -> BlockTree {
    BlockTree::new(seed, size, Width::Narrow, LEAF_LEVEL)
}

fn invalid(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{what} does not fit the file"))
}

impl Opening {
    pub fn new(old: &dyn ReadAt, seed: &Seed) -> io::Result<Self> {
        let tree = tree(seed, old.size());
        // Larger files tend to change in more places, so they get more buckets. The opening stops
        // at the level `floor`, which keeps the pass over the file fast. The table and the limit of
        // 13 levels are tuned: a larger opening saves rounds, but costs bytes for every changed
        // file.
        let (buckets, floor) = match tree.root_level() {
            ..=15 => (2, 7),
            16..=19 => (2, 9),
            20..=22 => (8, 10),
            _ => (16, 12),
        };
        let levels = tree.root_level().saturating_sub(floor).min(13);
        let request = BucketRequest::from_root(&tree, vec![buckets.into(); levels.into()]);
        let tables =
            LevelTables::new(&tree, &request).ok_or_else(|| invalid("the first sketch"))?;
        let (answer, roots) = tables.encode(&tree, old)?;
        let root = roots.first().map_or(0, |fingerprint| fingerprint[0]).to_le_bytes();
        Ok(Self { size: tree.size, root, levels, buckets, answer })
    }

    /// The size of old.
    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn decode(&self, seed: &Seed, new: &dyn ReadAt) -> io::Result<Decoder> {
        if self.size > MAX_SIZE {
            return Err(invalid("the first sketch"));
        }
        let tree = tree(seed, self.size);
        let request =
            BucketRequest::from_root(&tree, vec![self.buckets.into(); self.levels.into()]);
        let mut decoder =
            Decoder::new(tree, [u32::from_le_bytes(self.root), 0], SearchRange::Anywhere);
        decoder.absorb(&request, &self.answer, new)?;
        Ok(decoder)
    }
}

#[cfg(any(test, fuzzing))]
impl Opening {
    /// The length that the answer to `request` must have.
    pub fn answer_len(&self, seed: &Seed, request: &BucketRequest) -> usize {
        LevelTables::new(&tree(seed, self.size), request).map_or(0, |tables| tables.byte_len())
    }
}

/// The buckets that `request` asks for.
pub fn answer(old: &dyn ReadAt, seed: &Seed, request: &BucketRequest) -> io::Result<Vec<u8>> {
    let tree = tree(seed, old.size());
    let tables =
        LevelTables::new(&tree, request).ok_or_else(|| invalid("a request for buckets"))?;
    Ok(tables.encode(&tree, old)?.0)
}

/// Runs the rounds with both versions at hand, which finds what they have in common.
pub fn run_locally(
    old: &dyn ReadAt,
    new: &dyn ReadAt,
    seed: &Seed,
    rounds: u32,
) -> io::Result<Decoder> {
    let mut decoder = Opening::new(old, seed)?.decode(seed, new)?;
    for rounds in (1..=rounds).rev() {
        let budget = RoundBudget::of_rounds(rounds);
        let Some(request) = decoder.next_request(new.size(), budget) else { break };
        decoder.absorb(&request, &answer(old, seed, &request)?, new)?;
    }
    Ok(decoder)
}
