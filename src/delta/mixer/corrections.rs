//! The model for bytes that are copied from old, of which some must be corrected.
//!
//! When a program is rebuilt, most of it moves, and the addresses in it change by a few distinct
//! amounts. So each byte gets one bit that says whether it differs, and then the difference. Both are
//! predicted from the old bytes around it and from earlier differences.

use super::arithmetic::BitCoder;
use super::logistic::{Counter, Network};
use super::table::{ExtraInputs, Table, hash};

/// After this many equal bytes, the length of the rest of the run is coded as one number. A tuned
/// value: a lower one is faster, but cannot use the old bytes to foresee the run's end.
const LONG_RUN: usize = 256;
/// Bytes are coded in blocks of this length, and no run or look ahead passes a block's end. Chosen to
/// bound the buffers.
pub const BLOCK_LEN: usize = 256 << 10;
const FLAG_INPUTS: usize = 6;
const DIFFERENCE_INPUTS: usize = 8;
/// The bounds on the counters for each input of the flag, as powers of two. All six then take from
/// 96 KiB to 6 MiB.
const FLAG_BITS: (u32, u32) = (12, 18);
/// Tuned values.
const FLAG_RATE_SHIFT: u32 = 14;
const DIFFERENCE_RATE_SHIFT: u32 = 14;

/// Selects the weights for a difference by how its neighbours differed, and by its bits so far.
struct ByNeighbours(usize);

impl ExtraInputs for ByNeighbours {
    fn load(&mut self, partial: u32, _: &mut [Counter]) -> [usize; 2] {
        [self.0, 16 + partial.ilog2() as usize]
    }

    fn store(&mut self, _: &[Counter]) {}
}

pub struct Model {
    flags: Vec<[Counter; FLAG_INPUTS]>,
    flag_network: Network<FLAG_INPUTS>,
    table: Table,
    network: Network<DIFFERENCE_INPUTS>,
    /// For each bit of a run's length in Elias's gamma code.
    run_counters: [[Counter; 1]; 64],
    run_network: Network<1>,
    /// One bit for each of the last 32 bytes, set if it differed. The latest is lowest.
    differed: u32,
    /// The last four differences that were not zero.
    differences: u32,
    /// The differences that began the last four groups of differing bytes.
    leading: u32,
    /// The last four old bytes and the last four new ones.
    old: u32,
    new: u32,
    /// The equal bytes since the last difference, and before the last two groups.
    run: usize,
    gaps: [u32; 2],
}

impl Model {
    /// A model for copies of `len` bytes in all.
    pub fn new(len: u64) -> Self {
        let flags = (len / 4).clamp(1 << FLAG_BITS.0, 1 << FLAG_BITS.1).next_power_of_two();
        Self {
            flags: vec![Default::default(); flags as usize],
            flag_network: Network::new(256 + 16, FLAG_RATE_SHIFT),
            table: Table::new(flags as usize / 2),
            network: Network::new(16 + 8, DIFFERENCE_RATE_SHIFT),
            run_counters: [Default::default(); 64],
            run_network: Network::new(2, FLAG_RATE_SHIFT),
            differed: 0,
            differences: 0,
            leading: 0,
            old: 0,
            new: 0,
            run: 0,
            gaps: [0; 2],
        }
    }

    /// Codes `new`, which is as long as `old`. A decoder passes a copy of `old`, and it is corrected.
    pub fn code_block(&mut self, coder: &mut impl BitCoder, old: &[u8], new: &mut [u8]) {
        let mut at = 0;
        while at < old.len() {
            let differs = if self.run >= LONG_RUN {
                let equal = old[at..].iter().zip(&new[at..]).take_while(|(a, b)| a == b);
                let Some(run) = self.code_run(coder, || equal.count(), old.len() - at) else {
                    return;
                };
                let skipped = &old[at..at + run];
                self.old = skipped[run.saturating_sub(4)..].iter().fold(self.old, push);
                (self.new, self.run, at) = (self.old, self.run + run, at + run);
                true
            } else {
                self.code_flag(coder, &old[at..], old[at] != new[at])
            };
            if differs {
                let difference = new[at].wrapping_sub(old[at]);
                new[at] = old[at].wrapping_add(self.code_difference(coder, &old[at..], difference));
            }
            self.differed = self.differed << 1 | u32::from(differs);
            self.run = if differs { 0 } else { self.run + 1 };
            (self.old, self.new) = (push(self.old, &old[at]), push(self.new, &new[at]));
            at += 1;
        }
    }

    /// Codes the number of equal bytes. `None` if they fill the `rest` of the block.
    fn code_run<C: BitCoder>(
        &mut self,
        coder: &mut C,
        measure: impl FnOnce() -> usize,
        rest: usize,
    ) -> Option<usize> {
        let number = if C::ENCODES { measure() + 1 } else { 1 };
        let mut code = |slot: usize, bit| {
            self.run_network.code(coder, bit, &mut self.run_counters[slot], [0, 1])
        };
        if code(0, number > rest) {
            return None;
        }
        let width = (0..BLOCK_LEN.ilog2())
            .take_while(|&width| code(1 + width as usize, width < number.ilog2()))
            .count();
        let bits = (0..width).rev().map(|shift| code(32 + shift, number >> shift & 1 == 1));
        let number = bits.fold(1, |number, bit| number << 1 | usize::from(bit));
        Some(number - 1).filter(|&run| run < rest)
    }

    #[inline]
    fn code_flag(&mut self, coder: &mut impl BitCoder, ahead: &[u8], differs: bool) -> bool {
        let (next, near) = (look_ahead(ahead), self.differed & 7);
        let contexts = [
            hash(self.differed, 0),
            hash(self.old << 8 | near, 1),
            hash(next << 8 | near, 2),
            hash(self.old << 16 | (next & 0xff) << 8 | near, 3),
            hash(hash(self.run as u32, self.gaps[0] << 12), self.gaps[1]),
            hash(
                (self.differences & 0xff) << 24 | (self.new & 0xff) << 16 | (next & 0xff) << 8,
                near,
            ),
        ];
        let slots = contexts.map(|context| context as usize & (self.flags.len() - 1));
        let mut counters = std::array::from_fn(|at| self.flags[slots[at]][at]);
        let sets = [self.differed as usize & 0xff, 256 + (self.run + 1).ilog2() as usize];
        let differs = self.flag_network.code(coder, differs, &mut counters, sets);
        (0..FLAG_INPUTS).for_each(|at| self.flags[slots[at]][at] = counters[at]);
        differs
    }

    fn code_difference(&mut self, coder: &mut impl BitCoder, ahead: &[u8], difference: u8) -> u8 {
        let (next, near) = (look_ahead(ahead), self.differed & 3);
        // Whether adding the last difference carried into this byte.
        let carry = u32::from((self.new & 0xff) < (self.old & 0xff));
        let near = near << 1 | carry;
        let contexts = [
            hash(self.differences & 0xff, near << 8),
            hash(self.differences & 0xff_ffff, near << 24),
            hash(self.leading & 0xff | (self.old & 0xffff) << 8, near << 24),
            hash(next >> 8, near << 24),
            hash(next & 0xffff, near << 24),
            hash(next & 0xff | (self.new & 0xffff) << 8, near << 24),
            hash(hash(next, 0), self.old & 0xffff),
            hash(next >> 12 & 0xfff | (self.old & 0xff) << 12, near << 24),
        ];
        let neighbours = &mut ByNeighbours(self.differed as usize & 15);
        let difference =
            self.table.code_byte(coder, difference, &contexts, &mut self.network, neighbours);
        self.differences = push(self.differences, &difference);
        if self.run > 0 {
            self.leading = push(self.leading, &difference);
            self.gaps = [self.run as u32, self.gaps[0]];
        }
        difference
    }
}

fn push(bytes: u32, byte: &u8) -> u32 {
    bytes << 8 | u32::from(*byte)
}

/// The first four bytes as a little-endian number, with zeros for any that are missing.
#[inline]
fn look_ahead(bytes: &[u8]) -> u32 {
    bytes
        .first_chunk()
        .map_or_else(|| bytes.iter().rev().fold(0, push), |&four| u32::from_le_bytes(four))
}
