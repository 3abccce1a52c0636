//! Finds blocks that an insertion has cut in two. A block's fingerprint reveals where the cut is,
//! so the levels below it need not be requested.

use std::io;

use super::search::MAX_TRUSTED_COMPARISONS;
use super::tree::{Block, BlockTree};
use crate::edit::{Match, ReadAt, read_range};
use crate::sketch::field;

/// A block in two pieces: one continues the match before it, and one leads into the match after it.
pub struct Splice {
    pub index: u64,
    pub pieces: [Match; 2],
    pub bytes: Vec<u8>,
}

/// Tries each of `blocks` that is the only one between two `matches`, if those matches are further
/// apart in new than in old.
pub fn splices(
    tree: &BlockTree,
    level: u8,
    blocks: &[Block],
    matches: &[Match],
    new: &dyn ReadAt,
) -> io::Result<Vec<Splice>> {
    let start = Match { old: 0, new: 0, len: 0 };
    let end = Match { old: tree.size, new: new.size(), len: 0 };
    let candidates = Vec::from_iter(blocks.iter().filter_map(|block| {
        let span = tree.span(level, block.index);
        let (before, after) = matches.split_at(matches.partition_point(|m| m.old < span.start));
        let (left, right) = (before.last().unwrap_or(&start), after.first().unwrap_or(&end));
        let is_alone = (left.old_end()..right.old) == span;
        (is_alone && right.shift() > left.shift()).then_some((block, left, right))
    }));
    // Each possible position of a cut costs one comparison of fingerprints.
    if candidates.len() as u64 > MAX_TRUSTED_COMPARISONS >> level {
        return Ok(Vec::new());
    }
    let tried = candidates.iter().map(|(block, left, right)| splice(tree, block, left, right, new));
    tried.filter_map(Result::transpose).collect()
}

fn splice(
    tree: &BlockTree,
    block: &Block,
    left: &Match,
    right: &Match,
    new: &dyn ReadAt,
) -> io::Result<Option<Splice>> {
    let (old, len) = (left.old_end(), right.old - left.old_end());
    let mut bytes = read_range(new, left.new_end()..left.new_end() + len)?;
    let from_right = read_range(new, right.new - len..right.new)?;
    // The cut moves from the end to the start, and each step changes one term of the polynomial.
    let (mut lane, base, mut weight) = (tree.hasher.of(&bytes)[0], tree.hasher.scale(1)[0], 1);
    let mut cut = bytes.len();
    while lane != block.fingerprint[0] && cut > 0 {
        cut -= 1;
        lane = field::mul_add(field::sub(from_right[cut].into(), bytes[cut].into()), weight, lane);
        (bytes[cut], weight) = (from_right[cut], field::mul(weight, base));
    }
    let (head, tail) = (cut as u64, len - cut as u64);
    let pieces = [
        Match { old, new: left.new_end(), len: head },
        Match { old: old + head, new: right.new - tail, len: tail },
    ];
    let holds = tree.hasher.of(&bytes) == block.fingerprint;
    Ok(holds.then_some(Splice { index: block.index, pieces, bytes }))
}
