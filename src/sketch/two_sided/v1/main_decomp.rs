//! The paper's main-decomp: the decomposition tree of a string, built as the bytes stream past.
//!
//! The fragments of a level are the nodes that one round of basic-decomp leaves, and a fragment's
//! grammar is the rules below it. A node has at most five members and a run is held once, so a
//! fragment takes bounded memory however long it is.

use super::basic_decomp::{Cut, GroupingRound, Node};
use super::leaf::literal_hash;
use super::literal::{CONTEXT, literal};
use super::parameters::{MAX_LITERAL_LEN, Parameters};
use crate::sketch::two_sided::grammar::ParseRoot;
use crate::sketch::two_sided::randomness::Randomness;

pub struct MainDecomp<'a> {
    randomness: &'a Randomness,
    top: u8,
    /// k, which is the longest period of which k edits can insert a whole copy.
    reach: u64,
    /// `CONTEXT` bytes that are already in literals, followed by the bytes that are not yet.
    buffer: Vec<u8>,
    last_cut: Cut,
    rounds: Vec<GroupingRound>,
    literal_sum: u64,
}

impl<'a> MainDecomp<'a> {
    pub fn new(parameters: &Parameters, randomness: &'a Randomness) -> Self {
        Self {
            randomness,
            top: parameters.levels[0].height,
            reach: parameters.k.into(),
            buffer: vec![0; CONTEXT],
            last_cut: Cut::default(),
            rounds: Vec::new(),
            literal_sum: 0,
        }
    }

    /// Consumes the next bytes, and calls `visit` with each node that they complete.
    ///
    /// Nodes up to the top level's height come with all the nodes below them.
    pub fn feed(&mut self, bytes: &[u8], visit: &mut impl FnMut(&Node)) {
        self.buffer.extend_from_slice(bytes);
        let end = self.buffer.len();
        let done = self.literals(end.saturating_sub(MAX_LITERAL_LEN + CONTEXT), end, visit);
        self.buffer.drain(..done - CONTEXT);
    }

    /// Ends the string, and groups the waiting nodes until one symbol is left.
    pub fn finish(mut self, visit: &mut impl FnMut(&Node)) -> ParseRoot {
        let end = self.buffer.len();
        self.buffer.resize(end + CONTEXT, 0);
        self.literals(end, end, visit);
        let mut height = 0;
        while height < self.rounds.len() {
            let is_last = height + 1 == self.rounds.len() && height >= self.top.into();
            if is_last && let Some(root) = self.rounds[height].single() {
                return ParseRoot { symbol: root.run.symbol, literal_sum: self.literal_sum };
            }
            while let Some(group) = self.rounds[height].basic_decomp(true, self.randomness) {
                self.climb(group, visit);
            }
            height += 1;
        }
        ParseRoot::default()
    }

    /// Cuts the literals that start before `limit`, and returns where the last one ends.
    fn literals(&mut self, limit: usize, end: usize, visit: &mut impl FnMut(&Node)) -> usize {
        let mut start = CONTEXT;
        while start < limit {
            let node = literal(&self.buffer, start, end, self.last_cut, self.randomness);
            start += node.run.symbol.len as usize;
            self.last_cut = node.right;
            self.literal_sum = self.literal_sum.wrapping_add(literal_hash(node.fingerprint));
            self.climb(node, visit);
        }
        start
    }

    fn climb(&mut self, mut node: Node, visit: &mut impl FnMut(&Node)) {
        loop {
            visit(&node);
            let height = node.run.symbol.height;
            if height >= self.top {
                node.members = Vec::new();
            }
            if usize::from(height) == self.rounds.len() {
                self.rounds.push(GroupingRound::default());
            }
            let round = &mut self.rounds[usize::from(height)];
            round.push(node, self.reach);
            match round.basic_decomp(false, self.randomness) {
                Some(group) => node = group,
                None => return,
            }
        }
    }
}
