//! The paper's basic-decomp: locally consistent splitting, one round at a time.
//!
//! The first round cuts the bytes into literals (see [`super::literal`]). Each later round
//! collapses runs of equal symbols and splits the rest into groups, at the cut of lowest rank
//! within reach. A cut keeps its rank in all rounds, because the rank comes from the bytes around
//! the cut and not from the symbols beside it. So only cuts of very low rank survive many rounds,
//! and an edit seldom moves one unless it touches it.

use super::leaf::{RULE_BYTES, Rule, rule_hash};
use crate::sketch::two_sided::grammar::SymbolRun;
use crate::sketch::two_sided::grouping::group_len;
use crate::sketch::two_sided::karp_rabin::Fingerprint;
use crate::sketch::two_sided::randomness::Randomness;

/// Five runs fill a rule: a symbol of up to 8 KiB takes 7 bytes, and a rule has 37 after its first.
const MAX_GROUP_LEN: usize = 5;

/// A place between two bytes where the string is split.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cut {
    /// A hash of the 6 bytes around it. Lower ranks are chosen first.
    pub rank: u32,
    /// A hash of the 8 bytes around it. Nodes are named by this and not by their index.
    pub name: u32,
    /// A hash of the 48 bytes around it, which distinguishes a repeated word from a repeated
    /// passage.
    pub context: u32,
    /// The bytes repeat nearby, so the canonical alignment may slide an edit across the cut.
    pub loose: bool,
}

/// A run of one symbol in the parse, with the nodes below its first copy.
pub struct Node {
    pub run: SymbolRun,
    pub rule: Rule,
    /// The fingerprint of one copy of the symbol.
    pub fingerprint: Fingerprint,
    pub left: Cut,
    pub right: Cut,
    pub members: Vec<Node>,
}

/// One round above the literals: the nodes of one height that wait to be grouped.
#[derive(Default)]
pub struct GroupingRound {
    waiting: Vec<Node>,
}

impl GroupingRound {
    /// Appends a node. Two cuts with the same context that lie within `reach` bytes of each other
    /// become loose.
    pub fn push(&mut self, mut node: Node, reach: u64) {
        if let Some(last) = self.waiting.last_mut()
            && last.run.symbol == node.run.symbol
        {
            last.run.count += 1;
            last.right = node.right;
            if node.run.symbol.len <= reach {
                last.right.loose = true;
                self.loosen(self.waiting.len() - 1);
            }
            return;
        }
        node.left.loose |= self.waiting.last().is_some_and(|last| last.right.loose);
        let (context, newest) = (node.left.context, self.waiting.len());
        self.waiting.push(node);
        let mut distance = 0;
        for earlier in (0..newest).rev() {
            distance += self.waiting[earlier].run.len();
            if distance <= reach && self.waiting[earlier].left.context == context {
                self.loosen(earlier);
                self.loosen(newest);
            }
        }
    }

    fn loosen(&mut self, cut: usize) {
        self.waiting[cut].left.loose = true;
        if cut > 0 {
            self.waiting[cut - 1].right.loose = true;
        }
    }

    /// The only node, if the round holds one copy of one symbol.
    pub fn single(&self) -> Option<&Node> {
        self.waiting.first().filter(|node| self.waiting.len() == 1 && node.run.count == 1)
    }

    /// Takes the next group, once later nodes can no longer change it. `ended` says that no node
    /// will follow.
    pub fn basic_decomp(&mut self, ended: bool, randomness: &Randomness) -> Option<Node> {
        if self.waiting.is_empty() || (!ended && self.waiting.len() <= MAX_GROUP_LEN + 1) {
            return None;
        }
        let height = self.waiting[0].run.symbol.height + 1;
        let members: Vec<Node> = self.waiting.drain(..self.split()).collect();
        let rule = Rule::group(height, members.iter().map(|member| member.run));
        let len = members.iter().map(|member| member.run.len()).sum();
        Some(Node {
            run: SymbolRun { symbol: rule.symbol(rule_hash(&rule, randomness), len), count: 1 },
            rule,
            fingerprint: members.iter().fold(Fingerprint::EMPTY, |so_far, member| {
                so_far.then(member.fingerprint, member.run.count)
            }),
            left: members[0].left,
            right: members[members.len() - 1].right,
            members,
        })
    }

    /// How many nodes the next group takes.
    fn split(&self) -> usize {
        // Break ties by the fields that an edit is least likely to change. The symbol's name comes
        // last, but it is needed: without it, two versions could stay out of step for ever.
        let order = |&a: &usize, &b: &usize| {
            let first = |node: &Node| u64::from(node.left.loose) << 32 | u64::from(node.left.rank);
            let then = |node: &Node| {
                (node.left.name, node.left.context, node.right.context, node.run.symbol.name)
            };
            let (a, b) = (&self.waiting[a], &self.waiting[b]);
            first(a).cmp(&first(b)).then_with(|| then(a).cmp(&then(b)))
        };
        group_len(self.waiting.iter().map(|node| node.run), MAX_GROUP_LEN, RULE_BYTES, order)
    }
}
