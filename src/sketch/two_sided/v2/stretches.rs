//! Finds the periodic stretches of a sequence of literals.
//!
//! The canonical alignment slides an edit to one end of a periodic stretch, however long that is.
//! So watermarks treat such a stretch as a single step, and it is held as one period and a count.

use super::literal::Literal;
use crate::sketch::seed::mix;

/// Copies of one literal in a row.
#[derive(Clone, Copy)]
pub struct LiteralRun {
    pub literal: Literal,
    pub count: u64,
}

/// `len` runs that repeat the first `period` of them. Outside periodic text, both are 1.
#[derive(Clone, Copy)]
pub struct Stretch {
    pub period: usize,
    pub len: u64,
    /// A hash of the contents.
    pub fingerprint: u64,
}

/// Turns literals into stretches, in two steps: equal literals into runs, and then runs that repeat
/// into stretches.
pub struct StretchFinder {
    /// The longest period to look for, in runs.
    max_period: usize,
    /// The last run, which may still grow.
    run: Option<LiteralRun>,
    /// The fingerprints of the latest runs, oldest first. While `open` is set, they are its period.
    recent: Vec<u64>,
    /// Where in `recent` the runs start that may still become part of a periodic stretch.
    first_waiting: usize,
    /// The periodic stretch that the next run may extend.
    open: Option<Stretch>,
    /// The finished stretches.
    pub stretches: Vec<Stretch>,
    /// One period of each finished stretch, and then the runs that are waiting.
    pub runs: Vec<LiteralRun>,
}

impl StretchFinder {
    pub fn new(max_period: usize) -> Self {
        Self {
            max_period,
            run: None,
            recent: Vec::new(),
            first_waiting: 0,
            open: None,
            stretches: Vec::new(),
            runs: Vec::new(),
        }
    }

    #[inline]
    pub fn push(&mut self, literal: Literal) {
        match &mut self.run {
            Some(run) if run.literal.hash == literal.hash => run.count += 1,
            run => {
                if let Some(ended) = run.replace(LiteralRun { literal, count: 1 }) {
                    self.push_run(ended);
                }
            }
        }
    }

    pub fn finish(&mut self) {
        if let Some(run) = self.run.take() {
            self.push_run(run);
        }
        self.close();
        self.release(0);
    }

    fn push_run(&mut self, run: LiteralRun) {
        let fingerprint = mix(run.literal.hash.wrapping_add(run.count));
        if let Some(open) = &mut self.open
            && self.recent[(open.len % open.period as u64) as usize] == fingerprint
        {
            open.len += 1;
            return;
        }
        self.close();
        self.runs.push(run);
        self.recent.push(fingerprint);
        let waiting = &self.recent[self.first_waiting..];
        let end = waiting.len();
        let is_square = |&period: &usize| {
            waiting[end - 1 - period] == fingerprint
                && waiting[end - 2 * period..end - period] == waiting[end - period..]
        };
        match (2..self.max_period.min(end / 2) + 1).find(is_square) {
            Some(period) => {
                self.release(2 * period);
                self.recent.drain(..self.recent.len() - period);
                self.runs.truncate(self.runs.len() - period);
                let fingerprint = self.recent.iter().fold(0, |hash, &run| mix(hash ^ run));
                self.open = Some(Stretch { period, len: 2 * period as u64, fingerprint });
            }
            None => self.release(2 * self.max_period),
        }
    }

    /// Ends the periodic stretch, if there is one.
    fn close(&mut self) {
        if let Some(open) = self.open.take() {
            let fingerprint = mix(open.fingerprint ^ open.len);
            self.stretches.push(Stretch { fingerprint, ..open });
            self.recent.clear();
            self.first_waiting = 0;
        }
    }

    /// Makes a stretch of each waiting run but the last `keep`.
    fn release(&mut self, keep: usize) {
        while self.recent.len() - self.first_waiting > keep {
            let fingerprint = self.recent[self.first_waiting];
            self.stretches.push(Stretch { period: 1, len: 1, fingerprint });
            self.first_waiting += 1;
        }
        // Drop them in batches, so that moving the rest is cheap.
        if self.first_waiting > 16 * self.max_period {
            self.recent.drain(..std::mem::take(&mut self.first_waiting));
        }
    }
}
