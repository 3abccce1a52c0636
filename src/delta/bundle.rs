//! A bundle: the steps that build one or more files, followed by their new bytes (the literals) as
//! one zstd frame.
//!
//! The frame's dictionary, called its context, is the copied bytes around each run of literals. The
//! sender reads those bytes from new and the receiver from old, so they are never sent.

use std::io::{self, Read, Write};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::mixer::CorrectionReader;
use crate::edit::{ReadAt, for_each_chunk};

/// The maximum of literal bytes in a bundle. Each bundle is compressed separately, so a larger
/// limit would compress better and take more memory. This limit and the next three are chosen
/// values, and a receiver refuses a bundle that exceeds any of them.
pub const MAX_LITERALS: usize = 8 << 20;
/// The maximum of context bytes in a bundle. With the literals, they fit in a 16 MiB zstd window.
pub const MAX_CONTEXT: usize = 4 << 20;
/// The maximum of steps in a bundle, which bounds the size of its header.
pub const MAX_STEPS: usize = 1 << 16;
/// The maximum of parts in a bundle, which also bounds the size of its header.
pub const MAX_PARTS: usize = 1 << 13;
/// No offset or length reaches this, so their sums cannot overflow.
const MAX_OFFSET: u64 = 1 << 60;
/// A shorter run of literals cannot hold a zstd match, so it gets no context.
const MIN_PRIMED_LEN: u32 = 4;

/// Take `literal` new bytes, then copy `len` bytes from offset `old` of the old file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeltaStep {
    pub literal: u32,
    pub old: u64,
    pub len: u64,
}

/// The steps that build one contiguous range of one file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub file: u32,
    /// The offset in the new file at which this part begins.
    pub offset: u64,
    /// Sets the context on each side of a run of literals to the run's length times 2^(`reach` −
    /// 1). Zero means no context.
    pub reach: u8,
    pub steps: Vec<DeltaStep>,
    pub end: PartEnd,
}

/// The first 16 bytes of a hash, with which the receiver verifies a finished file.
pub type VerifyTag = [u8; 16];

/// What follows a part.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PartEnd {
    /// The file continues in the next part.
    More,
    /// The file is complete, and must match this tag.
    Done(VerifyTag),
    /// The sender could not read the file, or it changed meanwhile. The receiver does not
    /// install its parts, but may use them as the basis of the next attempt.
    Withdrawn,
}

impl Part {
    pub fn literal_len(&self) -> u64 {
        self.steps.iter().map(|step| u64::from(step.literal)).sum()
    }

    pub fn len(&self) -> u64 {
        self.literal_len() + self.copied_len()
    }

    pub fn copied_len(&self) -> u64 {
        self.steps.iter().map(|step| step.len).sum()
    }

    /// For each step, how many bytes at the start and at the end of its copy are context at
    /// `reach`.
    pub fn margins(&self, reach: u8) -> impl Iterator<Item = (u64, u64)> + '_ {
        let radius = move |step: Option<&DeltaStep>| match step {
            Some(step) if step.literal >= MIN_PRIMED_LEN && reach > 0 => {
                // A peer chooses `reach`, so cap the shift to keep it from overflowing.
                u64::from(step.literal) << (reach - 1).min(24)
            }
            _ => 0,
        };
        self.steps.iter().enumerate().map(move |(at, step)| {
            let head = radius(Some(step)).min(step.len);
            (head, radius(self.steps.get(at + 1)).min(step.len - head))
        })
    }

    /// The context, as ranges within the copy of each step.
    pub fn context(&self) -> impl Iterator<Item = (usize, Range<u64>)> + '_ {
        let ranges = self.margins(self.reach).enumerate().flat_map(|(at, (head, tail))| {
            let len = self.steps[at].len;
            [(at, 0..head), (at, len - tail..len)]
        });
        ranges.filter(|(_, range)| !range.is_empty())
    }

    pub fn context_len(&self) -> u64 {
        self.context().map(|(_, range)| range.end - range.start).sum()
    }

    /// Appends the context, read from old. Bytes that cannot be read stay zero, and the file's hash
    /// check fails later.
    pub fn read_context(&self, old: Option<&dyn ReadAt>, context: &mut Vec<u8>) {
        for (step, range) in self.context() {
            let start = context.len();
            context.resize(start + (range.end - range.start) as usize, 0);
            let _ = old
                .map(|old| old.read_at(self.steps[step].old + range.start, &mut context[start..]));
        }
    }

    /// Writes this part of new. `corrections` are needed if its copies are not exact.
    pub fn replay(
        &self,
        old: &dyn ReadAt,
        literals: &mut dyn Read,
        mut corrections: Option<&mut CorrectionReader>,
        out: &mut dyn Write,
    ) -> io::Result<()> {
        let mut buffer = vec![0; self.literal_len().min(128 << 10) as usize];
        for step in &self.steps {
            let mut left = step.literal as usize;
            while left > 0 {
                let room = left.min(buffer.len());
                let len = literals.read(&mut buffer[..room])?;
                if len == 0 {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
                out.write_all(&buffer[..len])?;
                left -= len;
            }
            let copy = step.old..step.old + step.len;
            match &mut corrections {
                Some(corrections) => corrections.copy(old, copy, out)?,
                None => for_each_chunk(old, copy, |chunk| out.write_all(chunk))?,
            }
        }
        Ok(())
    }
}

/// A bundle's header: its parts, stored as columns of small numbers, which compress better than
/// rows.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BundleHeader {
    /// For each part: its file number minus that of the part before, its offset, its reach and its
    /// number of steps.
    parts: Vec<(i32, u64, u8, u32)>,
    literals: Vec<u32>,
    /// Each copy's offset in old, relative to where it would be if the literals before it had
    /// replaced the same number of old bytes.
    jumps: Vec<i64>,
    lens: Vec<u64>,
    ends: Vec<PartEnd>,
    /// The length of the zstd frame that follows. If it equals the length of the literals, they
    /// follow uncompressed.
    pub packed_len: u32,
}

impl BundleHeader {
    pub fn new(parts: &[Part], packed_len: usize) -> Self {
        let mut head = Self { packed_len: packed_len as u32, ..Self::default() };
        let mut file = 0;
        for part in parts {
            let file_step = part.file.wrapping_sub(file) as i32;
            head.parts.push((file_step, part.offset, part.reach, part.steps.len() as u32));
            head.ends.push(part.end);
            file = part.file;
            let mut expected = part.offset;
            for step in &part.steps {
                expected += u64::from(step.literal);
                head.literals.push(step.literal);
                head.lens.push(step.len);
                if step.len > 0 {
                    head.jumps.push(step.old as i64 - expected as i64);
                    expected = step.old + step.len;
                }
            }
        }
        head
    }

    /// Decodes the parts. Returns `None` if the columns are inconsistent or exceed a limit.
    pub fn parts(&self) -> Option<Vec<Part>> {
        let literal_len: u64 = self.literals.iter().copied().map(u64::from).sum();
        let total = self.lens.iter().try_fold(0u64, |sum, &len| sum.checked_add(len))?;
        let fits = self.parts.len() <= MAX_PARTS
            && self.parts.len() == self.ends.len()
            && self.lens.len() <= MAX_STEPS
            && self.lens.len() == self.literals.len()
            && (u64::from(self.packed_len)..=MAX_LITERALS as u64).contains(&literal_len)
            && total < MAX_OFFSET;
        if !fits {
            return None;
        }
        let (mut columns, mut jumps) = (self.literals.iter().zip(&self.lens), self.jumps.iter());
        let (mut parts, mut file) = (Vec::new(), 0u32);
        for (&(file_step, offset, reach, count), &end) in self.parts.iter().zip(&self.ends) {
            file = file.wrapping_add_signed(file_step);
            let mut expected = Some(offset).filter(|&offset| offset < MAX_OFFSET)?;
            let steps = (0..count).map(|_| {
                let (&literal, &len) = columns.next()?;
                let jump = if len > 0 { *jumps.next()? } else { 0 };
                let old = (expected + u64::from(literal)).checked_add_signed(jump)?;
                expected = (old < MAX_OFFSET).then(|| old + len)?;
                Some(DeltaStep { literal, old, len })
            });
            parts.push(Part { file, offset, reach, steps: steps.collect::<Option<_>>()?, end });
        }
        let context: u64 = parts.iter().map(Part::context_len).sum();
        (columns.next().is_none() && context <= MAX_CONTEXT as u64).then_some(parts)
    }
}
