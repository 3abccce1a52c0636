//! The sketch for a fixed k: making it from old, and recovering the edits from it and new.

use std::io;

use serde::{Deserialize, Serialize};

use super::decoder::Decoder;
use super::request::BucketRequest;
use super::search::SearchRange;
use super::tables::LevelTables;
use super::tree::{BlockTree, MAX_SIZE};
use crate::edit::{self, MAX_K, Match, ReadAt, Recovery};
use crate::sketch::fingerprint::Width;
use crate::sketch::{Seed, buckets};

/// The version of the stored format.
pub(super) const VERSION: u8 = 1;
/// Up to this k, fingerprints have 32 bits and not 64. So few are compared that, by calculation, at
/// worst one recovery in 50,000 meets a false match.
const MAX_NARROW_K: u32 = 32;

/// Why a sketch could not be made, read or used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The threshold is above [`MAX_K`].
    #[error("k = {0} is above the limit of {MAX_K}")]
    Threshold(u32),
    /// The bytes are not a sketch, or were changed.
    #[error("{0}")]
    Damaged(&'static str),
    /// The sketch was written by a later release.
    #[error("the sketch has format version {0}, and this edsync reads version {VERSION}")]
    Version(u8),
    /// Two different blocks had the same fingerprint. Sketch the file again with another seed.
    #[error("two fingerprints collided; sketch the file again with another seed")]
    Collision,
    /// Reading failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The fields of a sketch, as they are stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct SketchData {
    seed: Seed,
    k: u32,
    purpose: Purpose,
    pub size: u64,
    hash: [u8; 32],
    /// The file itself, if this is `size` bytes long. Otherwise the root's fingerprint and the
    /// buckets.
    #[serde(with = "serde_bytes")]
    pub body: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Purpose {
    /// To recover k edits.
    Threshold,
    /// To find changes of any size in up to k places. A sender keeps such a sketch of a file that
    /// it has sent.
    Memory,
}

/// A sketch of one version of a file, for a threshold k.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sketch(pub(super) SketchData);

impl Sketch {
    /// Sketches `old`. The sketch takes about 4·log₂(n/k) + 16 bytes per unit of k, and up to twice
    /// that above k = 32. If the file is smaller than that, the sketch holds the file itself.
    pub fn new(old: &dyn ReadAt, seed: &Seed, k: u32) -> Result<Self, Error> {
        Self::for_purpose(old, seed, k, Purpose::Threshold)
    }

    pub(crate) fn for_purpose(
        old: &dyn ReadAt,
        seed: &Seed,
        k: u32,
        purpose: Purpose,
    ) -> Result<Self, Error> {
        let size = old.size();
        let mut contents =
            SketchData { seed: *seed, k, purpose, size, hash: [0; 32], body: vec![] };
        let (tree, _, tables) = contents.layout()?;
        if size <= (ROOT_BYTES + tables.byte_len()) as u64 {
            contents.body = edit::read_range(old, 0..size)?;
            contents.hash = blake3::hash(&contents.body).into();
        } else {
            let (hash, encoded) =
                rayon::join(|| edit::hash_prefix(old, size), || tables.encode(&tree, old));
            let (buckets, roots) = encoded?;
            contents.body =
                roots[0].iter().flat_map(|lane| lane.to_le_bytes()).chain(buckets).collect();
            contents.hash = hash?;
        }
        Ok(Self(contents))
    }

    /// The largest k for which a [`Purpose::Memory`] sketch of a file of `size` bytes fits in about
    /// `room` bytes. A bucket takes 8 bytes at each level and 32 at the leaves. k stops at 3000,
    /// above which tables need more spare buckets.
    pub(crate) fn k_within(size: u64, room: u64) -> u32 {
        let bytes = |k: u32| {
            let levels = u64::from((size / 32 / u64::from(k)).max(1).ilog2()) + 2;
            u64::from(buckets::sure_count(k)) * (8 * levels + 32)
        };
        (1..=3000).collect::<Vec<u32>>().partition_point(|&k| bytes(k).min(size) <= room) as u32
    }

    /// The seed that it was made under.
    pub fn seed(&self) -> &Seed {
        &self.0.seed
    }

    /// The most edits that it recovers.
    pub fn k(&self) -> u32 {
        self.0.k
    }

    /// The size of the file that it was made from.
    pub fn file_size(&self) -> u64 {
        self.0.size
    }

    /// The BLAKE3 hash of the file that it was made from.
    pub fn file_hash(&self) -> &[u8; 32] {
        &self.0.hash
    }

    /// The canonical edits from the sketched file to `new` if there are at most k, or else LARGE.
    pub fn recover(&self, new: &dyn ReadAt) -> Result<Recovery, Error> {
        self.with_old(new, |old, matches| edit::align_with_matches(old, new, matches, self.k()))
    }

    /// The canonical edits from `other` to the sketched file. They are not simply those of
    /// [`Self::recover`] reversed.
    pub(crate) fn recover_from(&self, other: &dyn ReadAt) -> Result<Recovery, Error> {
        self.with_old(other, |sketched, _| edit::align(other, sketched, self.k()))
    }

    fn with_old(
        &self,
        new: &dyn ReadAt,
        align: impl FnOnce(&dyn ReadAt, &[Match]) -> io::Result<Recovery>,
    ) -> Result<Recovery, Error> {
        if let Some(old) = self.whole_file() {
            return Ok(align(&old, &[])?);
        }
        if self.file_size().abs_diff(new.size()) > self.k().into() {
            return Ok(Recovery::Large);
        }
        let decoder = self.decode(new)?;
        if decoder.contradicted() {
            return Err(Error::Collision);
        }
        let Some(old) = decoder.old(new) else { return Ok(Recovery::Large) };
        if edit::hash_prefix(&old, old.size())? != self.0.hash {
            return Err(Error::Collision);
        }
        Ok(align(&old, decoder.matches())?)
    }

    /// The file itself, if it is its own sketch.
    pub(crate) fn whole_file(&self) -> Option<&[u8]> {
        (self.0.body.len() as u64 == self.0.size).then_some(&self.0.body)
    }

    /// Runs the decoder on `new`. Only for a sketch that does not hold the [`Self::whole_file`].
    pub(crate) fn decode(&self, new: &dyn ReadAt) -> Result<Decoder, Error> {
        let (tree, request, _) = self.0.layout()?;
        let (root, buckets) = (self.0.body.split_first_chunk::<ROOT_BYTES>())
            .ok_or(Error::Damaged("the sketch is cut short"))?;
        let root = [0, 1].map(|lane| u32::from_le_bytes(root.as_chunks().0[lane]));
        let search_range = match self.0.purpose {
            Purpose::Threshold => SearchRange::Within(self.k()),
            Purpose::Memory => SearchRange::Anywhere,
        };
        let mut decoder = Decoder::new(tree, root, search_range);
        decoder.absorb(&request, buckets, new)?;
        Ok(decoder)
    }
}

/// The root's fingerprint is stored as two lanes, even if it is narrow.
pub(super) const ROOT_BYTES: usize = 8;

impl SketchData {
    /// The tree, the request and the empty tables that these fields imply. Leaves have 2⁴ bytes, or
    /// 2⁵ in a [`Purpose::Memory`] sketch.
    pub fn layout(&self) -> Result<(BlockTree, BucketRequest, LevelTables), Error> {
        if self.k > MAX_K {
            return Err(Error::Threshold(self.k));
        }
        let too_large = || Error::Damaged("the file is too large to sketch");
        let (width, leaf_level) = match self.purpose {
            _ if self.size > MAX_SIZE => return Err(too_large()),
            Purpose::Threshold if self.k <= MAX_NARROW_K => (Width::Narrow, 4),
            Purpose::Threshold => (Width::Wide, 4),
            Purpose::Memory => (Width::Wide, 5),
        };
        let tree = BlockTree::new(&self.seed, self.size, width, leaf_level);
        let levels = usize::from(tree.root_level() - leaf_level) + 1;
        let request = BucketRequest::from_root(&tree, vec![buckets::sure_count(self.k); levels]);
        let tables = LevelTables::new(&tree, &request).ok_or_else(too_large)?;
        Ok((tree, request, tables))
    }
}
