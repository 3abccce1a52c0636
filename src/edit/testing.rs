//! Seeded strings and edits for the property tests, and the canonical edits by definition.

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use super::script::Edit;

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Text,
    Random,
    FourLetters,
    Runs,
    Periodic,
    Fibonacci,
}

impl Shape {
    pub const ALL: [Self; 6] =
        [Self::Text, Self::Random, Self::FourLetters, Self::Runs, Self::Periodic, Self::Fibonacci];
}

#[derive(Clone, Copy, Debug)]
pub enum Placement {
    Scattered,
    Clustered,
    Ends,
}

impl Placement {
    pub const ALL: [Self; 3] = [Self::Scattered, Self::Clustered, Self::Ends];
}

pub struct Dice(ChaCha8Rng);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(ChaCha8Rng::seed_from_u64(seed))
    }

    pub fn below(&mut self, bound: usize) -> usize {
        (self.0.next_u64() % bound as u64) as usize
    }

    pub fn bytes<const N: usize>(&mut self) -> [u8; N] {
        std::array::from_fn(|_| self.below(256) as u8)
    }

    pub fn string(&mut self, shape: Shape, len: usize) -> Vec<u8> {
        let words: Vec<&str> = include_str!("align.rs").split_inclusive(' ').collect();
        let period: Vec<u8> = (0..=self.below(40)).map(|_| self.below(256) as u8).collect();
        let (mut out, mut previous_len) = (Vec::new(), 1);
        while out.len() < len {
            match shape {
                Shape::Text => out.extend(words[self.below(words.len())].bytes()),
                Shape::Random => out.extend(self.bytes::<8>()),
                Shape::FourLetters => out.push(b"ACGT"[self.below(4)]),
                Shape::Runs => out.extend(vec![self.below(3) as u8; 1 + self.below(len / 4 + 1)]),
                Shape::Periodic => out.extend(&period),
                Shape::Fibonacci if out.is_empty() => out.extend(b"ab"),
                Shape::Fibonacci => {
                    let prefix = std::mem::replace(&mut previous_len, out.len());
                    out.extend_from_within(..prefix);
                }
            }
        }
        out.truncate(len);
        out
    }

    /// `old` after `count` edits, so at a distance of at most `count`.
    pub fn edited(&mut self, old: &[u8], count: usize, placement: Placement) -> Vec<u8> {
        let mut new = old.to_vec();
        let centre = self.below(old.len() + 1);
        for _ in 0..count {
            let at = match placement {
                Placement::Scattered => self.below(new.len() + 1),
                Placement::Clustered => centre + self.below(2 * count),
                Placement::Ends if self.below(2) == 0 => self.below(3),
                Placement::Ends => new.len().saturating_sub(self.below(3)),
            }
            .min(new.len());
            // Bytes of the string's own alphabet make for more ties between alignments.
            let byte = match old.get(self.below(2 * old.len() + 1)) {
                Some(&own) => own,
                None => self.below(256) as u8,
            };
            match self.below(3) {
                0 if at < new.len() => drop(new.remove(at)),
                1 if at < new.len() => new[at] = byte,
                _ => new.insert(at, byte),
            }
        }
        new
    }
}

/// The plain quadratic dynamic program.
pub fn canonical(old: &[u8], new: &[u8]) -> Vec<Edit> {
    let (n, m) = (old.len(), new.len());
    let mut rest: Vec<Vec<usize>> =
        (0..=n).map(|i| (0..=m).map(|j| n - i + m - j).collect()).collect();
    let differs = |i: usize, j: usize| usize::from(old[i] != new[j]);
    for i in (0..n).rev() {
        for j in (0..m).rev() {
            let indel = rest[i][j + 1].min(rest[i + 1][j]) + 1;
            rest[i][j] = indel.min(rest[i + 1][j + 1] + differs(i, j));
        }
    }
    let (mut i, mut j, mut edits) = (0, 0, Vec::new());
    while (i, j) != (n, m) {
        let (x, y) = (i as u64, j as u64);
        if j < m && rest[i][j] == rest[i][j + 1] + 1 {
            edits.push(Edit::Ins { x, y, new: new[j] });
            j += 1;
        } else if i < n && j < m && rest[i][j] == rest[i + 1][j + 1] + differs(i, j) {
            if old[i] != new[j] {
                edits.push(Edit::Sub { x, y, old: old[i], new: new[j] });
            }
            (i, j) = (i + 1, j + 1);
        } else {
            edits.push(Edit::Del { x, y, old: old[i] });
            i += 1;
        }
    }
    edits
}
