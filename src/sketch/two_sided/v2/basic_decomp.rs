//! The paper's basic-decomp above the literals: locally consistent grouping, one round at a time.
//!
//! A round collapses runs of equal symbols, and ends each group before the node of lowest rank in
//! reach. A node's rank comes from its first literal, so an edit elsewhere in it moves no cut.

use super::leaf::Rule;
use crate::sketch::seed::mix;
use crate::sketch::two_sided::grammar::{Symbol, SymbolRun};
use crate::sketch::two_sided::grouping::group_len;
use crate::sketch::two_sided::randomness::Randomness;
use crate::sketch::two_sided::superposition::INDEX_BYTES;

/// Six runs fill a rule: a literal takes 6 bytes, and a rule has 41 after its first.
const MAX_GROUP_LEN: usize = 6;

/// A run of one symbol in the decomposition tree.
#[derive(Clone, Copy)]
pub struct Node {
    pub run: SymbolRun,
    /// The hash of the symbol's rule.
    pub hash: u64,
    /// The hash of its first literal.
    pub first_literal: u64,
    /// The sum of the watermarks of all its literals.
    pub watermark: u64,
    /// The sum of the masses that the rulers gave its literals.
    pub mass: u64,
}

/// One round: the nodes of one height that wait to be grouped.
pub struct GroupingRound {
    /// Makes this round's ranks independent of the other rounds'. It is odd.
    multiplier: u64,
    waiting: Vec<Node>,
}

impl GroupingRound {
    pub fn new(height: u8, randomness: &Randomness) -> Self {
        Self { multiplier: randomness.cuts.words([height.into(), 0]) | 1, waiting: Vec::new() }
    }

    #[inline]
    pub fn push(&mut self, node: Node) {
        match self.waiting.last_mut() {
            Some(last) if last.hash == node.hash => {
                last.run.count += node.run.count;
                last.watermark = last.watermark.wrapping_add(node.watermark);
                last.mass += node.mass;
            }
            _ => self.waiting.push(node),
        }
    }

    /// The only symbol, if the round holds one copy of one.
    pub fn single(&self) -> Option<Symbol> {
        match self.waiting[..] {
            [Node { run: SymbolRun { symbol, count: 1 }, .. }] => Some(symbol),
            _ => None,
        }
    }

    /// Emits each group that later nodes can no longer change. `ended` says that no node will
    /// follow.
    #[inline]
    pub fn basic_decomp(
        &mut self,
        ended: bool,
        randomness: &Randomness,
        mut emit: impl FnMut(Rule, Node),
    ) {
        // A cut depends on the run after the longest group's, and the last run may still grow.
        let look_ahead = if ended { 0 } else { MAX_GROUP_LEN + 2 };
        let mut rest = &self.waiting[..];
        while rest.len() > look_ahead {
            let members;
            (members, rest) = rest.split_at(self.split(rest));
            let height = members[0].run.symbol.height + 1;
            let rule = Rule::group(height, members.iter().map(|member| member.run));
            let hash = rule.hash(randomness);
            let len = members.iter().map(|member| member.run.len()).sum();
            let node = Node {
                run: SymbolRun { symbol: Symbol::new(height, hash, len), count: 1 },
                hash,
                first_literal: members[0].first_literal,
                watermark: members.iter().map(|member| member.watermark).fold(0, u64::wrapping_add),
                mass: members.iter().map(|member| member.mass).sum(),
            };
            emit(rule, node);
        }
        self.waiting.drain(..self.waiting.len() - rest.len());
    }

    /// How many of `nodes` the next group takes.
    #[inline]
    fn split(&self, nodes: &[Node]) -> usize {
        let first = |cut: usize| nodes[cut].first_literal.wrapping_mul(self.multiplier);
        // Ties must be broken, or two versions of a repetitive string could stay out of step for
        // ever.
        let run = |at: usize| nodes[at].hash.wrapping_add(nodes[at].run.count);
        let then = |cut: usize| mix(mix(run(cut - 1)) ^ run(cut));
        let order =
            |&a: &usize, &b: &usize| first(a).cmp(&first(b)).then_with(|| then(a).cmp(&then(b)));
        group_len(nodes.iter().map(|node| node.run), MAX_GROUP_LEN, INDEX_BYTES, order)
    }
}
