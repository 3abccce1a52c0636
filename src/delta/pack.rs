//! Filling bundles from files and their deltas.

use std::io;
use std::ops::RangeInclusive;

use super::bundle::{DeltaStep, MAX_CONTEXT, MAX_LITERALS, MAX_PARTS, MAX_STEPS, Part, PartEnd};
use super::choose::Delta;
use super::coder::{Coding, History, MAX_CORRECTED, MAX_PRIMERS};
use super::compress::CompressionBudget;
use crate::edit::{Match, ReadAt, for_each_chunk, read_range};

/// The range of [`Part::reach`]. Context starts at 2⁹ = 512 times a run's length on each side, and
/// is narrowed to no less than 2⁵ = 32 times to make room in a bundle. Both ends are tuned: wider
/// context compresses better, but takes time and room.
pub const REACHES: RangeInclusive<u8> = 6..=10;
/// A bundle with this much context has too little room left for another file's. A tuned value.
const FULL_CONTEXT: usize = MAX_CONTEXT / 8 * 7;
/// A file of at least this size is cut into four bundles or more, so that the receiver writes while
/// the sender is still hashing. A tuned value: each cut costs some compression.
const MIN_PIPELINED_SIZE: u64 = 64 << 20;
/// A file gets a primer if at least one in this many of its bytes is new. Otherwise the context
/// around its literals is enough. A tuned value.
const PRIMED_SHARE_DIVISOR: u64 = 4;
/// A primer has at most this many bytes for each literal. Tuned: more cost time and gain little.
const PRIMER_FACTOR: u64 = 64;

/// A bundle before compression.
#[derive(Default)]
pub struct Bundle {
    pub parts: Vec<Part>,
    pub literals: Vec<u8>,
    pub context: Vec<u8>,
    pub(super) coding: Coding,
    /// The bytes of the primers, until the bundle is sealed.
    primers: Vec<u8>,
    /// The copies that have corrections, as they are in old and in new.
    pub(super) corrected: [Vec<u8>; 2],
    steps: usize,
    /// How much the reach of its parts has been lowered from the maximum.
    narrowed: u8,
}

/// The position in a file that is being added to bundles.
pub struct FileCursor<'a> {
    file: u32,
    new: &'a dyn ReadAt,
    copies: &'a [Match],
    /// The basis, if the sender has it too.
    old: Option<&'a dyn ReadAt>,
    has_corrections: bool,
    /// How much of the basis is yet to be added as a primer.
    primer_len: u64,
    pub offset: u64,
    /// The hash of new up to `offset`. `None` if the file's hash is already known.
    pub hasher: Option<blake3::Hasher>,
}

impl<'a> FileCursor<'a> {
    pub fn new(file: u32, new: &'a dyn ReadAt, copies: &'a [Match]) -> Self {
        let hasher = Some(blake3::Hasher::new());
        Self {
            file,
            new,
            copies,
            old: None,
            has_corrections: false,
            primer_len: 0,
            offset: 0,
            hasher,
        }
    }

    /// For a sender that has the basis, and a receiver that takes a [`Coding`].
    pub fn with_basis(
        file: u32,
        new: &'a dyn ReadAt,
        delta: &'a Delta,
        old: &'a dyn ReadAt,
    ) -> Self {
        let literals = delta.literal_len(new.size());
        let is_primed = Self::wants_primer(delta, new.size());
        Self {
            old: Some(old),
            has_corrections: delta.corrections > 0,
            primer_len: if is_primed { old.size().min(literals * PRIMER_FACTOR) } else { 0 },
            ..Self::new(file, new, &delta.copies)
        }
    }

    pub fn wants_primer(delta: &Delta, new_size: u64) -> bool {
        delta.literal_len(new_size) > new_size / PRIMED_SHARE_DIVISOR
    }

    pub fn is_done(&self) -> bool {
        self.offset == self.new.size()
    }

    /// The next step, with at most `room` new bytes and ending by `stop`.
    fn step(&mut self, room: usize, stop: u64) -> DeltaStep {
        self.copies = &self.copies[self.copies.partition_point(|c| c.new_end() <= self.offset)..];
        let copy = self.copies.first().map(|copy| copy.from(self.offset));
        let literal = (copy.map_or(stop, |copy| copy.new.min(stop)) - self.offset).min(room as u64);
        self.offset += literal;
        let copy = copy.filter(|copy| copy.new == self.offset);
        let (old, len) = copy.map_or((0, 0), |copy| (copy.old, copy.len.min(stop - self.offset)));
        self.offset += len;
        DeltaStep { literal: literal as u32, old, len }
    }
}

impl Bundle {
    /// Whether the bundle should be sent before more is added, given a `capacity` in literal bytes.
    pub fn is_full(&self, capacity: usize) -> bool {
        self.literals.len() >= capacity.min(MAX_LITERALS)
            || self.context.len() >= FULL_CONTEXT
            || self.corrected[0].len() >= MAX_CORRECTED
            || self.steps >= MAX_STEPS
            || self.parts.len() >= MAX_PARTS
    }

    /// Adds as much of a file as fits, as one part that ends in [`PartEnd::More`]. If the file is not
    /// done afterwards, the caller should send the bundle. After an error, an empty part is added.
    pub fn add(&mut self, cursor: &mut FileCursor, capacity: usize) -> io::Result<()> {
        let (file, offset) = (cursor.file, cursor.offset);
        let mut part = Part { file, offset, reach: 0, steps: Vec::new(), end: PartEnd::More };
        let before = (self.literals.len(), self.context.len(), self.corrected[0].len());
        let filled = self.fill(&mut part, cursor, capacity.min(MAX_LITERALS));
        if filled.is_err() {
            part.steps.clear();
            self.literals.truncate(before.0);
            self.context.truncate(before.1);
            self.corrected.iter_mut().for_each(|bytes| bytes.truncate(before.2));
        } else {
            self.add_primer(cursor);
        }
        if self.corrected[0].len() > before.2 {
            self.coding.set_corrected(self.parts.len());
        }
        self.steps += part.steps.len();
        self.parts.push(part);
        // Narrow the context before starting another bundle. Files often repeat each other's
        // changes, so sharing one frame gains more than wide context does.
        while self.context.len() >= FULL_CONTEXT && self.reach() > *REACHES.start() {
            self.narrow(self.reach() - 1);
        }
        filled
    }

    fn add_primer(&mut self, cursor: &mut FileCursor) {
        let room = (MAX_PRIMERS - self.primers.len()) as u64;
        let len = std::mem::take(&mut cursor.primer_len).min(room);
        if let Some(Ok(primer)) = cursor.old.filter(|_| len > 0).map(|old| read_range(old, 0..len))
        {
            self.coding.primers.push((self.parts.len() as u32, len as u32));
            self.primers.extend(primer);
        }
    }

    /// Whether its literals depend on any basis.
    pub fn has_context(&self) -> bool {
        !(self.context.is_empty() && self.primers.is_empty())
    }

    /// Completes the context, with the last `carried` bytes of `history`. Nothing can be added after
    /// this. Returns the history for the next bundle.
    pub fn seal(
        &mut self,
        budget: CompressionBudget,
        history: &History,
        carried: usize,
    ) -> History {
        self.fit(budget);
        let carried = history.last(if self.literals.is_empty() { 0 } else { carried });
        self.coding.carried = carried.len() as u32;
        self.context.append(&mut self.primers);
        self.context.extend(carried);
        let mut next = History::default();
        next.push(&self.context);
        next.push(&self.literals);
        next
    }

    /// A hash of all that its coded form depends on.
    pub fn fingerprint(&self) -> blake3::Hash {
        let mut hasher = blake3::Hasher::new();
        let coding = postcard::to_stdvec(&self.coding).unwrap_or_default();
        let lens = self.parts.iter().flat_map(|part| &part.steps).map(|step| step.len);
        let lens = Vec::from_iter(
            lens.filter(|_| !self.corrected[0].is_empty()).flat_map(u64::to_le_bytes),
        );
        let [old, new] = &self.corrected;
        for bytes in [&self.literals, &self.context, old, new, &coding, &lens] {
            hasher.update(&bytes.len().to_le_bytes()).update(bytes);
        }
        hasher.finalize()
    }

    fn reach(&self) -> u8 {
        REACHES.end() - self.narrowed
    }

    /// The length that the context would have after [`Self::narrow`].
    pub(super) fn context_len_at(&self, reach: u8) -> u64 {
        let margins = self.parts.iter().flat_map(|part| part.margins(part.reach.min(reach)));
        margins.map(|(head, tail)| head + tail).sum()
    }

    /// Lowers each part's reach to at most `reach`, and drops the context beyond it.
    pub(super) fn narrow(&mut self, reach: u8) {
        if reach >= self.reach() {
            return;
        }
        let (mut read, mut kept) = (0, 0);
        for part in &mut self.parts {
            let narrower = part.reach.min(reach);
            for (wide, narrow) in part.margins(part.reach).zip(part.margins(narrower)) {
                let (end, head, tail) =
                    (read + (wide.0 + wide.1) as usize, narrow.0 as usize, narrow.1 as usize);
                self.context.copy_within(read..read + head, kept);
                self.context.copy_within(end - tail..end, kept + head);
                (read, kept) = (end, kept + head + tail);
            }
            part.reach = narrower;
        }
        self.context.truncate(kept);
        self.narrowed = REACHES.end() - reach;
    }

    /// Sets the `end` of the last part.
    pub fn end_file(&mut self, end: PartEnd) {
        if let Some(part) = self.parts.last_mut() {
            part.end = end;
        }
    }

    fn fill(
        &mut self,
        part: &mut Part,
        cursor: &mut FileCursor,
        capacity: usize,
    ) -> io::Result<()> {
        let (new, size) = (cursor.new, cursor.new.size());
        let overlap = cursor.hasher.is_some() && size >= MIN_PIPELINED_SIZE;
        let stop = if overlap { size.min(cursor.offset + size.div_ceil(4)) } else { size };
        let corrected = cursor.old.filter(|_| cursor.has_corrections);
        let room = (MAX_CORRECTED - self.corrected[0].len()) as u64;
        let stop = if corrected.is_some() { stop.min(cursor.offset + room) } else { stop };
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
            if let Some(old) = corrected {
                self.corrected[0].extend(read_range(old, step.old..step.old + step.len)?);
                self.corrected[1].extend(read_range(new, copy_start..cursor.offset)?);
            }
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

        // To leave room for other parts, one part's context is limited to 512 KiB plus half of its
        // literals. Both numbers are tuned.
        let room =
            ((MAX_CONTEXT - self.context.len()) as u64).min((1 << 19) + part.literal_len() / 2);
        part.reach = self.reach();
        while part.context_len() > room {
            part.reach -= 1;
        }
        for (step, range) in part.context() {
            let held = self.context.len();
            self.context.resize(held + (range.end - range.start) as usize, 0);
            let (source, start) =
                corrected.map_or((new, copy_starts[step]), |old| (old, part.steps[step].old));
            source.read_at(start + range.start, &mut self.context[held..])?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::edit::testing::{Dice, Shape};

    #[test]
    fn files_share_a_bundle_and_its_narrowed_context_is_what_the_receiver_reads() {
        let mut dice = Dice::new(1);
        let (file, mut bundle) = (dice.string(Shape::Random, 400_000), Bundle::default());
        for number in 0..12 {
            let (mut copies, mut at) = (Vec::new(), 0);
            while at < 390_000 {
                let (new, len) = (at + dice.below(24) as u64, 1 + dice.below(6000) as u64);
                copies.push(Match { old: new, new, len });
                at = new + len;
            }
            assert!(!bundle.is_full(MAX_LITERALS));
            bundle.add(&mut FileCursor::new(number, &file, &copies), MAX_LITERALS).unwrap();
        }
        assert!(bundle.narrowed > 0);
        for reach in REACHES.rev() {
            let expected_len = bundle.context_len_at(reach);
            bundle.narrow(reach);
            let mut context = Vec::new();
            bundle.parts.iter().for_each(|part| part.read_context(Some(&file), &mut context));
            assert!(context == bundle.context && context.len() as u64 == expected_len, "{reach}");
        }
    }
}
