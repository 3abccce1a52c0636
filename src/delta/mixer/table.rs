//! A hash table of counters. A context has one cache line for each half of a byte.

use super::arithmetic::BitCoder;
use super::logistic::{Counter, Network};

/// The bounds on the number of lines, as powers of two: from 64 KiB to 32 MiB. The upper one is
/// chosen for a machine with 256 MiB.
const MIN_LINE_BITS: u32 = 10;
const MAX_LINE_BITS: u32 = 19;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Line {
    /// The hash of the context that has the line.
    check: u32,
    /// A binary tree over the four bits. The root is first.
    counters: [Counter; 15],
}

pub struct Table {
    lines: Vec<Line>,
    bits: u32,
}

/// Adds `value` to a hash. The multiplier is 2³² divided by the golden ratio.
#[inline]
pub fn hash(hash: u32, value: u32) -> u32 {
    let product = (hash ^ value).wrapping_add(1).wrapping_mul(0x9e37_79b1);
    product ^ product >> 15
}

impl Table {
    /// A table with at least `lines` lines, within the bounds.
    pub fn new(lines: usize) -> Self {
        let bits = lines.clamp(1 << MIN_LINE_BITS, 1 << MAX_LINE_BITS).next_power_of_two().ilog2();
        Self { lines: vec![Line::default(); 1 << bits], bits }
    }

    /// The line of a context. Two lines can hold it, and a new context takes the less used one.
    #[inline]
    fn find(&mut self, check: u32) -> usize {
        let first = (check >> (32 - self.bits)) as usize;
        if let Some(at) = [first, first ^ 1].into_iter().find(|&at| self.lines[at].check == check) {
            return at;
        }
        let uses = |at: usize| self.lines[at].counters[0].count();
        let at = if uses(first) <= uses(first ^ 1) { first } else { first ^ 1 };
        self.lines[at] = Line { check, ..Line::default() };
        at
    }

    /// Codes a byte from the top bit down. The first `C` counters of the network come from the
    /// `contexts`, and the rest from `extra`.
    #[inline(always)]
    pub fn code_byte<const C: usize, const N: usize>(
        &mut self,
        coder: &mut impl BitCoder,
        byte: u8,
        contexts: &[u32; C],
        network: &mut Network<N>,
        extra: &mut impl ExtraInputs,
    ) -> u8 {
        // The bits so far, after a leading one.
        let mut partial = 1;
        for half in [byte >> 4, byte & 15] {
            let checks: [u32; C] =
                std::array::from_fn(|at| hash(hash(at as u32, partial << 8), contexts[at]));
            // Touch all lines first, so that their cache misses overlap.
            let line_of = |check: u32| &self.lines[(check >> (32 - self.bits)) as usize];
            std::hint::black_box(checks.iter().fold(0, |sum, &check| sum ^ line_of(check).check));
            let (lines, mut node) = (checks.map(|check| self.find(check)), 1);
            for shift in (0..4).rev() {
                let mut counters = [Counter::default(); N];
                for at in 0..C {
                    counters[at] = self.lines[lines[at]].counters[node - 1];
                }
                let sets = extra.load(partial, &mut counters);
                let bit = network.code(coder, half >> shift & 1 == 1, &mut counters, sets);
                for at in 0..C {
                    self.lines[lines[at]].counters[node - 1] = counters[at];
                }
                extra.store(&counters[C..]);
                (node, partial) = (node << 1 | usize::from(bit), partial << 1 | u32::from(bit));
            }
        }
        partial as u8
    }
}

/// What a model adds to the hashed contexts.
pub trait ExtraInputs {
    /// Fills in the last of `counters` for the next bit, and selects the two sets of weights.
    /// `partial` is the bits of the byte so far, after a leading one.
    fn load(&mut self, partial: u32, counters: &mut [Counter]) -> [usize; 2];

    /// Takes those counters back, once they have learned the bit.
    fn store(&mut self, counters: &[Counter]);
}
