//! Seeded files and edits.

use edsync::edit::{Recovery, align};
use edsync::sketch::Seed;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Input {
    /// A piece of the real text, from a random offset.
    Text,
    Random,
    /// Random bytes repeated exactly, with a period of 1 to 1,024 that is uniform in its logarithm.
    Periodic,
    /// Periodic, with one byte in 200 replaced.
    Noisy,
}

impl Input {
    pub const ALL: [Self; 4] = [Self::Text, Self::Random, Self::Periodic, Self::Noisy];
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pattern {
    /// Anywhere in the file.
    Scattered,
    /// In one stretch, 2 to 16 bytes apart on average.
    Clustered,
    /// Clusters of random sizes, and single edits.
    Mixed,
    /// Blocks of random sizes that are deleted, written twice, or copied in from elsewhere.
    Blocks,
}

impl Pattern {
    pub const ALL: [Self; 4] = [Self::Scattered, Self::Clustered, Self::Mixed, Self::Blocks];
}

pub struct Dice(ChaCha8Rng);

impl Dice {
    /// An independent stream for each label.
    pub fn new(label: &str) -> Self {
        Self(ChaCha8Rng::from_seed(blake3::hash(label.as_bytes()).into()))
    }

    pub fn below(&mut self, bound: usize) -> usize {
        (self.0.next_u64() % bound as u64) as usize
    }

    /// From 1 to `most`, with every order of magnitude about as likely.
    pub fn size(&mut self, most: usize) -> usize {
        let scale = 1 << self.below(most.ilog2() as usize + 1);
        (scale + self.below(scale)).min(most)
    }

    pub fn bytes(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0.fill_bytes(&mut bytes);
        bytes
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    pub fn word(&mut self, alphabet: &[u8], len: usize) -> Vec<u8> {
        (0..len).map(|_| self.pick(alphabet)).collect()
    }

    /// `count` different numbers below `bound`, in random order.
    pub fn sample(&mut self, bound: usize, count: usize) -> Vec<usize> {
        let mut taken = vec![false; bound];
        let draws = std::iter::repeat_with(|| self.below(bound));
        draws.filter(|&number| !std::mem::replace(&mut taken[number], true)).take(count).collect()
    }

    pub fn seed(&mut self) -> Seed {
        Seed::from(std::array::from_fn(|_| self.below(256) as u8))
    }

    /// A file of `len` bytes. Text is cut short if there is no more of it.
    pub fn file(&mut self, input: Input, len: usize, text: &[u8]) -> Vec<u8> {
        match input {
            Input::Text => {
                let len = len.min(text.len());
                text[self.below(text.len() - len + 1)..][..len].to_vec()
            }
            Input::Random => self.bytes(len),
            Input::Periodic => {
                let period = self.size(1024);
                let mut bytes = self.bytes(period).repeat(len.div_ceil(period));
                bytes.truncate(len);
                bytes
            }
            Input::Noisy => {
                let mut bytes = self.file(Input::Periodic, len, text);
                for _ in 0..len / 200 {
                    bytes[self.below(len)] = self.below(256) as u8;
                }
                bytes
            }
        }
    }

    /// `old` after `count` edits, so at a distance of at most `count`.
    pub fn edited(&mut self, old: &[u8], count: usize, pattern: Pattern) -> Vec<u8> {
        let mut changes: Vec<Change> = Vec::new();
        let mut left = count;
        while left > 0 {
            let size = match pattern {
                Pattern::Scattered => 1,
                Pattern::Clustered => left,
                Pattern::Mixed if self.below(2) == 0 => 1,
                Pattern::Mixed | Pattern::Blocks => self.size(count.div_ceil(2)).min(left),
            };
            left -= size;
            let span = (size * (1 + self.size(15))).min(old.len() - 1);
            let start = self.below(old.len() - span);
            if pattern == Pattern::Blocks {
                let from = [start, self.below(old.len() - size)][self.below(2)];
                let copy = (start, 0, old[from..][..size].to_vec());
                changes.push(if self.below(3) == 0 { (start, size, Vec::new()) } else { copy });
                continue;
            }
            for _ in 0..size {
                let at = start + self.below(span);
                // Bytes from nearby make for more ties between alignments.
                let near = old[(at + self.below(8)).min(old.len() - 1)];
                let byte = [near, self.below(256) as u8][self.below(2)];
                changes.push(match self.below(3) {
                    0 => (at, 0, vec![byte]),
                    1 => (at, 1, vec![byte ^ u8::from(byte == old[at])]),
                    _ => (at, 1, Vec::new()),
                });
            }
        }
        changed(old, changes)
    }

    /// `new` edited until its distance from `old` is exactly `distance`, which it must not exceed
    /// yet. It can take several rounds, since edits can undo each other.
    pub fn at_distance(&mut self, old: &[u8], mut new: Vec<u8>, distance: u32) -> Vec<u8> {
        loop {
            let canonical = align(&old, &new, distance).expect("reading from memory");
            let Recovery::Edits(edits) = &canonical else { unreachable!("more edits than made") };
            match distance as usize - edits.len() {
                0 => return new,
                missing => new = self.edited(&new, missing, Pattern::Scattered),
            }
        }
    }
}

/// A place, the number of bytes removed there, and the bytes added.
pub type Change = (usize, usize, Vec<u8>);

pub fn changed(old: &[u8], mut changes: Vec<Change>) -> Vec<u8> {
    changes.sort();
    let (mut new, mut read) = (Vec::with_capacity(old.len()), 0);
    for (at, removed, added) in changes {
        new.extend(&old[read..at.max(read)]);
        new.extend(added);
        read = (at.max(read) + removed).min(old.len());
    }
    new.extend(&old[read..]);
    new
}
