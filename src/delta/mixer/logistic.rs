//! Logistic mixing, after Mahoney's *Adaptive Weighing of Context Models* (2005): counters predict
//! a bit, and a learned weighted sum of their log odds gives the probability that is coded.

use super::arithmetic::{BitCoder, PROBABILITY_BITS};

/// Log odds are in units of 1/256, and are limited to ±11, the most that 16 bits tell apart.
const MAX_LOG_ODDS: i32 = 11 * 256;
/// 2³² times e^(−1/256), rounded.
const DECAY: u64 = 4_278_222_805;
/// The top bits of a counter that are looked up in [`LOG_ODDS`].
const LOOKUP_BITS: u32 = 12;
/// Weights are in units of 2⁻¹⁶.
const WEIGHT_BITS: u32 = 16;
/// Keeps a weight from overflowing, whatever is decoded. Useful weights are below 2.
const MAX_WEIGHT: i32 = 8 << WEIGHT_BITS;

/// The probability for each log odds from zero up.
static PROBABILITIES: [u16; MAX_LOG_ODDS as usize + 1] = {
    let (mut table, mut at, mut power) = ([0; MAX_LOG_ODDS as usize + 1], 0, 1u64 << 32);
    while at < table.len() {
        table[at] = ((1 << (32 + PROBABILITY_BITS)) / ((1 << 32) + power)) as u16;
        (at, power) = (at + 1, (power * DECAY) >> 32);
    }
    table
};

/// The inverse of [`PROBABILITIES`].
static LOG_ODDS: [i16; 1 << LOOKUP_BITS] = {
    let (mut table, mut odds) = ([0; 1 << LOOKUP_BITS], 0);
    let (mut at, step) = (table.len() / 2, 1 << (PROBABILITY_BITS - LOOKUP_BITS));
    while at < table.len() {
        while (PROBABILITIES[odds] as usize) < at * step + step / 2 {
            odds += 1;
        }
        table[at] = odds as i16;
        table[table.len() - 1 - at] = -(odds as i16);
        at += 1;
    }
    table
};

#[inline]
fn probability(log_odds: i32) -> i32 {
    let p = i32::from(PROBABILITIES[log_odds.unsigned_abs() as usize]);
    if log_odds < 0 { (1 << PROBABILITY_BITS) - p } else { p }
}

/// The low bits of a counter, which hold its count.
const COUNT_BITS: u32 = 8;
const MAX_COUNT: u32 = (1 << COUNT_BITS) - 1;
/// The share of its error by which a counter moves after `n` bits: 2¹⁶ / (n + 1.5).
static RATES: [i32; 1 << COUNT_BITS] = {
    let (mut table, mut n) = ([0; 1 << COUNT_BITS], 0);
    while n < table.len() {
        table[n] = (2 << 16) / (2 * n as i32 + 3);
        n += 1;
    }
    table
};
/// How many degrees of confidence [`Counter::confidence`] tells apart.
const CONFIDENCES: usize = 8;

/// The bits seen in one context: their mean minus a half in the top 24 bits, and their number. Zero
/// is a counter that has seen nothing.
#[derive(Clone, Copy, Default)]
pub struct Counter(i32);

impl Counter {
    #[inline]
    pub fn count(self) -> u32 {
        self.0 as u32 & MAX_COUNT
    }

    #[inline]
    fn log_odds(self) -> i32 {
        let top = (self.0 as u32 ^ 1 << 31) >> (32 - LOOKUP_BITS);
        if self.0 == 0 { 0 } else { LOG_ODDS[top as usize].into() }
    }

    /// The length of the count in bits.
    #[inline]
    fn confidence(self) -> usize {
        (32 - self.count().leading_zeros()).min(CONFIDENCES as u32 - 1) as usize
    }

    #[inline]
    fn update(&mut self, bit: bool) {
        let (mean, count) = (self.0 >> COUNT_BITS, self.count());
        let target = if bit { i32::MAX } else { i32::MIN } >> COUNT_BITS;
        let step = (i64::from(target - mean) * i64::from(RATES[count as usize])) >> 16;
        self.0 = (mean + step as i32) << COUNT_BITS | (count + 1).min(MAX_COUNT) as i32;
    }
}

/// Mixes `N` counters. Each has a weight for each confidence. The weights that are used are the sum
/// of two sets, which the model selects for each bit.
pub struct Network<const N: usize> {
    sets: Vec<[[i32; CONFIDENCES]; N]>,
    /// The learning rate is 2 to the minus this.
    rate_shift: u32,
}

impl<const N: usize> Network<N> {
    pub fn new(sets: usize, rate_shift: u32) -> Self {
        // The counters overlap in what they know, so their weights add up to only two at first.
        let weight = (1 << WEIGHT_BITS) / N as i32;
        Self { sets: vec![[[weight; CONFIDENCES]; N]; sets], rate_shift }
    }

    /// Codes a bit, and learns from it.
    #[inline(always)]
    pub fn code(
        &mut self,
        coder: &mut impl BitCoder,
        bit: bool,
        counters: &mut [Counter; N],
        sets: [usize; 2],
    ) -> bool {
        let [first, second] = self.sets.get_disjoint_mut(sets).expect("two different sets");
        let (inputs, slots) = (counters.map(Counter::log_odds), counters.map(Counter::confidence));
        let mut sum = 0;
        for at in 0..N {
            sum += i64::from(inputs[at]) * i64::from(first[at][slots[at]] + second[at][slots[at]]);
        }
        let p = probability(((sum >> WEIGHT_BITS) as i32).clamp(-MAX_LOG_ODDS, MAX_LOG_ODDS));
        let bit = coder.code(bit, p as u32);
        let error = (i32::from(bit) << PROBABILITY_BITS) - p;
        if error.abs() >= MIN_ERROR {
            for at in 0..N {
                let step = (inputs[at] * error + (1 << (self.rate_shift - 1))) >> self.rate_shift;
                for weight in [&mut first[at][slots[at]], &mut second[at][slots[at]]] {
                    *weight = (*weight + step).clamp(-MAX_WEIGHT, MAX_WEIGHT);
                }
            }
        }
        counters.iter_mut().for_each(|counter| counter.update(bit));
        bit
    }
}

/// A smaller error leaves the weights as they are. A tuned value: it saves a third of the time.
const MIN_ERROR: i32 = 64;
