//! Karp-Rabin fingerprints: a string as a polynomial, evaluated at a seeded point.
//!
//! Two different strings of n bytes agree at no more than n of the 2⁶⁰ points.

use super::field;
use super::superposition::{INDEX_BYTES, Index};

/// The powers of the point of evaluation, enough for any literal that fits in an index.
pub struct KarpRabin([u64; INDEX_BYTES]);

/// The fingerprint of a string, in a form that can be concatenated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fingerprint {
    value: u64,
    /// The point to the power of the string's length.
    shift: u64,
}

impl KarpRabin {
    pub fn new(random: u64) -> Self {
        let mut powers = [1; INDEX_BYTES];
        for i in 1..powers.len() {
            powers[i] = field::mul(powers[i - 1], field::non_zero(random));
        }
        Self(powers)
    }

    pub fn fingerprint(&self, literal: &[u8]) -> Fingerprint {
        let terms = literal.iter().zip(&self.0);
        let sum = terms.map(|(&byte, &power)| u128::from(byte) * u128::from(power)).sum();
        Fingerprint { value: field::reduce(sum), shift: self.0[literal.len()] }
    }

    /// The fingerprint of an index, with seven bytes in each coefficient. It is faster than
    /// [`Self::fingerprint`], and cannot be concatenated.
    #[inline]
    pub fn of_index(&self, index: &Index) -> u64 {
        let terms = index.0.into_iter().zip(&self.0[1..]);
        field::reduce(terms.map(|(word, &power)| u128::from(word) * u128::from(power)).sum())
    }
}

impl Fingerprint {
    pub const EMPTY: Self = Self { value: 0, shift: 1 };

    /// The polynomial's value with a leading 1 added, so that trailing zero bytes change it.
    pub fn word(self) -> u64 {
        field::add(self.value, self.shift)
    }

    /// The fingerprint of this string followed by `count` copies of `next`.
    pub fn then(mut self, mut next: Self, mut count: u64) -> Self {
        while count > 1 {
            if count & 1 == 1 {
                self = self.join(next);
            }
            (next, count) = (next.join(next), count / 2);
        }
        if count == 1 { self.join(next) } else { self }
    }

    fn join(self, next: Self) -> Self {
        Self {
            value: field::add(self.value, field::mul(self.shift, next.value)),
            shift: field::mul(self.shift, next.shift),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn depends_on_the_string_and_not_on_how_it_was_put_together() {
        let point = KarpRabin::new(0x1234_5678_9abc_def0);
        let of = |text: &str| point.fingerprint(text.as_bytes());
        for count in 0..9 {
            assert_eq!(
                of("x").then(of("abc"), count),
                of(&format!("x{}", "abc".repeat(count as usize)))
            );
        }
        assert_ne!(of("ab").word(), of("ba").word());
        assert_ne!(of("ab").word(), of("ab\0").word());
    }
}
