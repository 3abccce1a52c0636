//! Arithmetic modulo the Mersenne prime 2⁶¹ − 1. Arguments and results are below [`P`].

pub const P: u64 = (1 << 61) - 1;

#[inline]
pub fn add(a: u64, b: u64) -> u64 {
    let sum = a + b;
    // Subtract P if the sum has reached it, using only operations that vectorise everywhere.
    (sum + ((sum + 1) >> 61)) & P
}

#[inline]
pub fn sub(a: u64, b: u64) -> u64 {
    add(a, P - b)
}

#[inline]
pub fn mul(a: u64, b: u64) -> u64 {
    reduce(u128::from(a) * u128::from(b))
}

/// The residue of a number below P².
#[inline]
pub fn reduce(wide: u128) -> u64 {
    add(wide as u64 & P, (wide >> 61) as u64)
}

/// Maps a random word to one of 2⁶⁰ non-zero elements.
#[inline]
pub fn non_zero(word: u64) -> u64 {
    (word >> 4) + 1
}

/// The inverse by Fermat's little theorem. Zero gives zero.
fn inverse(a: u64) -> u64 {
    (0..61).rev().fold(1, |power, bit| {
        let square = mul(power, power);
        if (P - 2) >> bit & 1 == 1 { mul(square, a) } else { square }
    })
}

/// Inverts non-zero elements with three multiplications each and a single inversion (Montgomery's
/// trick).
pub fn inverses(elements: &[u64]) -> Vec<u64> {
    let mut product = 1;
    let mut results: Vec<u64> = elements
        .iter()
        .map(|&element| {
            let before = product;
            product = mul(before, element);
            before
        })
        .collect();
    let mut undo = inverse(product);
    for (result, &element) in results.iter_mut().zip(elements).rev() {
        (*result, undo) = (mul(*result, undo), mul(undo, element));
    }
    results
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sketch::seed::mix;

    #[test]
    fn agrees_with_wide_remainders() {
        let values: Vec<u64> =
            [0, 1, 2, P - 2, P - 1].into_iter().chain((1..40).map(|i| mix(i) % P)).collect();
        for &a in &values {
            for &b in &values {
                assert_eq!(add(a, b), (a + b) % P);
                assert_eq!(sub(a, b), (a + P - b) % P);
                assert_eq!(u128::from(mul(a, b)), u128::from(a) * u128::from(b) % u128::from(P));
            }
        }
        for (&a, inverse) in values[1..].iter().zip(inverses(&values[1..])) {
            assert_eq!(mul(a, inverse), 1);
        }
    }
}
