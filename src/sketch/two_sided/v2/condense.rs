//! The paper's main-sketch, with its grammar-condense and location-condense: filling the table.
//!
//! The rules of the low heights are the grammars, which spell out the bytes. Those above them are
//! the location tree, whose lengths say where a grammar stands. Here both have the same form and
//! the same kind of watermark, so one procedure condenses both. Each height is a child of the
//! table's root, with a capacity of its own.

use std::io;

use super::batch::Batch;
use super::literal::Splitter;
use super::main_decomp::MainDecomp;
use super::parameters::Parameters;
use super::threshold::{ThresholdFingerprint, Watermarked};
use crate::edit::ReadAt;
use crate::sketch::two_sided::grammar::ParseRoot;
use crate::sketch::two_sided::hmr::HmrTable;
use crate::sketch::two_sided::randomness::Randomness;

/// The bytes that are read at a time. Measured: less makes the threads wait for each other, and more
/// does not stay in the L2 cache.
const BATCH_BYTES: u64 = 128 << 10;

/// Returns the root of the file's decomposition, the table of its rules, and its hash.
///
/// One thread parses a batch, while another condenses the one before it and reads the next.
pub fn main_sketch(
    file: &dyn ReadAt,
    parameters: &Parameters,
    randomness: &Randomness,
) -> io::Result<(ParseRoot, HmrTable, blake3::Hash)> {
    let mut reader = LiteralReader {
        file,
        offset: 0,
        ended: false,
        bytes: Vec::new(),
        hasher: blake3::Hasher::new(),
        splitter: Splitter::new(randomness),
        watermarks: ThresholdFingerprint::new(parameters),
        ready: Watermarked::default(),
    };
    let mut decomp = MainDecomp::new(parameters, randomness);
    let mut table = HmrTable::new(parameters.capacities());
    let mut condense = |batch: &mut Batch| {
        batch.take_entries(|entries| table.hmr_sketch(entries, &randomness.items));
    };
    let (mut parsed, mut unparsed) = (Batch::default(), Batch::default());
    // One scope for the whole file keeps this thread from sleeping after each batch.
    rayon::scope(|_| {
        while !(reader.is_done() && unparsed.is_empty()) {
            let condense_and_read = || {
                condense(&mut parsed);
                reader.fill(&mut parsed)
            };
            rayon::join(condense_and_read, || decomp.parse(&mut unparsed)).0?;
            std::mem::swap(&mut parsed, &mut unparsed);
        }
        io::Result::Ok(())
    })?;
    let root = decomp.finish(&mut parsed);
    condense(&mut parsed);
    Ok((root, table, reader.hasher.finalize()))
}

/// From the file to watermarked literals.
struct LiteralReader<'a> {
    file: &'a dyn ReadAt,
    offset: u64,
    ended: bool,
    bytes: Vec<u8>,
    hasher: blake3::Hasher,
    splitter: Splitter<'a>,
    watermarks: ThresholdFingerprint,
    /// A long periodic stretch takes several batches.
    ready: Watermarked,
}

impl LiteralReader<'_> {
    fn is_done(&self) -> bool {
        self.ended && self.ready.is_empty()
    }

    fn fill(&mut self, batch: &mut Batch) -> io::Result<()> {
        if self.ready.is_empty() && !self.ended {
            self.bytes.resize((self.file.size() - self.offset).min(BATCH_BYTES) as usize, 0);
            self.file.read_at(self.offset, &mut self.bytes)?;
            self.offset += self.bytes.len() as u64;
            self.hasher.update(&self.bytes);
            self.ended = self.offset == self.file.size();
            self.splitter
                .feed(&self.bytes, self.ended, &mut |literal| self.watermarks.push(literal));
            self.watermarks.release(self.ended, &mut self.ready);
        }
        batch.fill(&mut self.ready);
        Ok(())
    }
}
