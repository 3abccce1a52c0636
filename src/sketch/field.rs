//! Arithmetic modulo the largest prime below 2³², so that an element is four bytes on the wire.

pub const P: u64 = (1 << 32) - 5;

#[inline]
pub fn reduce(value: u64) -> u32 {
    (value % P) as u32
}

/// `a · b + c` modulo P. It does not overflow for any three `u32`.
#[inline]
pub fn mul_add(a: u32, b: u32, c: u32) -> u32 {
    reduce(u64::from(a) * u64::from(b) + u64::from(c))
}

#[inline]
pub fn mul(a: u32, b: u32) -> u32 {
    mul_add(a, b, 0)
}

#[inline]
pub fn neg(a: u32) -> u32 {
    reduce(2 * P - u64::from(a))
}

#[inline]
pub fn sub(a: u32, b: u32) -> u32 {
    reduce(2 * P + u64::from(a) - u64::from(b))
}

pub fn pow(mut base: u32, mut exponent: u64) -> u32 {
    let mut result = 1;
    while exponent > 0 {
        if exponent & 1 == 1 {
            result = mul(result, base);
        }
        base = mul(base, base);
        exponent >>= 1;
    }
    result
}

pub fn inverse(a: u32) -> u32 {
    if a == 1 { 1 } else { pow(a, P - 2) }
}

/// Whether the powers of `a` run through every non-zero element.
pub fn is_generator(a: u32) -> bool {
    // P − 1 = 2 · 5 · 19 · 22,605,091.
    reduce(a.into()) != 0 && [2, 5, 19, 22_605_091].iter().all(|q| pow(a, (P - 1) / q) != 1)
}
