//! The paper's basic-decomp: locally consistent splitting, one round at a time.
//!
//! The first round cuts bytes into literals. Each later one collapses runs of equal symbols and
//! cuts the rest into groups. Every round looks a bounded way ahead and takes the cut of lowest
//! seeded rank, so two versions that an edit has put out of step soon choose the same cut again.
//! A rank comes from the bytes around the cut and not from the symbols beside it, so an edit
//! changes the grouping only if it comes close to a cut.

use super::grammar::{LONGEST_LITERAL, RULE_BYTES, Rule, Run};
use super::karp_rabin::Fingerprint;
use super::randomness::{Randomness, word_at};
use crate::sketch::seed::mix;

/// A third of the longest. The narrower the choice, the longer two versions stay out of step.
const SHORTEST_LITERAL: usize = 12;
/// Periods up to this length are noticed in the bytes, and longer ones in later rounds.
const SHORT_PERIOD: usize = 32;
/// The bytes that [`literal`] reads before its start and after the longest literal.
pub const CONTEXT: usize = SHORT_PERIOD + 8;
/// Five runs of up to 8 KiB fill a rule.
const LARGEST_GROUP: usize = 5;

/// A place between two bytes where the string is split.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cut {
    /// A hash of the bytes around it. Nodes are named by this and not by their index.
    pub name: u64,
    /// The bytes repeat nearby, so the canonical alignment may slide an edit across the cut.
    pub loose: bool,
}

/// A run of one symbol in the parse, with the nodes below its first copy.
pub struct Node {
    pub run: Run,
    pub rule: Rule,
    /// Of one copy.
    pub fingerprint: Fingerprint,
    pub left: Cut,
    pub right: Cut,
    pub members: Vec<Node>,
}

/// The literal that follows the cut `left` at `start`, in a string that goes on at least to `end`.
pub fn literal(bytes: &[u8], start: usize, end: usize, left: Cut, randomness: &Randomness) -> Node {
    let (stop, right) = if end - start <= LONGEST_LITERAL {
        (end, Cut::default())
    } else {
        let around = bytes[start - CONTEXT..].first_chunk().expect("the caller keeps the context");
        let (len, cut) = split_bytes(around, randomness);
        (start + len, cut)
    };
    let text = &bytes[start..stop];
    let rule = Rule::literal(text);
    let run = Run { symbol: rule.symbol(text.len() as u64, &randomness.symbols), count: 1 };
    let fingerprint = randomness.karp_rabin.fingerprint(text);
    Node { run, rule, fingerprint, left, right, members: Vec::new() }
}

type Around = [u8; CONTEXT + LONGEST_LITERAL + CONTEXT];

/// The length of the literal that starts at `CONTEXT`, and the cut that ends it.
fn split_bytes(bytes: &Around, randomness: &Randomness) -> (usize, Cut) {
    let window = |at: usize| word_at(bytes, at - 4);
    // The low byte holds the place, so that the furthest cut wins a tie.
    let ranks: [u64; LONGEST_LITERAL - SHORTEST_LITERAL + 1] = std::array::from_fn(|i| {
        let at = CONTEXT + SHORTEST_LITERAL + i;
        let within_run = u64::from(bytes[at - 1] == bytes[at]);
        within_run << 63 | (randomness.splitting.rank(window(at)) >> 9) << 8 | (255 - at as u64)
    });
    let place = |rank: u64| 255 - usize::from(rank as u8);
    // Neighbouring places mostly repeat for the same reason, so that period is tried first.
    let mut period = 1;
    let mut is_loose = |at: usize| {
        let repeats = |p: &usize| window(at - p) == window(at) || window(at + p) == window(at);
        bytes[at - 1] == bytes[at]
            || repeats(&period)
            || (2..=SHORT_PERIOD).find(repeats).inspect(|&found| period = found).is_some()
    };
    let lowest = place(ranks.into_iter().fold(u64::MAX, u64::min));
    let firm = if is_loose(lowest) {
        ranks.into_iter().filter(|&rank| !is_loose(place(rank))).min().map(place)
    } else {
        Some(lowest)
    };
    let at = firm.unwrap_or(lowest);
    let name =
        randomness.cuts.words([word_at(bytes, at - 8) >> NARROW, word_at(bytes, at) << NARROW]);
    (at - CONTEXT, Cut { name, loose: firm.is_none() })
}
const NARROW: u32 = 16;

/// One round above the literals: the nodes of one height that wait to be grouped.
#[derive(Default)]
pub struct Round {
    waiting: Vec<Node>,
}

impl Round {
    /// Appends a node. Cuts of one name that lie within `reach` bytes of each other become loose.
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
        let (name, newest) = (node.left.name, self.waiting.len());
        self.waiting.push(node);
        let mut distance = 0;
        for earlier in (0..newest).rev() {
            distance += self.waiting[earlier].run.len();
            if distance <= reach && self.waiting[earlier].left.name == name {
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

    /// The next group, once it cannot change any more. `ended` says that no node will follow.
    pub fn basic_decomp(&mut self, ended: bool, randomness: &Randomness) -> Option<Node> {
        if self.waiting.is_empty() || (!ended && self.waiting.len() <= LARGEST_GROUP) {
            return None;
        }
        let height = self.waiting[0].run.symbol.height + 1;
        let members: Vec<Node> = self.waiting.drain(..self.split(height)).collect();
        let rule = Rule::group(height, members.iter().map(|member| member.run));
        let len = members.iter().map(|member| member.run.len()).sum();
        Some(Node {
            run: Run { symbol: rule.symbol(len, &randomness.symbols), count: 1 },
            rule,
            fingerprint: members.iter().fold(Fingerprint::EMPTY, |so_far, member| {
                so_far.then(member.fingerprint, member.run.count)
            }),
            left: members[0].left,
            right: members[members.len() - 1].right,
            members,
        })
    }

    /// How many nodes the next group takes: at least two, unless only one is left.
    fn split(&self, height: u8) -> usize {
        let mut used = 1;
        let fitting = self.waiting.iter().take(LARGEST_GROUP).take_while(|node| {
            used += node.run.encoded_len();
            used <= RULE_BYTES
        });
        let most = fitting.count();
        if most == self.waiting.len() {
            return most;
        }
        let rank = |&cut: &usize| {
            let Node { left, run, .. } = &self.waiting[cut];
            let namesakes = self.waiting.iter().filter(|node| node.left.name == left.name).count();
            (left.loose, namesakes > 1, mix(left.name.wrapping_add(height.into())), run.symbol.name)
        };
        (2..=most).rev().min_by_key(rank).expect("any two runs fit in a rule")
    }
}
