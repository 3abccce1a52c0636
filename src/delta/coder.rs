//! The coders of a bundle: how its literals and corrections become bytes, and back.
//!
//! A plain bundle has exact copies, and literals in zstd. A [`Coding`] adds to that: more context,
//! copies with corrections, and the mixer in place of zstd.

use std::io::{self, BufRead, Read};

use serde::{Deserialize, Serialize};

use super::bundle::{BundleHeader, MAX_CONTEXT, MAX_LITERALS, Part};
use super::compress::{self, CompressionBudget};
use super::mixer::{self, CorrectionWriter, MAX_PRIMED};
use super::pack::Bundle;
use crate::edit::ReadAt;

/// The most copied bytes with corrections in a bundle. Chosen: the sender holds both versions of them.
pub const MAX_CORRECTED: usize = MAX_LITERALS;
/// The most bytes of corrections. Noise in every corrected byte stays below it.
const MAX_CORRECTIONS_LEN: usize = 2 * MAX_CORRECTED;
/// The most bytes of primers in a bundle, and the most that it carries over from the one before.
pub const MAX_PRIMERS: usize = MAX_PRIMED;
pub const MAX_CARRIED: usize = MAX_PRIMED;
/// The mixer cannot gain a byte on fewer literals. A tuned value.
const MIN_MIXED_LEN: usize = 24;
/// What zstd's result is divided by to get the bytes that the mixer saves. It saves half on tables
/// and a sixth on code.
const SAVING_DIVISOR: u64 = 3;
/// The mixer indexes context this many times faster than it learns from it. Measured.
const INDEXING_SPEEDUP: usize = 12;
/// The context that the mixer learns from, as a multiple of the literals: if time counts, and if not.
/// Tuned values: the first gets nine tenths of the gain on appended rows.
const PRIMED_FACTORS: [usize; 2] = [16, 64];

/// How a bundle differs from a plain one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Coding {
    /// Parts by number, each with how many bytes from the start of its basis join the context.
    pub primers: Vec<(u32, u32)>,
    /// After those come this many bytes from the end of the last bundle's context and literals.
    pub carried: u32,
    /// One bit for each part, set if its copies have corrections. Empty if none has.
    #[serde(with = "serde_bytes")]
    pub corrected: Vec<u8>,
    /// The length of the corrections, which come before the literals.
    pub corrections_len: u32,
    /// If the mixer coded the literals: how many bytes at the end of the context it learned from.
    pub primed: Option<u32>,
}

impl Coding {
    pub(crate) fn is_plain(&self) -> bool {
        *self == Self::default()
    }

    pub(crate) fn is_corrected(&self, part: usize) -> bool {
        self.corrected.get(part / 8).is_some_and(|byte| byte >> (part % 8) & 1 == 1)
    }

    pub(super) fn set_corrected(&mut self, part: usize) {
        self.corrected.resize(self.corrected.len().max(part / 8 + 1), 0);
        self.corrected[part / 8] |= 1 << (part % 8);
    }

    /// The copied bytes that have corrections.
    pub fn corrected_len(&self, parts: &[Part]) -> u64 {
        let corrected = parts.iter().enumerate().filter(|(at, _)| self.is_corrected(*at));
        corrected.map(|(_, part)| part.copied_len()).sum()
    }

    /// Whether it fits `parts`, and is within the limits.
    pub fn is_valid(&self, parts: &[Part]) -> bool {
        let primers: u64 = self.primers.iter().map(|primer| u64::from(primer.1)).sum();
        self.primers.is_sorted_by(|a, b| a.0 < b.0)
            && self.primers.last().is_none_or(|last| (last.0 as usize) < parts.len())
            && primers <= MAX_PRIMERS as u64
            && self.carried as usize <= MAX_CARRIED
            && self.corrected.len() <= parts.len().div_ceil(8)
            && self.corrected_len(parts) <= MAX_CORRECTED as u64
            && self.corrections_len as usize <= MAX_CORRECTIONS_LEN
            && self.primed.is_none_or(|primed| primed as usize <= MAX_PRIMED)
    }

    /// The context of a bundle, as its receiver finds it. Bytes that cannot be read stay zero, and a
    /// hash check fails later.
    pub fn read_context<B: ReadAt>(
        &self,
        parts: &[Part],
        basis_of: impl Fn(&Part) -> Option<B>,
        history: &History,
    ) -> Vec<u8> {
        let mut context = Vec::new();
        for part in parts.iter().filter(|part| part.context_len() > 0) {
            let basis = basis_of(part);
            part.read_context(basis.as_ref().map(|basis| basis as &dyn ReadAt), &mut context);
        }
        for &(part, len) in &self.primers {
            let start = context.len();
            context.resize(start + len as usize, 0);
            let _ =
                basis_of(&parts[part as usize]).map(|old| old.read_at(0, &mut context[start..]));
        }
        let carried = history.last(self.carried as usize);
        context.resize(context.len() + self.carried as usize - carried.len(), 0);
        context.extend(carried);
        context
    }

    /// Decompresses the literals of `parts`. `packed` must yield [`BundleHeader::packed_len`] bytes.
    pub fn decompress<'a>(
        &self,
        head: &BundleHeader,
        parts: &[Part],
        context: &'a [u8],
        packed: impl BufRead + 'a,
    ) -> io::Result<Box<dyn Read + 'a>> {
        let Some(primed) = self.primed else {
            return compress::decompress(head, parts, context, packed);
        };
        let len = parts.iter().map(Part::literal_len).sum::<u64>() as usize;
        Ok(Box::new(mixer::Decompressor::new(context, primed as usize, len, packed)))
    }
}

const _: () =
    assert!(MAX_LITERALS + MAX_CONTEXT + MAX_PRIMERS + MAX_CARRIED <= 1 << compress::WINDOW_LOG);

/// The end of the last bundle's context and literals, which the next bundle may use as context.
#[derive(Default)]
pub struct History(Vec<u8>);

impl History {
    pub fn push(&mut self, bytes: &[u8]) {
        if self.0.len() > 2 * MAX_CARRIED {
            self.0.drain(..self.0.len() - MAX_CARRIED);
        }
        self.0.extend(&bytes[bytes.len().saturating_sub(MAX_CARRIED)..]);
    }

    /// The last `len` bytes, or as many as there are.
    pub fn last(&self, len: usize) -> &[u8] {
        &self.0[self.0.len().saturating_sub(len.min(MAX_CARRIED))..]
    }
}

/// When the mixer takes zstd's place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mixing {
    Never,
    /// If it takes no longer than the bytes that it saves, plus `spare_millis`, and at most
    /// `max_millis`. `speed` is the bytes that it codes in a second on this processor.
    IfSooner {
        speed: u64,
        spare_millis: u64,
        max_millis: u64,
    },
    Always,
}

/// What follows a bundle's header on the wire.
pub struct Packed {
    pub coding: Coding,
    pub corrections: Vec<u8>,
    pub literals: Vec<u8>,
}

impl Bundle {
    /// Codes the bundle. Call [`Self::seal`] first.
    pub fn pack(&self, budget: CompressionBudget, mixing: Mixing) -> io::Result<Packed> {
        let (mut coding, mut literals) = (self.coding.clone(), self.compress(budget)?);
        if let Some(primed) = self.affordable_priming(literals.len(), budget.link_rate, mixing)
            // Leave room for the longer header.
            && let limit = literals.len().saturating_sub(size_of::<u64>())
            && let Some(mixed) = mixer::compress(&self.context, primed, &self.literals, limit)
        {
            (coding.primed, literals) = (Some(primed as u32), mixed);
        }
        let corrections = self.code_corrections();
        coding.corrections_len = corrections.len() as u32;
        Ok(Packed { coding, corrections, literals })
    }

    /// How much context the mixer should learn from. `None` if it should not run.
    fn affordable_priming(&self, zstd_len: usize, link_rate: u64, mixing: Mixing) -> Option<usize> {
        let (len, context) = (self.literals.len(), self.context.len());
        // What zstd cannot shrink at all is noise, unless it is too short for zstd.
        let is_noise = len > 1024 && zstd_len > len - len / 64;
        (len >= MIN_MIXED_LEN && !is_noise).then_some(())?;
        let wanted = |factor: usize| len.saturating_mul(factor).min(context).min(MAX_PRIMED);
        match mixing {
            Mixing::Never => None,
            Mixing::IfSooner { speed, spare_millis, max_millis } => {
                let saved_millis = zstd_len as u64 / SAVING_DIVISOR * 1000 / link_rate.max(1);
                let bytes = (saved_millis + spare_millis).min(max_millis) * speed / 1000;
                let left = bytes.checked_sub((len + context / INDEXING_SPEEDUP) as u64)?;
                // The last of the context gains the most, so the rest is not worth all the time.
                Some((left / 2).min(wanted(PRIMED_FACTORS[0]) as u64) as usize)
            }
            Mixing::Always => Some(wanted(PRIMED_FACTORS[1])),
        }
    }

    fn code_corrections(&self) -> Vec<u8> {
        if self.coding.corrected.is_empty() {
            return Vec::new();
        }
        let [old, new] = &self.corrected;
        let (mut writer, mut done) = (CorrectionWriter::new(old.len() as u64), 0);
        let parts = self.parts.iter().enumerate().filter(|(at, _)| self.coding.is_corrected(*at));
        for step in parts.flat_map(|(_, part)| &part.steps) {
            let copy = done..done + step.len as usize;
            done = copy.end;
            writer.add(&old[copy.clone()], &new[copy]);
        }
        writer.finish()
    }
}
