//! Filling bundles from files and their deltas.

use std::io;

use super::bundle::{End, MAX_CONTEXT, MAX_LITERALS, MAX_PARTS, MAX_STEPS, Part, Step};
use crate::edit::{Match, ReadAt, for_each_chunk};

/// Context reaches 512 times a run's length to each side, where there is room.
const WIDEST_REACH: u8 = 10;
/// A file this large is cut in four, so that the receiver builds while the sender still hashes.
const OVERLAPPED_SIZE: u64 = 64 << 20;

/// A bundle before compression.
#[derive(Default)]
pub struct Bundle {
    pub parts: Vec<Part>,
    pub literals: Vec<u8>,
    pub context: Vec<u8>,
    steps: usize,
}

/// One file on its way into bundles.
pub struct Cursor<'a> {
    file: u32,
    new: &'a dyn ReadAt,
    copies: &'a [Match],
    pub offset: u64,
    /// Has seen all of new before `offset`. `None` if the hash is known already.
    pub hasher: Option<blake3::Hasher>,
}

impl<'a> Cursor<'a> {
    pub fn new(file: u32, new: &'a dyn ReadAt, copies: &'a [Match]) -> Self {
        Self { file, new, copies, offset: 0, hasher: Some(blake3::Hasher::new()) }
    }

    pub fn is_done(&self) -> bool {
        self.offset == self.new.size()
    }

    /// The next step, with at most `room` new bytes and ending by `stop`.
    fn step(&mut self, room: usize, stop: u64) -> Step {
        self.copies = &self.copies[self.copies.partition_point(|c| c.new_end() <= self.offset)..];
        let copy = self.copies.first().map(|copy| copy.from(self.offset));
        let literal = (copy.map_or(stop, |copy| copy.new.min(stop)) - self.offset).min(room as u64);
        self.offset += literal;
        let copy = copy.filter(|copy| copy.new == self.offset);
        let (old, len) = copy.map_or((0, 0), |copy| (copy.old, copy.len.min(stop - self.offset)));
        self.offset += len;
        Step { literal: literal as u32, old, len }
    }
}

impl Bundle {
    /// Whether it should go before anything is added, if bundles take `capacity` new bytes.
    pub fn is_full(&self, capacity: usize) -> bool {
        self.literals.len() >= capacity.min(MAX_LITERALS)
            || self.context.len() >= MAX_CONTEXT / 8 * 7
            || self.steps >= MAX_STEPS
            || self.parts.len() >= MAX_PARTS
    }

    /// Adds as much of a file as fits, as one part that ends in [`End::More`]. If the file is not
    /// done then, the bundle should go. After an error, the part is there but empty.
    pub fn add(&mut self, cursor: &mut Cursor, capacity: usize) -> io::Result<()> {
        let (file, offset) = (cursor.file, cursor.offset);
        let mut part = Part { file, offset, reach: 0, steps: Vec::new(), end: End::More };
        let before = (self.literals.len(), self.context.len());
        let filled = self.fill(&mut part, cursor, capacity.min(MAX_LITERALS));
        if filled.is_err() {
            part.steps.clear();
            self.literals.truncate(before.0);
            self.context.truncate(before.1);
        }
        self.steps += part.steps.len();
        self.parts.push(part);
        filled
    }

    /// Says how the file of the last part ends.
    pub fn end_file(&mut self, end: End) {
        if let Some(part) = self.parts.last_mut() {
            part.end = end;
        }
    }

    fn fill(&mut self, part: &mut Part, cursor: &mut Cursor, capacity: usize) -> io::Result<()> {
        let (new, size) = (cursor.new, cursor.new.size());
        let overlap = cursor.hasher.is_some() && size >= OVERLAPPED_SIZE;
        let stop = if overlap { size.min(cursor.offset + size.div_ceil(4)) } else { size };
        let mut copy_starts = Vec::new();
        while cursor.offset < stop
            && self.literals.len() < capacity
            && self.steps + part.steps.len() < MAX_STEPS
        {
            let (start, held) = (cursor.offset, self.literals.len());
            let step = cursor.step(capacity - held, stop);
            self.literals.resize(held + step.literal as usize, 0);
            new.read_at(start, &mut self.literals[held..])?;
            let copy_start = cursor.offset - step.len;
            if let Some(hasher) = &mut cursor.hasher {
                hasher.update(&self.literals[held..]);
                for_each_chunk(new, copy_start..cursor.offset, |chunk| {
                    hasher.update(chunk);
                    Ok(())
                })?;
            }
            part.steps.push(step);
            copy_starts.push(copy_start);
        }

        // One part leaves room for others, unless it is large itself.
        let room =
            ((MAX_CONTEXT - self.context.len()) as u64).min((1 << 19) + part.literal_len() / 2);
        part.reach = WIDEST_REACH;
        while part.context_len() > room {
            part.reach -= 1;
        }
        for (step, range) in part.context() {
            let held = self.context.len();
            self.context.resize(held + (range.end - range.start) as usize, 0);
            new.read_at(copy_starts[step] + range.start, &mut self.context[held..])?;
        }
        Ok(())
    }
}
