//! A window: a range that can be decoded in both versions, and its canonical alignment.
//!
//! A few rules can stand for terabytes of zeros. So where both versions are in a long run, the same
//! whole number of periods is omitted from each before they are aligned. The canonical alignment
//! has its edits at the ends of such a run, so only their positions change.

use std::ops::Range;

use super::grammar::{Grammar, SymbolRun, repeat_tail};
use crate::edit::{Edit, Recovery, align};

/// The work that one attempt may still do, in bytes decoded. It bounds the time and memory that
/// forged rules can cost.
pub struct WorkLimit(u64);

impl WorkLimit {
    /// Chosen: takes a fraction of a second.
    pub const SMALL: Self = Self(32 << 20);
    /// Chosen: fits in the memory of a small machine.
    pub const LARGE: Self = Self(256 << 20);

    pub fn spend(&mut self, work: u64) -> Option<()> {
        self.0 = self.0.checked_sub(work)?;
        Some(())
    }
}

/// Visiting a rule takes about as long as decoding and aligning this many bytes.
const RULE_COST: u64 = 16;
/// The margin that is kept on each side of an omission, in units of both periods added together. It
/// is a chosen multiple of the clearance, which is one such unit.
const PERIODS_KEPT: u64 = 4;

/// The runs of short, decodable symbols in a window. Index 0 is old and 1 is new.
pub struct Window {
    starts: [u64; 2],
    runs: [Vec<SymbolRun>; 2],
}

/// Positions that are left out of both versions.
struct Omission {
    range: Range<u64>,
    /// Two periodic strings that agree for the sum of their periods agree throughout (Fine and
    /// Wilf). So a script is valid if none of its edits is within this distance of the omission.
    clearance: u64,
}

impl Window {
    pub fn new(starts: [u64; 2]) -> Self {
        Self { starts, runs: Default::default() }
    }

    pub fn push(&mut self, side: usize, run: SymbolRun) {
        match self.runs[side].last_mut() {
            Some(last) if last.symbol == run.symbol => last.count += run.count,
            _ => self.runs[side].push(run),
        }
    }

    pub fn differs(&self) -> bool {
        self.runs[0] != self.runs[1]
    }

    /// Adds runs that both versions have just before the window and just after it.
    pub fn widen(&mut self, before: &[SymbolRun], after: &[SymbolRun]) {
        for side in 0..2 {
            self.starts[side] -= before.iter().map(SymbolRun::len).sum::<u64>();
            let own = std::mem::take(&mut self.runs[side]);
            before.iter().chain(&own).chain(after).for_each(|&run| self.push(side, run));
        }
    }

    /// The literal sum of the old side minus that of the new side.
    pub fn literal_sum(&self, grammar: &Grammar) -> Option<u64> {
        let [old, new] = self.runs.each_ref().map(|runs| {
            runs.iter().try_fold(0u64, |sum, run| {
                Some(sum.wrapping_add(
                    grammar.complete(run.symbol)?.literal_sum.wrapping_mul(run.count),
                ))
            })
        });
        Some(old?.wrapping_sub(new?))
    }

    /// The window's canonical edits, if there are at most `spare`. `k` is the limit for the whole
    /// script.
    pub fn align(
        &self,
        grammar: &Grammar,
        k: u32,
        spare: u32,
        budget: &mut WorkLimit,
    ) -> Option<Vec<Edit>> {
        let omissions = self.omissions(k.into());
        let old = self.decode(0, &omissions, grammar, budget)?;
        let new = self.decode(1, &omissions, grammar, budget)?;
        let Recovery::Edits(mut edits) = align(&old, &new, spare).ok()? else { return None };
        let (mut ahead, mut omitted) = (omissions.iter().peekable(), 0);
        for edit in &mut edits {
            let (Edit::Ins { x, y, .. } | Edit::Sub { x, y, .. } | Edit::Del { x, y, .. }) = edit;
            *x += self.starts[0];
            while let Some(Omission { range, clearance }) = ahead.peek() {
                if (*x + omitted).abs_diff(range.start) <= *clearance {
                    return None;
                } else if *x + omitted < range.start {
                    break;
                }
                omitted += range.end - range.start;
                ahead.next();
            }
            *x += omitted;
            *y += self.starts[1] + omitted;
        }
        Some(edits)
    }

    /// Each run of one side with the positions that it covers.
    fn spans(&self, side: usize) -> impl Iterator<Item = (SymbolRun, Range<u64>)> {
        self.runs[side].iter().scan(self.starts[side], |position, &run| {
            *position += run.len();
            Some((run, *position - run.len()..*position))
        })
    }

    fn omissions(&self, k: u64) -> Vec<Omission> {
        let (mut old, mut new) = (self.spans(0).peekable(), self.spans(1).peekable());
        let mut omissions = Vec::new();
        while let (Some((a, in_old)), Some((b, in_new))) = (old.peek(), new.peek()) {
            let clearance = a.symbol.len + b.symbol.len;
            // The alignment is up to k bytes off the main diagonal, and edits can take up to k
            // more.
            let margin = 2 * k + PERIODS_KEPT * clearance;
            let start = in_old.start.max(in_new.start) + margin;
            let room = in_old.end.min(in_new.end).saturating_sub(start + margin);
            let len = room - room % least_common_multiple(a.symbol.len, b.symbol.len);
            if len > 0 {
                omissions.push(Omission { range: start..start + len, clearance });
            }
            if in_old.end <= in_new.end {
                old.next()
            } else {
                new.next()
            };
        }
        omissions
    }

    fn decode(
        &self,
        side: usize,
        omissions: &[Omission],
        grammar: &Grammar,
        budget: &mut WorkLimit,
    ) -> Option<Vec<u8>> {
        let (mut bytes, mut ahead) = (Vec::new(), omissions.iter().peekable());
        for (run, span) in self.spans(side) {
            let mut len = run.len();
            while let Some(omission) = ahead.next_if(|omission| omission.range.end <= span.end) {
                len -= omission.range.end - omission.range.start;
            }
            budget.spend(len + RULE_COST * grammar.complete(run.symbol)?.steps)?;
            let start = bytes.len();
            grammar.basic_decode(run.symbol, &mut bytes)?;
            repeat_tail(&mut bytes, start, len as usize);
        }
        Some(bytes)
    }
}

fn least_common_multiple(a: u64, b: u64) -> u64 {
    let (mut divisor, mut rest) = (a, b);
    while rest > 0 {
        (divisor, rest) = (rest, divisor % rest);
    }
    a / divisor * b
}
