//! A binary arithmetic coder with a 32-bit range and no carries.

use std::io::{BufRead, Bytes};

/// Probabilities are in units of 2⁻¹⁶.
pub const PROBABILITY_BITS: u32 = 16;

/// Either direction of the coder, so that each model is written once.
pub trait BitCoder {
    /// Whether the bits are known beforehand.
    const ENCODES: bool = true;

    /// Codes a bit that is set with probability `p`, and returns it. A decoder ignores `bit`.
    fn code(&mut self, bit: bool, p: u32) -> bool;
}

/// The codes that are still possible. Both bounds are included.
struct Interval {
    low: u32,
    high: u32,
}

impl Interval {
    const WHOLE: Self = Self { low: 0, high: u32::MAX };

    /// The highest code that stands for a set bit.
    fn split(&self, p: u32) -> u32 {
        self.low + ((u64::from(self.high - self.low) * u64::from(p)) >> PROBABILITY_BITS) as u32
    }

    fn narrow(&mut self, bit: bool, split: u32) {
        if bit { self.high = split } else { self.low = split + 1 }
    }

    /// Shifts out the leading byte, if both bounds have the same.
    fn settled_byte(&mut self) -> Option<u8> {
        let byte = ((self.low ^ self.high) >> 24 == 0).then_some((self.low >> 24) as u8)?;
        (self.low, self.high) = (self.low << 8, self.high << 8 | 0xff);
        Some(byte)
    }
}

pub struct Encoder {
    interval: Interval,
    bytes: Vec<u8>,
}

impl Encoder {
    pub fn new() -> Self {
        Self { interval: Interval::WHOLE, bytes: Vec::new() }
    }

    /// The bytes that are settled so far.
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// One more byte is enough, since the decoder reads zeros after the end.
    pub fn finish(mut self) -> Vec<u8> {
        self.bytes.push((self.interval.high >> 24) as u8);
        self.bytes
    }
}

impl BitCoder for Encoder {
    #[inline]
    fn code(&mut self, bit: bool, p: u32) -> bool {
        self.interval.narrow(bit, self.interval.split(p));
        while let Some(byte) = self.interval.settled_byte() {
            self.bytes.push(byte);
        }
        bit
    }
}

/// Any input decodes to some bits, so the caller must check a hash of the result.
pub struct Decoder<R> {
    interval: Interval,
    code: u32,
    input: Bytes<R>,
    /// How many bytes were wanted after the input had ended.
    overrun: usize,
}

impl<R: BufRead> Decoder<R> {
    pub fn new(input: R) -> Self {
        let mut decoder =
            Self { interval: Interval::WHOLE, code: 0, input: input.bytes(), overrun: 0 };
        (0..size_of::<u32>()).for_each(|_| decoder.shift_in());
        decoder
    }

    /// Whether the input has ended early. The decoder looks three bytes beyond the encoder's last.
    pub fn is_starved(&self) -> bool {
        self.overrun >= size_of::<u32>()
    }

    fn shift_in(&mut self) {
        let byte = self.input.next().and_then(Result::ok);
        self.overrun += usize::from(byte.is_none());
        self.code = self.code << 8 | u32::from(byte.unwrap_or(0));
    }
}

impl<R: BufRead> BitCoder for Decoder<R> {
    const ENCODES: bool = false;

    #[inline]
    fn code(&mut self, _: bool, p: u32) -> bool {
        let split = self.interval.split(p);
        let bit = self.code <= split;
        self.interval.narrow(bit, split);
        while self.interval.settled_byte().is_some() {
            self.shift_in();
        }
        bit
    }
}

/// Lets a model learn from bytes that both ends have.
pub struct Training;

impl BitCoder for Training {
    fn code(&mut self, bit: bool, _: u32) -> bool {
        bit
    }
}
