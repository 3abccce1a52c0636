//! A bounded page cache in front of a [`ReadAt`], for many short reads near a few offsets.

use std::io;
use std::ops::Range;

use super::read_at::ReadAt;

/// A tuned value: larger pages save system calls, but read more than a short comparison needs.
const PAGE_BYTES: u64 = 2048;
/// A reader that moves steadily in either direction gets this many pages at once. Measured: the
/// system call then takes less time than the copying.
const GROUP_PAGES: u64 = 16;
/// After this many misses in a row that each lie beside the last, a reader counts as steady. The
/// reads around one edit make fewer.
const STEADY_MISSES: u32 = 4;

/// Each page can be in two slots, and each half of the cache has room for `GROUPS` groups of pages.
/// A prime count keeps pages that are a power of two apart from evicting each other. The default
/// suits reading at one or two offsets at a time.
pub(crate) struct Pages<'a, const GROUPS: u64 = 2> {
    pub source: &'a dyn ReadAt,
    size: u64,
    sets: Vec<Set>,
    /// The two halves. Each is allocated when it is first needed.
    bytes: [Vec<u8>; 2],
    /// The pages that were read last, and the misses in a row that lay beside those before them.
    last_read: Range<u64>,
    streak: u32,
}

/// The two slots at the same place in each half.
#[derive(Clone, Copy)]
struct Set {
    /// The number of the page in each.
    numbers: [u64; 2],
    /// The one that was filled first.
    older: usize,
}

const NO_PAGE: u64 = u64::MAX;

impl<'a, const GROUPS: u64> Pages<'a, GROUPS> {
    pub fn new(source: &'a dyn ReadAt) -> Self {
        let size = source.size();
        let count = size.div_ceil(PAGE_BYTES).min(GROUPS * GROUP_PAGES) as usize;
        let sets = vec![Set { numbers: [NO_PAGE; 2], older: 0 }; count];
        Self { source, size, sets, bytes: Default::default(), last_read: 0..0, streak: 0 }
    }

    fn set_of(number: u64) -> usize {
        (number % (GROUPS * GROUP_PAGES)) as usize
    }

    #[inline]
    fn page(&mut self, number: u64) -> io::Result<&[u8]> {
        let set = Self::set_of(number);
        let half = match self.sets[set].numbers.iter().position(|&held| held == number) {
            Some(half) => half,
            None => self.load(number)?,
        };
        let len = (self.size - number * PAGE_BYTES).min(PAGE_BYTES);
        Ok(&self.bytes[half][set * PAGE_BYTES as usize..][..len as usize])
    }

    /// Returns the half that now has the page.
    #[inline(never)]
    fn load(&mut self, number: u64) -> io::Result<usize> {
        let half = self.sets[Self::set_of(number)].older;
        if self.bytes[half].is_empty() {
            self.bytes[half] = vec![0; self.sets.len() * PAGE_BYTES as usize];
        }
        let is_beside = number == self.last_read.end || number + 1 == self.last_read.start;
        self.streak = if is_beside { self.streak.saturating_add(1) } else { 0 };
        let count = if self.streak >= STEADY_MISSES { GROUP_PAGES } else { 1 };
        let first = number / count * count;
        let range = first * PAGE_BYTES..((first + count) * PAGE_BYTES).min(self.size);
        self.last_read = first..range.end.div_ceil(PAGE_BYTES);

        let set = Self::set_of(first);
        let bytes = &mut self.bytes[half][set * PAGE_BYTES as usize..];
        let read =
            self.source.read_at(range.start, &mut bytes[..(range.end - range.start) as usize]);
        for (set, number) in self.sets[set..].iter_mut().zip(self.last_read.clone()) {
            // A read that fails may leave anything in the slots.
            set.numbers[half] = if read.is_ok() { number } else { NO_PAGE };
            set.older = 1 - half;
        }
        read.map(|()| half)
    }

    /// The bytes from the start of a page up to `end`. There is at least one.
    #[inline]
    fn before(&mut self, end: u64) -> io::Result<&[u8]> {
        Ok(&self.page((end - 1) / PAGE_BYTES)?[..=((end - 1) % PAGE_BYTES) as usize])
    }

    /// The bytes from `start` to the end of its page. There is at least one.
    pub fn from(&mut self, start: u64) -> io::Result<&[u8]> {
        Ok(&self.page(start / PAGE_BYTES)?[(start % PAGE_BYTES) as usize..])
    }

    /// The byte before `end`.
    #[inline]
    pub fn last_before(&mut self, end: u64) -> io::Result<u8> {
        Ok(self.page((end - 1) / PAGE_BYTES)?[((end - 1) % PAGE_BYTES) as usize])
    }

    /// How many bytes from `at` on equal those of `other` from `other_at` on, up to `limit`.
    pub fn common_prefix_len(
        &mut self,
        at: u64,
        other: &mut Self,
        other_at: u64,
        limit: u64,
    ) -> io::Result<u64> {
        let limit = limit.min(self.size - at).min(other.size - other_at);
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
        other: &mut Self,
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

#[cfg(test)]
mod tests {
    use super::super::testing::{Dice, Shape};
    use super::*;

    #[test]
    fn gives_the_bytes_of_its_source_in_any_order_of_reading() {
        let mut dice = Dice::new(1);
        for len in [1, 2048, 40_000, 300_001] {
            let source = dice.string(Shape::Random, len);
            let (mut pages, mut bytes): (Pages, _) = (Pages::new(&source), Vec::new());
            let forwards = || (0..len).step_by(1500);
            let anywhere = Vec::from_iter((0..500).map(|_| dice.below(len)));
            for start in forwards().chain(forwards().rev()).chain(anywhere) {
                let end = len.min(start + 1 + dice.below(3000));
                pages.copy(start as u64, end - start, &mut bytes).unwrap();
                assert!(bytes == source[start..end], "{start} of {len}");
                assert_eq!(pages.last_before(end as u64).unwrap(), source[end - 1]);
            }
        }
    }
}
