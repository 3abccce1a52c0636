//! The paper's main-decomp: the decomposition tree of a string, built as its literals stream past.
//!
//! Only the nodes that wait for their parent are held, about eight of each height.

use super::basic_decomp::{GroupingRound, Node};
use super::batch::{Batch, RunSummary};
use super::leaf::Rule;
use super::parameters::Parameters;
use super::rulers::Rulers;
use crate::sketch::two_sided::grammar::{ParseRoot, Symbol, SymbolRun};
use crate::sketch::two_sided::hmr::VectorEntry;
use crate::sketch::two_sided::randomness::Randomness;

/// This many literals climb the tree together. Measured: they stay in the L1 cache, and leave enough
/// nodes at the next two heights for their cache misses to overlap.
const CLIMBING: usize = 256;

pub struct MainDecomp<'a> {
    parameters: &'a Parameters,
    randomness: &'a Randomness,
    /// For each height.
    rounds: Vec<(Rulers, GroupingRound)>,
    /// The nodes of one height that have no weights yet.
    unweighted: Vec<Node>,
    literal_sum: u64,
}

impl<'a> MainDecomp<'a> {
    pub fn new(parameters: &'a Parameters, randomness: &'a Randomness) -> Self {
        Self { parameters, randomness, rounds: Vec::new(), unweighted: Vec::new(), literal_sum: 0 }
    }

    /// Weighs the batch's runs, and adds the rule and the weight of each group that they complete.
    pub fn parse(&mut self, batch: &mut Batch) {
        let Batch { runs, weights, groups, .. } = batch;
        for runs in runs.chunks(CLIMBING) {
            self.unweighted.extend(runs.iter().map(
                |&RunSummary { hash, len, count, watermark }| {
                    self.literal_sum = self.literal_sum.wrapping_add(hash.wrapping_mul(count));
                    Node {
                        run: SymbolRun { symbol: Symbol::new(0, hash, len), count },
                        hash,
                        first_literal: hash,
                        watermark: watermark.wrapping_mul(count),
                        mass: 0,
                    }
                },
            ));
            self.weigh(0, |weight| weights.push(weight));
            self.climb(0, false, groups);
        }
    }

    /// Ends the string, and groups the waiting nodes until one symbol is left.
    pub fn finish(mut self, batch: &mut Batch) -> ParseRoot {
        let mut height = 0;
        while height < self.rounds.len() {
            if height + 1 == self.rounds.len()
                && let Some(symbol) = self.rounds[height].1.single()
            {
                return ParseRoot { symbol, literal_sum: self.literal_sum };
            }
            self.climb(height, true, &mut batch.groups);
            height += 1;
        }
        ParseRoot::default()
    }

    /// Groups the nodes of `from`, then those groups, and so on up the tree. `ended` says that no
    /// node of that height will follow.
    fn climb(&mut self, from: usize, ended: bool, out: &mut Vec<VectorEntry<Rule>>) {
        for height in from.. {
            let mut next = out.len();
            let round = &mut self.rounds[height].1;
            round.basic_decomp(ended && height == from, self.randomness, |rule, node| {
                out.push(VectorEntry { leaf: rule, value: 0 });
                self.unweighted.push(node);
            });
            if self.unweighted.is_empty() {
                return;
            }
            self.weigh(height + 1, |weight| {
                out[next].value = weight;
                next += 1;
            });
        }
    }

    /// Emits the weight of each unweighted node, and leaves the node to wait for its parent.
    fn weigh(&mut self, height: usize, mut emit: impl FnMut(u64)) {
        if height == self.rounds.len() {
            let rulers = Rulers::new(&self.parameters.rulers(height as u8), self.randomness);
            self.rounds.push((rulers, GroupingRound::new(height as u8, self.randomness)));
        }
        let (rulers, round) = &mut self.rounds[height];
        rulers.prefetch(&self.unweighted);
        for mut node in self.unweighted.drain(..) {
            let place = rulers.measure(&node);
            if height == 0 {
                node.mass = place.mass;
            }
            emit(place.weight);
            round.push(node);
        }
    }
}
