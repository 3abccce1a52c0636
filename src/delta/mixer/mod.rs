//! A context mixer: it predicts each bit from what came before, and codes it arithmetically. It
//! takes about half of zstd's bytes on tables and logs, at a hundredth of the speed.
//!
//! Both ends must make the very same predictions, so all of this is in integers, and every constant
//! here is part of the protocol. Memory is at most 56 MiB beside the bytes themselves.

mod arithmetic;
mod corrections;
mod literals;
mod logistic;
mod table;

use std::io::{self, BufRead, Read, Write};
use std::ops::Range;

use arithmetic::{Decoder, Encoder};
use corrections::BLOCK_LEN;

use crate::edit::{ReadAt, read_range};

/// The most bytes of context that the mixer learns from. Chosen: more gained under 1% on tables.
pub const MAX_PRIMED: usize = 512 << 10;

/// Compresses `literals`, which follow `context`, after learning from the last `primed` bytes of that.
/// `None` unless the result is shorter than `limit`.
pub fn compress(context: &[u8], primed: usize, literals: &[u8], limit: usize) -> Option<Vec<u8>> {
    let mut model = literals::Model::new(context, primed, literals.len());
    let mut encoder = Encoder::new();
    for &byte in literals {
        model.code(&mut encoder, byte);
        (encoder.len() + 1 < limit).then_some(())?;
    }
    Some(encoder.finish())
}

/// Reads the bytes that [`compress`] was given. It ends early if its input does.
pub struct Decompressor<R> {
    model: literals::Model,
    decoder: Decoder<R>,
    left: usize,
}

impl<R: BufRead> Decompressor<R> {
    pub fn new(context: &[u8], primed: usize, len: usize, packed: R) -> Self {
        let model = literals::Model::new(context, primed, len);
        Self { model, decoder: Decoder::new(packed), left: len }
    }
}

impl<R: BufRead> Read for Decompressor<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut len = 0;
        while len < buffer.len() && self.left > 0 {
            buffer[len] = self.model.code(&mut self.decoder, 0);
            self.left = if self.decoder.is_starved() { break } else { self.left - 1 };
            len += 1;
        }
        Ok(len)
    }
}

/// Codes how copies from old differ from the bytes that they stand for.
pub struct CorrectionWriter {
    model: corrections::Model,
    encoder: Encoder,
}

impl CorrectionWriter {
    /// For copies of `len` bytes in all.
    pub fn new(len: u64) -> Self {
        Self { model: corrections::Model::new(len), encoder: Encoder::new() }
    }

    /// Adds one copy.
    pub fn add(&mut self, old: &[u8], new: &[u8]) {
        for (old, new) in old.chunks(BLOCK_LEN).zip(new.chunks(BLOCK_LEN)) {
            self.model.code_block(&mut self.encoder, old, &mut new.to_vec());
        }
    }

    pub fn finish(self) -> Vec<u8> {
        self.encoder.finish()
    }
}

/// Applies what a [`CorrectionWriter`] wrote, to the same copies in the same order.
pub struct CorrectionReader<'a> {
    model: corrections::Model,
    decoder: Decoder<&'a [u8]>,
}

impl<'a> CorrectionReader<'a> {
    pub fn new(len: u64, packed: &'a [u8]) -> Self {
        Self { model: corrections::Model::new(len), decoder: Decoder::new(packed) }
    }

    /// Writes the corrected form of a range of `old`.
    pub fn copy(
        &mut self,
        old: &dyn ReadAt,
        range: Range<u64>,
        out: &mut dyn Write,
    ) -> io::Result<()> {
        for at in range.clone().step_by(BLOCK_LEN) {
            let old = read_range(old, at..range.end.min(at + BLOCK_LEN as u64))?;
            let mut new = old.clone();
            self.model.code_block(&mut self.decoder, &old, &mut new);
            if self.decoder.is_starved() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            out.write_all(&new)?;
        }
        Ok(())
    }
}
