//! A stretch that is known in both versions, and its canonical alignment.
//!
//! A few rules can stand for terabytes of zeros. Where both versions are in a long run, the same
//! whole number of periods is left out of each before aligning. The canonical alignment has its
//! edits at the ends of such a stretch, so it is the same but for the positions.

use std::ops::Range;

use super::grammar::{Grammar, Run, repeat_tail};
use crate::edit::{Edit, Recovery, align};

/// The work left to one repetition, in bytes decoded. It bounds what forged rules can cost.
pub struct Budget(u64);

impl Default for Budget {
    fn default() -> Self {
        Self(256 << 20)
    }
}

impl Budget {
    pub fn spend(&mut self, work: u64) -> Option<()> {
        self.0 = self.0.checked_sub(work)?;
        Some(())
    }
}

/// Visiting a rule takes about as long as decoding and aligning this many bytes.
const RULE_COST: u64 = 16;
/// The pairs of periods that stay on each side of what is left out.
const PERIODS_KEPT: u64 = 4;

/// Runs of short symbols that decode. Index 0 is old and 1 is new.
pub struct Window {
    starts: [u64; 2],
    runs: [Vec<Run>; 2],
}

/// Positions that are left out of both versions.
struct Omission {
    range: Range<u64>,
    /// Two periodic strings that agree for the sum of their periods agree for good (Fine and
    /// Wilf). So a script is valid if it has no edit this close.
    clearance: u64,
}

impl Window {
    pub fn new(starts: [u64; 2]) -> Self {
        Self { starts, runs: Default::default() }
    }

    pub fn push(&mut self, side: usize, run: Run) {
        match self.runs[side].last_mut() {
            Some(last) if last.symbol == run.symbol => last.count += run.count,
            _ => self.runs[side].push(run),
        }
    }

    /// The tally of old's literals less that of new's.
    pub fn tally(&self, grammar: &Grammar) -> Option<u64> {
        let [old, new] = self.runs.each_ref().map(|runs| {
            runs.iter().try_fold(0u64, |sum, run| {
                Some(sum.wrapping_add(grammar.complete(run.symbol)?.tally.wrapping_mul(run.count)))
            })
        });
        Some(old?.wrapping_sub(new?))
    }

    /// The canonical edits, if there are at most `spare` of the `k` that the whole script may have.
    pub fn align(
        &self,
        grammar: &Grammar,
        k: u32,
        spare: u32,
        budget: &mut Budget,
    ) -> Option<Vec<Edit>> {
        if self.runs[0] == self.runs[1] {
            return Some(Vec::new());
        }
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
    fn spans(&self, side: usize) -> impl Iterator<Item = (Run, Range<u64>)> {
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
            // The alignment is up to k off the main diagonal, and can spend k more on edits.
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
        budget: &mut Budget,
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
