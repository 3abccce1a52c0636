//! Roots and tables as bytes. Numbers are little-endian.

use super::error::Error;
use super::field::P;
use super::grammar::{ParseRoot, Symbol};
use super::hmr::HmrTable;
use super::superposition::BUCKET_WORDS;

/// A root's height, name and literal sum.
pub const ROOT_BYTES: usize = 1 + 8 + 8;

pub fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], Error> {
    let (first, rest) = bytes.split_first_chunk().ok_or(Error::Truncated)?;
    *bytes = rest;
    Ok(*first)
}

pub fn put_root(root: ParseRoot, out: &mut Vec<u8>) {
    out.push(root.symbol.height);
    out.extend(root.symbol.name.to_le_bytes());
    out.extend(root.literal_sum.to_le_bytes());
}

/// `len` is the file's size.
pub fn take_root(bytes: &mut &[u8], len: u64) -> Result<ParseRoot, Error> {
    let [height] = take(bytes)?;
    let symbol = Symbol { height, name: u64::from_le_bytes(take(bytes)?), len };
    Ok(ParseRoot { symbol, literal_sum: u64::from_le_bytes(take(bytes)?) })
}

/// Writes the words of a table in `bits` bits each, lowest bit first, and pads the last byte with
/// zeros.
pub struct WordCodec {
    pub bits: usize,
}

impl WordCodec {
    pub fn byte_len(&self, buckets: usize) -> usize {
        (buckets * BUCKET_WORDS * self.bits).div_ceil(8)
    }

    pub fn put(&self, table: &HmrTable, out: &mut Vec<u8>) {
        let (mut pending, mut bits) = (0u128, 0);
        for word in table.buckets.iter().flat_map(|bucket| bucket.0) {
            pending |= u128::from(word) << bits;
            bits += self.bits;
            out.extend(&pending.to_le_bytes()[..bits / 8]);
            (pending, bits) = (pending >> (bits / 8 * 8), bits % 8);
        }
        out.extend((bits > 0).then_some(pending as u8));
    }

    /// Fills `table`, which has the right number of buckets.
    pub fn take(&self, bytes: &mut &[u8], table: &mut HmrTable) -> Result<(), Error> {
        let (mut pending, mut bits) = (0u128, 0);
        for word in table.buckets.iter_mut().flat_map(|bucket| &mut bucket.0) {
            while bits < self.bits {
                let [byte] = take(bytes)?;
                pending |= u128::from(byte) << bits;
                bits += 8;
            }
            *word = (pending & ((1 << self.bits) - 1)) as u64;
            (pending, bits) = (pending >> self.bits, bits - self.bits);
            if *word >= P {
                return Err(Error::Damaged("a bucket holds a number outside the field"));
            }
        }
        if pending == 0 { Ok(()) } else { Err(Error::Damaged("the padding is not zero")) }
    }
}
