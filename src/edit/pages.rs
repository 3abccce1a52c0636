//! A bounded page cache in front of a [`ReadAt`], for many short reads near a few offsets.

use std::io;

use super::read_at::{ReadAt, read_range};

/// A tuned value: larger pages save system calls, but read more than a short comparison needs.
const PAGE_BYTES: u64 = 2048;
/// The cache is direct-mapped, and holds about 8 MiB. Each diagonal reads at one offset, and
/// neighbouring diagonals mostly share a page. A prime count keeps pages that are a power of two
/// apart from evicting each other.
const MAX_SLOTS: u64 = 4093;

pub(crate) struct Pages<'a> {
    pub source: &'a dyn ReadAt,
    slots: Vec<(u64, Vec<u8>)>,
}

impl<'a> Pages<'a> {
    pub fn new(source: &'a dyn ReadAt) -> Self {
        let slots = source.size().div_ceil(PAGE_BYTES).min(MAX_SLOTS);
        Self { source, slots: vec![(u64::MAX, Vec::new()); slots as usize] }
    }

    fn page(&mut self, number: u64) -> io::Result<&[u8]> {
        let slot = &mut self.slots[(number % MAX_SLOTS) as usize];
        if slot.0 != number {
            let end = ((number + 1) * PAGE_BYTES).min(self.source.size());
            *slot = (number, read_range(self.source, number * PAGE_BYTES..end)?);
        }
        Ok(&slot.1)
    }

    /// The bytes from the start of a page up to `end`. There is at least one.
    fn before(&mut self, end: u64) -> io::Result<&[u8]> {
        Ok(&self.page((end - 1) / PAGE_BYTES)?[..=((end - 1) % PAGE_BYTES) as usize])
    }

    /// The bytes from `start` to the end of its page. There is at least one.
    pub fn from(&mut self, start: u64) -> io::Result<&[u8]> {
        Ok(&self.page(start / PAGE_BYTES)?[(start % PAGE_BYTES) as usize..])
    }

    /// How many bytes from `at` on equal those of `other` from `other_at` on, up to `limit`.
    pub fn common_prefix_len(
        &mut self,
        at: u64,
        other: &mut Pages,
        other_at: u64,
        limit: u64,
    ) -> io::Result<u64> {
        let limit = limit.min(self.source.size() - at).min(other.source.size() - other_at);
        let mut agreed = 0;
        while agreed < limit {
            let (a, b) = (self.from(at + agreed)?, other.from(other_at + agreed)?);
            let len = (a.len().min(b.len()) as u64).min(limit - agreed) as usize;
            if a[..len] != b[..len] {
                return Ok(agreed + a.iter().zip(b).take_while(|(a, b)| a == b).count() as u64);
            }
            agreed += len as u64;
        }
        Ok(agreed)
    }

    /// How many bytes before `at` equal those of `other` before `other_at`, up to `limit`.
    pub fn common_suffix_len(
        &mut self,
        at: u64,
        other: &mut Pages,
        other_at: u64,
        limit: u64,
    ) -> io::Result<u64> {
        let limit = limit.min(at).min(other_at);
        let mut agreed = 0;
        while agreed < limit {
            let (a, b) = (self.before(at - agreed)?, other.before(other_at - agreed)?);
            let len = (a.len().min(b.len()) as u64).min(limit - agreed) as usize;
            let same = common_suffix(&a[a.len() - len..], &b[b.len() - len..]);
            agreed += same as u64;
            if same < len {
                break;
            }
        }
        Ok(agreed)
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

/// The length of the common suffix of two slices of equal length.
pub(super) fn common_suffix(a: &[u8], b: &[u8]) -> usize {
    if a.last() == b.last() && a == b {
        return a.len();
    }
    a.iter().rev().zip(b.iter().rev()).take_while(|(a, b)| a == b).count()
}
