//! Fingerprints of any range of new, and of every window along a stretch of it.

use std::io;
use std::ops::Range;

use rayon::prelude::*;

use crate::edit::{Pages, ReadAt, for_each_chunk, read_range};
use crate::sketch::fingerprint::{self, BlockFingerprint, BlockHasher, STREAMS};

/// The target number of prefixes for a large file, which is 2 MiB of fingerprints. A tuned value:
/// more prefixes make each range cheaper to fingerprint.
const MAX_PREFIXES: u64 = 1 << 18;
/// The strides that one thread fingerprints at a time. A tuned value.
const STRIDES_PER_JOB: u64 = 512;
/// A range of up to this length, two pages, is read through [`Pages`], which saves a system call.
const MAX_CACHED_LEN: u64 = 4096;
/// The windows that are rolled per read. A tuned value: longer steps need larger buffers, and
/// shorter ones hash more first windows in full.
const ROLL_STEP: u64 = 64 << 10;

/// The fingerprints of evenly spaced prefixes of new. With them, a long range is as cheap to
/// fingerprint as a short one.
pub struct Prefixes {
    stride: u64,
    fingerprints: Vec<BlockFingerprint>,
}

impl Prefixes {
    pub fn new(hasher: &BlockHasher, new: &dyn ReadAt) -> io::Result<Self> {
        // A power of two that divides the chunks in which new is read.
        let stride = (new.size() / MAX_PREFIXES).next_power_of_two().clamp(1024, 256 << 10);
        let (job, end) = (stride * STRIDES_PER_JOB, new.size() / stride * stride);
        let jobs: Vec<Vec<BlockFingerprint>> = (0..end.div_ceil(job))
            .into_par_iter()
            .map(|at| {
                let mut strides = Vec::new();
                for_each_chunk(new, at * job..end.min((at + 1) * job), |chunk| {
                    strides.extend(chunk.chunks(stride as usize).map(|bytes| hasher.of(bytes)));
                    Ok(())
                })?;
                Ok(strides)
            })
            .collect::<io::Result<_>>()?;
        let (scale, mut prefix) = (hasher.scale(stride), [0; 2]);
        let mut fingerprints = vec![prefix];
        fingerprints.extend(jobs.into_iter().flatten().map(|next| {
            prefix = fingerprint::join(prefix, scale, next);
            prefix
        }));
        Ok(Self { stride, fingerprints })
    }
}

/// Computes fingerprints of ranges of new. Each thread has its own.
pub struct Fingerprinter<'a> {
    hasher: &'a BlockHasher,
    prefixes: Option<&'a Prefixes>,
    pages: Pages<'a>,
    bytes: Vec<u8>,
}

impl<'a> Fingerprinter<'a> {
    pub fn new(
        hasher: &'a BlockHasher,
        new: &'a dyn ReadAt,
        prefixes: Option<&'a Prefixes>,
    ) -> Self {
        Self { hasher, prefixes, pages: Pages::new(new), bytes: Vec::new() }
    }

    pub fn fingerprint(&mut self, range: Range<u64>) -> io::Result<BlockFingerprint> {
        let len = range.end - range.start;
        let Some(prefixes) = self.prefixes.filter(|prefixes| len > 2 * prefixes.stride) else {
            return self.append([0; 2], range);
        };
        let mut prefix = |end: u64| {
            let stored = end / prefixes.stride;
            self.append(prefixes.fingerprints[stored as usize], stored * prefixes.stride..end)
        };
        let (before, through) = (prefix(range.start)?, prefix(range.end)?);
        Ok(fingerprint::strip(through, before, self.hasher.scale(len)))
    }

    fn append(
        &mut self,
        mut fingerprint: BlockFingerprint,
        range: Range<u64>,
    ) -> io::Result<BlockFingerprint> {
        let hasher = self.hasher;
        let mut append = |bytes: &[u8]| {
            let scale =
                if fingerprint == [0; 2] { fingerprint } else { hasher.scale(bytes.len() as u64) };
            fingerprint = fingerprint::join(fingerprint, scale, hasher.of(bytes));
            Ok(())
        };
        if range.end - range.start <= MAX_CACHED_LEN {
            self.pages.copy(range.start, (range.end - range.start) as usize, &mut self.bytes)?;
            append(&self.bytes)?;
        } else {
            for_each_chunk(self.pages.source, range, append)?;
        }
        Ok(fingerprint)
    }

    /// Calls `visit` with the start and the first lane of each window of `len` bytes that starts
    /// in `starts`, if that lane is `wanted` and differs from that of the window before.
    #[inline]
    pub fn roll(
        &mut self,
        starts: Range<u64>,
        len: u64,
        wanted: impl Fn(u32) -> bool,
        mut visit: impl FnMut(u64, u32),
    ) -> io::Result<()> {
        let (roller, mut fingerprints, mut last) = (self.hasher.roller(len), Vec::new(), None);
        for from in starts.clone().step_by(ROLL_STEP as usize) {
            let count = (starts.end - from).min(ROLL_STEP);
            // The last window has no byte after it to roll in.
            let mut leaving = self.read(from..from + count - 1)?;
            let mut entering = self.read(from + len..from + len + count - 1)?;
            let stride = count.div_ceil(STREAMS as u64);
            let mut firsts = [0; STREAMS];
            for (first, at) in firsts.iter_mut().zip((from..from + count).step_by(stride as usize))
            {
                *first = self.fingerprint(at..at + len)?[0];
            }
            let padded = STREAMS * stride as usize;
            leaving.resize(padded, 0);
            entering.resize(padded, 0);
            fingerprints.resize(padded, 0);
            roller.roll(firsts, &leaving, &entering, &mut fingerprints);
            let (fingerprints, mut at) = (&fingerprints[..count as usize], 0);
            while let Some(skipped) =
                fingerprints[at..].iter().position(|&fingerprint| wanted(fingerprint))
            {
                at += skipped;
                if at > 0 || last != Some(fingerprints[0]) {
                    visit(from + at as u64, fingerprints[at]);
                }
                at += fingerprints[at..]
                    .iter()
                    .take_while(|&&fingerprint| fingerprint == fingerprints[at])
                    .count();
            }
            last = fingerprints.last().copied();
        }
        Ok(())
    }

    fn read(&mut self, range: Range<u64>) -> io::Result<Vec<u8>> {
        if range.end - range.start > MAX_CACHED_LEN {
            return read_range(self.pages.source, range);
        }
        let mut bytes = Vec::new();
        self.pages.copy(range.start, (range.end - range.start) as usize, &mut bytes)?;
        Ok(bytes)
    }
}
