//! Corrections: a one-sided sketch that only has to turn a guess at a string into that string.
//!
//! They have no header of their own, and each level has its own number of buckets. So a sender that
//! holds the guesses can pay for just the blocks that those lack.
//!
//! The decoder calls the sketched string old, and the guess new.

use std::io;

use serde::{Deserialize, Serialize};

use super::decoder::Decoder;
use super::request::BucketRequest;
use super::rounds::{self, LEAF_LEVEL};
use super::search::SearchRange;
use super::tables::LevelTables;
use super::tree::{BlockTree, MAX_SIZE};
use crate::edit::{MAX_K, ReadAt};
use crate::sketch::fingerprint::{BlockFingerprint, Width};
use crate::sketch::{Seed, buckets};

/// Up to this radius, fingerprints have 32 bits and not 64. Each of k blocks is compared at 2k + 1
/// shifts on each level, so with 20 levels at worst one decoding in 6,000 meets a false match.
const MAX_NARROW_RADIUS: u32 = 128;
/// A guess that lacks more blocks of one level is not worth correcting. Chosen so that the buckets
/// of all levels stay within the limit of one request.
const MAX_NEEDED_BLOCKS: usize = 100_000;
/// A level gets room for this many more blocks than were counted, and for an eighth more. Chosen: a
/// version between a guess and the string may lack a few blocks that the guess has.
const SPARE_BLOCKS: u32 = 2;

/// The most blocks that any of some guesses lacks, at each level from the root down.
#[derive(Default)]
pub struct Needs(Vec<u32>);

impl Needs {
    /// Runs the decoder on each guess, and counts. `None` if one of them lacks too much.
    pub fn of(
        bytes: &dyn ReadAt,
        guesses: &[&dyn ReadAt],
        seed: &Seed,
    ) -> io::Result<Option<Self>> {
        let mut needs = Self::default();
        if guesses.is_empty() {
            return Ok(Some(needs));
        }
        let tree = tree(seed, bytes.size(), 0);
        let opening = BucketRequest::from_root(&tree, Vec::new());
        let Some((root, _)) = encode(&tree, &opening, bytes)? else { return Ok(None) };
        needs.0 = vec![0; levels(&tree).count()];
        for &guess in guesses {
            let mut decoder = Decoder::new(tree.clone(), root, SearchRange::Anywhere);
            decoder.absorb(&opening, &[], guess)?;
            for (level, most) in levels(&tree).zip(&mut needs.0) {
                let lacking = decoder.blocks.len();
                if lacking > MAX_NEEDED_BLOCKS {
                    return Ok(None);
                }
                *most = (lacking as u32).max(*most);
                if lacking > 0 && level > LEAF_LEVEL {
                    let blocks = decoder.blocks.iter().map(|block| block.index);
                    let request = BucketRequest::new(0, level, blocks, vec![lacking as u32]);
                    decoder.absorb(&request, &rounds::answer(bytes, seed, &request)?, guess)?;
                }
            }
        }
        Ok(Some(needs))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Corrections {
    /// Blocks are first looked for within this many bytes of their own offset.
    radius: u32,
    root: BlockFingerprint,
    /// For each level, from the root down.
    buckets: Vec<u32>,
    #[serde(with = "serde_bytes")]
    answer: Vec<u8>,
}

impl Corrections {
    /// For any guess within `k` edits of `bytes`.
    pub fn within(bytes: &dyn ReadAt, seed: &Seed, k: u32) -> io::Result<Option<Self>> {
        Self::new(bytes, seed, k, |_| k)
    }

    /// For the guesses that have these `needs`, and for any with at most `leaves` wrong leaves.
    pub fn fitted(
        bytes: &dyn ReadAt,
        seed: &Seed,
        needs: &Needs,
        leaves: u32,
    ) -> io::Result<Option<Self>> {
        let with_spares = |&blocks: &u32| blocks + blocks / 8 + SPARE_BLOCKS;
        Self::new(bytes, seed, 0, |depth| needs.0.get(depth).map_or(0, with_spares).max(leaves))
    }

    /// `None` if the buckets would pass the limit of one request.
    fn new(
        bytes: &dyn ReadAt,
        seed: &Seed,
        radius: u32,
        unknowns_at_depth: impl Fn(usize) -> u32,
    ) -> io::Result<Option<Self>> {
        let tree = tree(seed, bytes.size(), radius);
        let counts = levels(&tree).enumerate().map(|(depth, level)| {
            buckets::sure_count_among(tree.blocks_at(level), unknowns_at_depth(depth))
        });
        let request = BucketRequest::from_root(&tree, counts.collect());
        let encoded = encode(&tree, &request, bytes)?;
        Ok(encoded.map(|(root, answer)| Self { radius, root, buckets: request.buckets, answer }))
    }

    pub fn byte_len(&self) -> u64 {
        (self.buckets.len() + self.answer.len()) as u64
    }

    /// Whether these can be the corrections of a string of `size` bytes.
    pub fn is_valid(&self, seed: &Seed, size: u64) -> bool {
        if size > MAX_SIZE || self.radius > MAX_K {
            return false;
        }
        let tree = tree(seed, size, self.radius);
        // The near search takes the time of the radius for each block that the buckets solve for.
        let max_buckets = if self.radius > 0 { buckets::sure_count(self.radius) } else { u32::MAX };
        self.buckets.len() == levels(&tree).count()
            && self.buckets.iter().all(|&count| count <= max_buckets)
            && LevelTables::new(&tree, &self.request(&tree))
                .is_some_and(|tables| tables.byte_len() == self.answer.len())
    }

    fn request(&self, tree: &BlockTree) -> BucketRequest {
        BucketRequest::from_root(tree, self.buckets.clone())
    }

    /// The string of `size` bytes, or `None` if `guess` is too far from it. A false match gives a
    /// wrong string, so the caller must check a hash.
    pub fn apply<'a>(
        &self,
        seed: &Seed,
        size: u64,
        guess: &'a dyn ReadAt,
    ) -> io::Result<Option<Corrected<'a>>> {
        // Forged buckets could repeat the guess any number of times, and keep the reader busy.
        if size / 2 > guess.size() + self.answer.len() as u64 {
            return Ok(None);
        }
        // The near search is proved to work within k edits. The other also finds what has moved.
        let is_near = self.radius > 0 && size.abs_diff(guess.size()) <= self.radius.into();
        let near = is_near.then_some(SearchRange::Within(self.radius));
        for search_range in near.into_iter().chain([SearchRange::Anywhere]) {
            let tree = tree(seed, size, self.radius);
            let request = self.request(&tree);
            let mut decoder = Decoder::new(tree, self.root, search_range);
            decoder.absorb(&request, &self.answer, guess)?;
            if decoder.old(guess).is_some() {
                return Ok(Some(Corrected { decoder, guess }));
            }
        }
        Ok(None)
    }
}

/// A guess with its corrections applied.
pub struct Corrected<'a> {
    decoder: Decoder,
    guess: &'a dyn ReadAt,
}

impl ReadAt for Corrected<'_> {
    fn size(&self) -> u64 {
        self.decoder.tree.size
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let whole = self.decoder.old(self.guess).ok_or(io::ErrorKind::UnexpectedEof)?;
        whole.read_at(offset, buf)
    }
}

fn tree(seed: &Seed, size: u64, radius: u32) -> BlockTree {
    let width = if radius <= MAX_NARROW_RADIUS { Width::Narrow } else { Width::Wide };
    BlockTree::new(seed, size, width, LEAF_LEVEL)
}

/// From the root down.
fn levels(tree: &BlockTree) -> impl Iterator<Item = u8> + use<> {
    (LEAF_LEVEL..=tree.root_level()).rev()
}

/// The root's fingerprint, and the buckets that `request` asks for.
fn encode(
    tree: &BlockTree,
    request: &BucketRequest,
    bytes: &dyn ReadAt,
) -> io::Result<Option<(BlockFingerprint, Vec<u8>)>> {
    let Some(tables) = LevelTables::new(tree, request) else { return Ok(None) };
    let (answer, roots) = tables.encode(tree, bytes)?;
    Ok(Some((roots.first().copied().unwrap_or_default(), answer)))
}
