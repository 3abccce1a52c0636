//! What passes between the thread that reads and the thread that parses.
//!
//! Moving memory between cores is slow. So the literals' rules, which the parse does not need, are
//! kept apart from what it reads and writes.

use super::leaf::Rule;
use super::threshold::Watermarked;
use crate::sketch::two_sided::hmr::VectorEntry;

/// It is more than one read yields, so it only limits a long periodic stretch.
const MAX_RUNS: usize = 16 << 10;

/// What the parse needs of some copies of one literal.
#[derive(Clone, Copy)]
pub struct RunSummary {
    pub hash: u64,
    pub len: u64,
    pub count: u64,
    pub watermark: u64,
}

#[derive(Default)]
pub struct Batch {
    /// The rule of each run.
    literals: Vec<VectorEntry<Rule>>,
    pub runs: Vec<RunSummary>,
    /// The parse gives each run its weight.
    pub weights: Vec<u64>,
    /// The parse adds the groups that the runs complete.
    pub groups: Vec<VectorEntry<Rule>>,
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// Takes as many of the next runs as there is room for.
    pub fn fill(&mut self, ready: &mut Watermarked) {
        while self.runs.len() < MAX_RUNS
            && let Some((run, watermark)) = ready.pop()
        {
            let (literal, count) = (&run.literal, run.count);
            self.literals.push(VectorEntry { leaf: literal.rule, value: 0 });
            self.runs.push(RunSummary { hash: literal.hash, len: literal.len(), count, watermark });
        }
    }

    /// Hands over the entries of a batch that was parsed, and empties it.
    pub fn take_entries(&mut self, mut visit: impl FnMut(&[VectorEntry<Rule>])) {
        for (literal, weight) in self.literals.iter_mut().zip(self.weights.drain(..)) {
            literal.value = weight;
        }
        for entries in [&mut self.literals, &mut self.groups] {
            visit(entries);
            entries.clear();
        }
        self.runs.clear();
    }
}
