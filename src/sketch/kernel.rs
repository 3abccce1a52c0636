//! The inner loop of fingerprinting: bytes times fixed weights, summed modulo P.

use super::field::{self, P};

/// The maximum length of an input. A longer span is hardly faster, and each file in flight holds
/// its own weights. A 32-bit lane of the vector path adds 32 products below 2²³, so it cannot
/// overflow.
pub const SPAN: usize = 256;

/// The powers r^(n−1) … r⁰, each split as `high · 2¹⁶ + low` into the signed 16-bit halves that
/// AVX2 multiplies. A shorter input uses the last ones.
#[derive(Clone)]
pub struct Weights {
    low: Vec<i16>,
    high: Vec<i16>,
}

impl Weights {
    /// For inputs of up to `len` bytes, which is at most [`SPAN`].
    pub fn new(base: u32, len: usize) -> Self {
        let (mut low, mut high) = (vec![0; len], vec![0; len]);
        let mut power = 1;
        for at in (0..len).rev() {
            // From 2³¹ − 2¹⁵ up the high half would not fit an `i16`, so use the negative residue.
            let centred = i64::from(power) - if power >= 0x7fff_8000 { P as i64 } else { 0 };
            low[at] = centred as i16;
            high[at] = ((centred - i64::from(low[at])) >> 16) as i16;
            power = field::mul(power, base);
        }
        Self { low, high }
    }

    #[inline]
    pub fn dot(&self, bytes: &[u8]) -> u32 {
        let skip = self.low.len() - bytes.len();
        let (low, high) = (&self.low[skip..], &self.high[skip..]);
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has AVX2, which is all that the function asks for.
            return finish(unsafe { avx2(bytes, low, high) });
        }
        finish(portable(bytes, low, high))
    }
}

/// Sums stay within ±2⁴⁹, so adding P · 2¹⁸ makes them positive.
#[inline]
fn finish(sum: i64) -> u32 {
    field::reduce((sum + ((P as i64) << 18)) as u64)
}

#[inline]
fn portable(bytes: &[u8], low: &[i16], high: &[i16]) -> i64 {
    let dot = |weights: &[i16]| -> i64 {
        bytes.iter().zip(weights).map(|(&b, &w)| i64::from(i32::from(b) * i32::from(w))).sum()
    };
    dot(low) + (dot(high) << 16)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn avx2(bytes: &[u8], low: &[i16], high: &[i16]) -> i64 {
    use std::arch::x86_64::*;

    let (bytes, odd_bytes) = bytes.as_chunks::<16>();
    let ((low, odd_low), (high, odd_high)) = (low.as_chunks::<16>(), high.as_chunks::<16>());
    let (mut low_sums, mut high_sums) = (_mm256_setzero_si256(), _mm256_setzero_si256());
    for ((bytes, low), high) in bytes.iter().zip(low).zip(high) {
        // SAFETY: each load is unaligned and reads exactly the array that it is given.
        let (bytes, low, high) = unsafe {
            (
                _mm256_cvtepu8_epi16(_mm_loadu_si128(bytes.as_ptr().cast())),
                _mm256_loadu_si256(low.as_ptr().cast()),
                _mm256_loadu_si256(high.as_ptr().cast()),
            )
        };
        low_sums = _mm256_add_epi32(low_sums, _mm256_madd_epi16(bytes, low));
        high_sums = _mm256_add_epi32(high_sums, _mm256_madd_epi16(bytes, high));
    }
    let widen = |sums| {
        let halves = (_mm256_castsi256_si128(sums), _mm256_extracti128_si256::<1>(sums));
        _mm256_add_epi64(_mm256_cvtepi32_epi64(halves.0), _mm256_cvtepi32_epi64(halves.1))
    };
    let four = _mm256_add_epi64(widen(low_sums), _mm256_slli_epi64::<16>(widen(high_sums)));
    let two = _mm_add_epi64(_mm256_castsi256_si128(four), _mm256_extracti128_si256::<1>(four));
    let odd = if odd_bytes.is_empty() { 0 } else { portable(odd_bytes, odd_low, odd_high) };
    _mm_cvtsi128_si64(two) + _mm_extract_epi64::<1>(two) + odd
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::edit::testing::{Dice, Shape};

    #[test]
    fn both_paths_equal_horners_rule() {
        let mut dice = Dice::new(1);
        for len in (0..70).chain([SPAN - 1, SPAN]) {
            let base = u32::from_le_bytes(dice.bytes());
            let weights = Weights::new(base, SPAN);
            for bytes in [dice.string(Shape::Random, len), vec![255; len]] {
                let horner = bytes.iter().fold(0, |sum, &b| field::mul_add(sum, base, b.into()));
                let (low, high) = (&weights.low[SPAN - len..], &weights.high[SPAN - len..]);
                assert_eq!(finish(portable(&bytes, low, high)), horner);
                assert_eq!(weights.dot(&bytes), horner);
            }
        }
    }
}
