//! The first round of basic-decomp: cutting bytes into literals.
//!
//! Each position has a seeded rank from the eight bytes around it, and a literal ends at the lowest
//! rank in its reach. So two versions that an edit has put out of step soon choose the same cut
//! again.

use super::cut::{MAX_LITERAL_LEN, MIN_LITERAL_LEN, PLACES, Rank, literal_len};
use super::leaf::Rule;
use crate::sketch::two_sided::randomness::{Randomness, word_at};
use crate::sketch::two_sided::superposition::{INDEX_WORDS, Index};

/// A rank depends on this many bytes on each side of its position.
const RANK_RADIUS: usize = 4;
/// The bytes that decide where a literal ends, from its start on.
const LOOK_AHEAD: usize = MIN_LITERAL_LEN + PLACES - 1 + RANK_RADIUS;

#[derive(Clone, Copy)]
pub struct Literal {
    pub rule: Rule,
    pub hash: u64,
}

impl Literal {
    pub fn len(&self) -> u64 {
        self.rule.first_byte().into()
    }
}

/// Cuts a string that arrives in pieces.
pub struct Splitter<'a> {
    randomness: &'a Randomness,
    /// The bytes that are not yet in a literal.
    buffer: Vec<u8>,
    /// Entry i is the rank of the position `i + RANK_RADIUS` in `buffer`.
    ranks: Vec<Rank>,
    /// Room for computing the ranks.
    halves: Vec<Rank>,
    /// For each length, the bits of a rule that hold the literal's bytes.
    masks: [Index; MAX_LITERAL_LEN + 1],
}

impl<'a> Splitter<'a> {
    pub fn new(randomness: &'a Randomness) -> Self {
        let mut masks = std::array::from_fn(|len| Rule::literal(&[0xff; MAX_LITERAL_LEN][..len]).0);
        masks.iter_mut().for_each(|mask| mask.0[0] &= !0xff);
        Self { randomness, buffer: Vec::new(), ranks: Vec::new(), halves: Vec::new(), masks }
    }

    /// Consumes the next bytes. `ended` says that none will follow.
    pub fn feed(&mut self, bytes: &[u8], ended: bool, emit: &mut impl FnMut(Literal)) {
        self.buffer.extend_from_slice(bytes);
        let end = self.buffer.len();
        if ended {
            self.buffer.resize(end + LOOK_AHEAD - 1, 0);
        }
        self.rank_positions();
        let mut start = 0;
        while start + LOOK_AHEAD <= self.buffer.len() {
            start += self.cut(start, end, emit);
        }
        self.buffer.drain(..start);
    }

    /// Hashes the two, then the four, then the eight bytes from each position on. All of it is
    /// 16-bit arithmetic on whole arrays, which vectorises.
    fn rank_positions(&mut self) {
        let keys = self.randomness.splitting.words([0, 0]).to_le_bytes();
        let [offset, two, four, eight] =
            std::array::from_fn(|i| Rank::from_le_bytes(keys.as_chunks().0[i]));
        let join = |left: Rank, right: Rank, key: Rank| {
            (left.rotate_left(7) ^ right).wrapping_mul(key | 1)
        };
        let pairs = self.buffer.iter().zip(self.buffer.get(1..).unwrap_or_default());
        self.ranks.clear();
        self.ranks.extend(
            pairs.map(|(&a, &b)| (Rank::from_le_bytes([a, b]) ^ offset).wrapping_mul(two | 1)),
        );
        for (gap, key) in [(2, four), (4, eight)] {
            std::mem::swap(&mut self.ranks, &mut self.halves);
            let halves = self.halves.iter().zip(self.halves.get(gap..).unwrap_or_default());
            self.ranks.clear();
            self.ranks.extend(halves.map(|(&left, &right)| join(left, right, key)));
        }
    }

    /// Emits the literal that begins at `start`, and returns its length. The string continues at
    /// least to `end`.
    #[inline]
    fn cut(&self, start: usize, end: usize, emit: &mut impl FnMut(Literal)) -> usize {
        const AHEAD: &str = "the caller keeps the look-ahead";
        let len = if end - start <= MAX_LITERAL_LEN {
            end - start
        } else {
            let ranks = &self.ranks[start + MIN_LITERAL_LEN - RANK_RADIUS..];
            literal_len(ranks.first_chunk().expect(AHEAD))
        };
        // The same as `Rule::literal`, without a branch that depends on the length.
        let text: &[u8; LOOK_AHEAD] = self.buffer[start..].first_chunk().expect(AHEAD);
        let mask = &self.masks[len].0;
        let rule = Rule(Index(std::array::from_fn::<_, INDEX_WORDS, _>(|i| match i {
            0 => word_at(text, 0) << 8 & mask[0] | len as u64,
            _ => word_at(text, 7 * i - 1) & mask[i],
        })));
        emit(Literal { rule, hash: rule.hash(self.randomness) });
        len
    }
}
