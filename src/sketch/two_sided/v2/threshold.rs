//! The threshold edit-distance fingerprint, which stands in for Ostrovsky and Rabani's. It gives
//! each stretch of literals its watermark.
//!
//! Each stretch draws a radius from its Karp-Rabin fingerprint, and adds that fingerprint to the
//! watermarks of all stretches within the radius. A radius is at least r with a chance of 4/r. So
//! the watermark at a distance r from e edits changes with a chance of about 4e/r: a lone edit
//! reveals little context, and a cluster reveals as much as aligning it can need.

use super::literal::Literal;
use super::parameters::Parameters;
use super::stretches::{LiteralRun, Stretch, StretchFinder};
use crate::sketch::seed::mix;

/// The least radius, in stretches. Measured on short rows that repeat: with 3, one script in 50 is
/// not the canonical one, and with 2, one in three.
const MIN_RADIUS: usize = 4;

/// Stretches that have their watermarks. It yields each of their runs with its watermark.
#[derive(Default)]
pub struct Watermarked {
    stretches: Vec<(Stretch, u64)>,
    /// One period of each.
    runs: Vec<LiteralRun>,
    /// The next stretch, where its period starts in `runs`, and how many of its runs were yielded.
    next: usize,
    first_run: usize,
    yielded: u64,
}

impl Watermarked {
    pub fn is_empty(&self) -> bool {
        self.next == self.stretches.len()
    }

    #[inline]
    pub fn pop(&mut self) -> Option<(&LiteralRun, u64)> {
        let &(stretch, watermark) = self.stretches.get(self.next)?;
        let offset = if self.yielded == 0 { 0 } else { self.yielded % stretch.period as u64 };
        let run = &self.runs[self.first_run + offset as usize];
        self.yielded += 1;
        if self.yielded == stretch.len {
            (self.next, self.first_run, self.yielded) =
                (self.next + 1, self.first_run + stretch.period, 0);
        }
        Some((run, watermark))
    }

    fn clear(&mut self) {
        self.stretches.clear();
        self.runs.clear();
        (self.next, self.first_run, self.yielded) = (0, 0, 0);
    }
}

/// Holds the literals back until every stretch that can reach them has been seen.
pub struct ThresholdFingerprint {
    finder: StretchFinder,
    max_radius: usize,
    /// For each stretch in the finder and some after them, its sum of fingerprints minus that of the
    /// stretch before it.
    differences: Vec<u64>,
    /// How many of the finder's stretches have been added to `differences`.
    added: usize,
    /// The sum of fingerprints of the stretch that was last passed on.
    sum: u64,
    /// The fingerprints of the last stretches that were passed on, and then of those in the finder.
    fingerprints: Vec<u64>,
}

impl ThresholdFingerprint {
    pub fn new(parameters: &Parameters) -> Self {
        Self {
            finder: StretchFinder::new(parameters.max_period()),
            max_radius: parameters.max_radius(),
            differences: Vec::new(),
            added: 0,
            sum: 0,
            fingerprints: vec![0; MIN_RADIUS],
        }
    }

    #[inline]
    pub fn push(&mut self, literal: Literal) {
        self.finder.push(literal);
    }

    /// Replaces `out` by the stretches whose watermarks are final. `ended` says that no literal will
    /// follow.
    pub fn release(&mut self, ended: bool, out: &mut Watermarked) {
        if ended {
            self.finder.finish();
        }
        self.spread_fingerprints();
        let StretchFinder { stretches, runs, .. } = &mut self.finder;
        let ready = stretches.len().saturating_sub(if ended { 0 } else { self.max_radius });
        if ended {
            self.fingerprints.extend([0; MIN_RADIUS]);
        }
        let neighbours = self.fingerprints.array_windows::<{ 2 * MIN_RADIUS + 1 }>();
        let mut ready_runs = 0;
        out.clear();
        let parts = stretches.drain(..ready).zip(self.differences.drain(..ready)).zip(neighbours);
        out.stretches.extend(parts.map(|((stretch, difference), neighbours)| {
            self.sum = self.sum.wrapping_add(difference);
            ready_runs += stretch.period;
            // A sum does not notice when two neighbours trade places, so the nearest are also
            // hashed in their order.
            let ordered = neighbours.iter().fold(0u64, |hash, next| hash.rotate_left(7) ^ next);
            // It is odd, so that any number of copies changes the sum in a parent.
            (stretch, mix(self.sum ^ ordered) | 1)
        }));
        out.runs.extend(runs.drain(..ready_runs));
        self.fingerprints.drain(..ready);
        self.added = stretches.len();
    }

    fn spread_fingerprints(&mut self) {
        let stretches = &self.finder.stretches;
        self.differences.resize(stretches.len() + self.max_radius + 1, 0);
        for (at, &Stretch { fingerprint, .. }) in stretches.iter().enumerate().skip(self.added) {
            self.fingerprints.push(fingerprint);
            let draw = (fingerprint >> 48) as u32 + 1;
            let radius = self.max_radius.min((((MIN_RADIUS as u32) << 16) / draw) as usize);
            let start = &mut self.differences[at.saturating_sub(radius)];
            *start = start.wrapping_add(fingerprint);
            let end = &mut self.differences[at + radius + 1];
            *end = end.wrapping_sub(fingerprint);
        }
    }
}
