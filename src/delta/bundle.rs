//! A bundle: the steps that build some files, whose new bytes follow as one zstd frame.
//!
//! The frame is primed with the copied bytes around each run of new ones. The sender takes those
//! from new and the receiver from old, so they cost nothing.

use std::io::{self, Read, Write};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::edit::{ReadAt, for_each_chunk};

/// The most new bytes in a bundle. Bundles are compressed apart, so this bounds memory too.
pub const MAX_LITERALS: usize = 8 << 20;
/// The most bytes that prime a bundle.
pub const MAX_CONTEXT: usize = 4 << 20;
pub const MAX_STEPS: usize = 1 << 16;
pub const MAX_PARTS: usize = 1 << 13;
/// No offset or length reaches this, so their sums cannot overflow.
const MAX_OFFSET: u64 = 1 << 60;
/// Shorter runs of new bytes cannot hold a zstd match, so they get no context.
const SHORTEST_PRIMED: u32 = 4;

/// Take `literal` new bytes, then copy `len` bytes from `old` on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub literal: u32,
    pub old: u64,
    pub len: u64,
}

/// A stretch of one file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub file: u32,
    /// Where in new it begins.
    pub offset: u64,
    /// The context on each side of a run of new bytes is the run's length, doubled so many times.
    pub reach: u8,
    pub steps: Vec<Step>,
    pub end: End,
}

/// The first 16 bytes of a hash that vouches for a finished file.
pub type Tag = [u8; 16];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum End {
    /// The next part goes on with this file.
    More,
    Done(Tag),
    /// The file could not be read, or changed while it was: forget its parts.
    Withdrawn,
}

impl Part {
    pub fn literal_len(&self) -> u64 {
        self.steps.iter().map(|step| u64::from(step.literal)).sum()
    }

    pub fn len(&self) -> u64 {
        self.literal_len() + self.steps.iter().map(|step| step.len).sum::<u64>()
    }

    /// For each step, how much of the start and of the end of its copy is context at `reach`.
    pub fn margins(&self, reach: u8) -> impl Iterator<Item = (u64, u64)> + '_ {
        let radius = move |step: Option<&Step>| match step {
            Some(step) if step.literal >= SHORTEST_PRIMED && reach > 0 => {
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

    /// Appends the context from old. What cannot be read stays zero, and fails a hash later.
    pub fn read_context(&self, old: Option<&dyn ReadAt>, context: &mut Vec<u8>) {
        for (step, range) in self.context() {
            let start = context.len();
            context.resize(start + (range.end - range.start) as usize, 0);
            let _ = old
                .map(|old| old.read_at(self.steps[step].old + range.start, &mut context[start..]));
        }
    }

    /// Writes this part of new.
    pub fn replay(
        &self,
        old: &dyn ReadAt,
        literals: &mut dyn Read,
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
            for_each_chunk(old, step.old..step.old + step.len, |chunk| out.write_all(chunk))?;
        }
        Ok(())
    }
}

/// The parts in columns of small numbers, which compress better than rows.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    /// The file's number less the last part's, the offset, the reach and the number of steps.
    parts: Vec<(i32, u64, u8, u32)>,
    literals: Vec<u32>,
    /// Where each copy starts, from where it would if the new bytes replaced as many old ones.
    jumps: Vec<i64>,
    lens: Vec<u64>,
    ends: Vec<End>,
    /// The length of the zstd frame that follows. If it is that of the new bytes, they are bare.
    pub packed_len: u32,
}

impl Head {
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

    /// `None` if the columns do not fit together, or pass a limit.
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
                Some(Step { literal, old, len })
            });
            parts.push(Part { file, offset, reach, steps: steps.collect::<Option<_>>()?, end });
        }
        let context: u64 = parts.iter().map(Part::context_len).sum();
        (columns.next().is_none() && context <= MAX_CONTEXT as u64).then_some(parts)
    }
}
