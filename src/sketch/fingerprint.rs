//! Seeded Karp-Rabin fingerprints: the bytes as a polynomial, evaluated at a random point.
//!
//! They are linear, so the fingerprints of two of `a`, `b` and `ab` give the third.

use rand_chacha::rand_core::Rng;

use super::field;
use super::kernel::{SPAN, Weights};
use super::seed::Seed;

/// In tests, every fingerprint in a file of exactly this size is the sum of its bytes, so that
/// collisions can be forced.
#[cfg(test)]
pub const COLLIDING_SIZE: u64 = 123_457;

/// A block's fingerprint: one word for each lane. A narrow fingerprint leaves the second at zero.
pub type BlockFingerprint = [u32; 2];

/// How many independent 32-bit lanes a fingerprint has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Width {
    Narrow = 1,
    Wide = 2,
}

/// Computes Karp-Rabin fingerprints, with one seeded base for each lane.
#[derive(Clone)]
pub struct BlockHasher {
    bases: BlockFingerprint,
    weights: Vec<Weights>,
    span_scale: BlockFingerprint,
}

impl BlockHasher {
    /// For strings of at most `longest` bytes.
    pub fn new(seed: &Seed, width: Width, longest: u64) -> Self {
        let mut stream = seed.stream("karp-rabin", 0);
        let mut generators =
            std::iter::repeat_with(|| stream.next_u32()).filter(|&a| field::is_generator(a));
        let mut bases = [0; 2];
        let lanes = &mut bases[..width as usize];
        lanes.iter_mut().zip(&mut generators).for_each(|(base, generator)| *base = generator);
        #[cfg(test)]
        if longest == COLLIDING_SIZE {
            lanes.fill(1);
        }
        let span = longest.min(SPAN as u64) as usize;
        let weights = lanes.iter().map(|&base| Weights::new(base, span)).collect();
        Self { bases, weights, span_scale: bases.map(|base| field::pow(base, SPAN as u64)) }
    }

    pub fn lanes(&self) -> usize {
        self.weights.len()
    }

    /// The factor by which a string's fingerprint is multiplied when `len` bytes are appended.
    pub fn scale(&self, len: u64) -> BlockFingerprint {
        self.bases.map(|base| if base == 0 { 0 } else { field::pow(base, len) })
    }

    #[inline]
    pub fn of(&self, bytes: &[u8]) -> BlockFingerprint {
        let (head, spans) = bytes.split_at(bytes.len() % SPAN);
        spans.chunks(SPAN).fold(self.of_span(head), |fingerprint, span| {
            join(fingerprint, self.span_scale, self.of_span(span))
        })
    }

    #[inline]
    fn of_span(&self, bytes: &[u8]) -> BlockFingerprint {
        [self.weights[0].dot(bytes), self.weights.get(1).map_or(0, |lane| lane.dot(bytes))]
    }

    /// A rolling hash of the first lane, for windows of `len` bytes.
    pub fn roller(&self, len: u64) -> Roller {
        Roller {
            base: field::reduce(self.bases[0].into()),
            leaving: field::neg(self.scale(len)[0]),
        }
    }
}

/// The fingerprint of `ab` from those of `a` and `b`. `scale` is the scale for the length of `b`.
#[inline]
pub fn join(a: BlockFingerprint, scale: BlockFingerprint, b: BlockFingerprint) -> BlockFingerprint {
    [0, 1].map(|lane| field::mul_add(a[lane], scale[lane], b[lane]))
}

/// The fingerprint of `b` from those of `ab` and `a`. `scale` is the scale for the length of `b`.
#[inline]
pub fn strip(
    ab: BlockFingerprint,
    a: BlockFingerprint,
    scale: BlockFingerprint,
) -> BlockFingerprint {
    [0, 1].map(|lane| field::sub(ab[lane], field::mul(a[lane], scale[lane])))
}

#[derive(Clone, Copy)]
pub struct Roller {
    base: u32,
    leaving: u32,
}

/// Each rolling step waits for the multiplication before it, so this many ranges are interleaved to
/// keep the processor busy. A tuned value.
pub const STREAMS: usize = 4;

impl Roller {
    /// Writes the fingerprint of each window to `fingerprints`. It and both byte slices consist of
    /// [`STREAMS`] equal parts, and `firsts` has the fingerprint of each part's first window.
    pub fn roll(
        &self,
        mut firsts: [u32; STREAMS],
        leaving: &[u8],
        entering: &[u8],
        fingerprints: &mut [u32],
    ) {
        let stride = fingerprints.len() / STREAMS;
        let (leaving, entering) = (&leaving[..fingerprints.len()], &entering[..fingerprints.len()]);
        for step in 0..stride {
            for (stream, fingerprint) in firsts.iter_mut().enumerate() {
                let at = stream * stride + step;
                fingerprints[at] = *fingerprint;
                *fingerprint = self.step(*fingerprint, leaving[at], entering[at]);
            }
        }
    }

    #[inline]
    fn step(&self, fingerprint: u32, leaving: u8, entering: u8) -> u32 {
        // 2³² is 5 modulo P, which folds a word faster than a division does.
        let fold = |word: u64| (word >> 32) * 5 + (word & 0xffff_ffff);
        let change = u64::from(leaving) * u64::from(self.leaving) + u64::from(entering);
        let nearly = fold(fold(u64::from(fingerprint) * u64::from(self.base)) + change);
        nearly.min(nearly.wrapping_sub(field::P)) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::edit::testing::{Dice, Shape};

    #[test]
    fn joining_stripping_and_rolling_agree_with_hashing() {
        let mut dice = Dice::new(1);
        let bytes = dice.string(Shape::Random, 5000);
        let fingerprints = BlockHasher::new(&dice.bytes().into(), Width::Wide, 5000);
        for cut in [0, 1, 1024, 2500, 4999] {
            let (a, b) = bytes.split_at(cut);
            let scale = fingerprints.scale(b.len() as u64);
            assert_eq!(
                join(fingerprints.of(a), scale, fingerprints.of(b)),
                fingerprints.of(&bytes)
            );
            assert_eq!(
                strip(fingerprints.of(&bytes), fingerprints.of(a), scale),
                fingerprints.of(b)
            );
        }
        let roller = fingerprints.roller(100);
        for window in bytes.windows(101) {
            let rolled = roller.step(fingerprints.of(&window[..100])[0], window[0], window[100]);
            assert_eq!(rolled, fingerprints.of(&window[1..])[0]);
        }
    }
}
