//! Strings that are put together from pieces of others, without copying them.

use std::io;
use std::ops::Range;

use crate::edit::ReadAt;

/// Where the pieces of a string lie in it.
#[derive(Default)]
pub struct Layout {
    ends: Vec<u64>,
}

impl Layout {
    /// The sum of `lens` must not overflow.
    pub fn new(lens: impl IntoIterator<Item = u64>) -> Self {
        let ends = lens.into_iter().scan(0, |end, len| {
            *end += len;
            Some(*end)
        });
        Self { ends: ends.collect() }
    }

    pub fn size(&self) -> u64 {
        self.ends.last().copied().unwrap_or(0)
    }

    pub fn range(&self, piece: usize) -> Range<u64> {
        piece.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[piece]
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        (0..self.ends.len()).map(|piece| self.range(piece))
    }

    /// Splits a read at the borders. `read` gets a piece's number and an offset in that piece.
    pub fn read(
        &self,
        mut offset: u64,
        mut buf: &mut [u8],
        read: impl Fn(usize, u64, &mut [u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        if offset.saturating_add(buf.len() as u64) > self.size() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        while !buf.is_empty() {
            let piece = self.ends.partition_point(|&end| end <= offset);
            let range = self.range(piece);
            let len = (range.end - offset).min(buf.len() as u64);
            let (now, later) = buf.split_at_mut(len as usize);
            read(piece, offset - range.start, now)?;
            (offset, buf) = (offset + len, later);
        }
        Ok(())
    }
}

/// Some ranges of a source, one after another.
pub struct Selection<'a> {
    source: &'a dyn ReadAt,
    starts: Vec<u64>,
    layout: Layout,
}

impl<'a> Selection<'a> {
    pub fn new(source: &'a dyn ReadAt, ranges: &[Range<u64>]) -> Self {
        let starts = ranges.iter().map(|range| range.start).collect();
        Self { source, starts, layout: Layout::new(ranges.iter().map(len)) }
    }

    pub fn one(source: &'a dyn ReadAt, range: Range<u64>) -> Self {
        Self::new(source, &[range])
    }
}

impl ReadAt for Selection<'_> {
    fn size(&self) -> u64 {
        self.layout.size()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.layout.read(offset, buf, |piece, offset, buf| {
            self.source.read_at(self.starts[piece] + offset, buf)
        })
    }
}

/// Runs of two sources in turn, beginning with the first.
pub struct Interleaved<'a> {
    sources: [Box<dyn ReadAt + 'a>; 2],
    /// Where each run begins in its source.
    starts: Vec<u64>,
    layout: Layout,
}

impl<'a> Interleaved<'a> {
    pub fn new(sources: [Box<dyn ReadAt + 'a>; 2], runs: &[u64]) -> Self {
        let mut used = [0; 2];
        let starts = runs.iter().enumerate().map(|(run, len)| {
            used[run % 2] += len;
            used[run % 2] - len
        });
        Self { sources, starts: starts.collect(), layout: Layout::new(runs.iter().copied()) }
    }
}

impl ReadAt for Interleaved<'_> {
    fn size(&self) -> u64 {
        self.layout.size()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.layout.read(offset, buf, |run, offset, buf| {
            self.sources[run % 2].read_at(self.starts[run] + offset, buf)
        })
    }
}

pub fn len(range: &Range<u64>) -> u64 {
    range.end - range.start
}
