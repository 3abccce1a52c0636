//! A bounded cache in front of a [`ReadAt`], for the aligner's many short looks.

use std::io;

use super::{ReadAt, read_range};

const PAGE: u64 = 2048;
/// Each diagonal works at one place, and neighbouring diagonals mostly share it.
const SLOTS: u64 = 4093;

pub(super) struct Pages<'a> {
    pub source: &'a dyn ReadAt,
    slots: Vec<(u64, Vec<u8>)>,
}

impl<'a> Pages<'a> {
    pub fn new(source: &'a dyn ReadAt) -> Self {
        let slots = source.size().div_ceil(PAGE).min(SLOTS);
        Self { source, slots: vec![(u64::MAX, Vec::new()); slots as usize] }
    }

    fn page(&mut self, number: u64) -> io::Result<&[u8]> {
        let slot = &mut self.slots[(number % SLOTS) as usize];
        if slot.0 != number {
            let end = ((number + 1) * PAGE).min(self.source.size());
            *slot = (number, read_range(self.source, number * PAGE..end)?);
        }
        Ok(&slot.1)
    }

    /// At least one byte that ends at `end`.
    pub fn before(&mut self, end: u64) -> io::Result<&[u8]> {
        Ok(&self.page((end - 1) / PAGE)?[..=((end - 1) % PAGE) as usize])
    }

    /// At least one byte from `start` on.
    pub fn from(&mut self, start: u64) -> io::Result<&[u8]> {
        Ok(&self.page(start / PAGE)?[(start % PAGE) as usize..])
    }

    /// Replaces `out` with the `len` bytes from `start` on.
    pub fn copy(&mut self, start: u64, len: usize, out: &mut Vec<u8>) -> io::Result<()> {
        out.clear();
        while out.len() < len {
            let bytes = self.from(start + out.len() as u64)?;
            out.extend_from_slice(&bytes[..bytes.len().min(len - out.len())]);
        }
        Ok(())
    }
}
