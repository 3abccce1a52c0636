//! Rulers: weights that change when a node moves, and seldom when an edit only shifts it.
//!
//! Rules are named by their contents. If two nearly equal passages trade places, both files have
//! the same rules, and only their places tell the files apart. The paper names a node by its index
//! among its siblings. Here a node is labelled by its distances to a few earlier nodes, its
//! *anchors*, one for each ruler.
//!
//! A ruler measures in *ticks*, and its anchors lie at least one *reach* back. A node is *rare* if
//! its rule has not occurred within the last three or four reaches, and only rare nodes become
//! anchors. Suppose that a rare node moves by at least a tick and at most a reach. No anchor's rule
//! occurs twice so closely, so the node gets another anchor or another distance, unless its anchor
//! has moved with it. A node that is not rare measures from its rule's previous occurrence, and the
//! labels of a rule are chained, so that their order counts. Each ruler's reach is the next one's
//! tick. The last ruler has no anchors, and measures from the start of the file.
//!
//! An edit changes few labels. An anchor serves only the few nodes that hash to its slot, and a
//! shift by one byte changes a distance for one node in as many as a tick has bytes.

use std::collections::VecDeque;

use super::basic_decomp::Node;
use super::occurrences::{Latest, Occurrences};
use super::parameters::{RulerPlan, RulerSpec, UNIT_MASS};
use crate::sketch::seed::mix;
use crate::sketch::two_sided::field;
use crate::sketch::two_sided::randomness::Randomness;

/// The last ruler counts as if this many new nodes came before the file. Measured: fewer only add
/// load, since the other rulers notice moves that are so short.
const NEW_NODES_BEFORE: u64 = 256;

/// What the rulers say of one node.
pub struct Place {
    /// What the node adds to its rule's weight. The weights of a rule's occurrences add up to the
    /// last value of its chain.
    pub weight: u64,
    /// Its mass, if it is rare even for the longest ruler, and otherwise 0.
    pub mass: u64,
}

/// The rulers for the nodes of one height.
pub struct Rulers {
    /// From the shortest to the longest.
    rulers: Vec<Ruler>,
    max_last_tick: Tick,
    occurrences: Occurrences,
    /// Where the next node starts.
    position: u64,
    /// The number of nodes so far that were rare for every ruler.
    new_nodes: u64,
    new_streak: Streak,
}

#[derive(Clone, Copy, Default)]
struct Anchor {
    hash: u64,
    position: u64,
}

struct Ruler {
    spec: RulerSpec,
    tick: Tick,
    /// Gives each rule its own slot, rounding and rarity bound on this ruler. It is odd.
    multiplier: u64,
    /// The rare nodes that are not yet far enough back to be anchors, each with its mass.
    queue: VecDeque<(Anchor, u64)>,
    queued_mass: u64,
    rare_streak: Streak,
    slots: Vec<Anchor>,
}

/// The number of rare nodes in a row.
#[derive(Default)]
struct Streak(u64);

impl Streak {
    /// Counts the next node, and returns its *mass*: a measure of how many edits it takes to make
    /// the node. One edit makes up to four rare nodes in a row, so the first counts most.
    #[inline]
    fn next_mass(&mut self, is_rare: bool) -> u64 {
        self.0 = if is_rare { self.0 + 1 } else { 0 };
        match self.0 {
            0 => 0,
            2..=4 => 1,
            _ => UNIT_MASS,
        }
    }
}

impl Rulers {
    pub fn new(plan: &RulerPlan, randomness: &Randomness) -> Self {
        let ruler = |&spec: &RulerSpec| Ruler {
            spec,
            tick: Tick::new(spec.tick),
            multiplier: randomness.cuts.words([spec.tick, spec.reach]) | 1,
            queue: VecDeque::new(),
            queued_mass: 0,
            rare_streak: Streak::default(),
            slots: vec![Anchor::default(); spec.slots],
        };
        Self {
            rulers: plan.rulers.iter().map(ruler).collect(),
            max_last_tick: Tick::new(plan.max_last_tick),
            occurrences: Occurrences::new(plan.remembered_rules),
            position: 1,
            new_nodes: NEW_NODES_BEFORE,
            new_streak: Streak::default(),
        }
    }

    /// Prepares for these nodes. It only saves time.
    pub fn prefetch(&self, nodes: &[Node]) {
        self.occurrences.prefetch(nodes.iter().map(|node| node.hash));
    }

    /// Labels the next node, and combines the label with the node's watermark.
    #[inline]
    pub fn measure(&mut self, node: &Node) -> Place {
        let here = Anchor { hash: node.hash, position: self.position };
        self.position += node.run.len();
        let entry = self.occurrences.entry(here.hash);
        let (mut previous, mut last_tick) = (*entry, self.max_last_tick);
        let is_new = self.rulers.last().is_none_or(|last| last.is_rare(here, previous.position));
        if is_new {
            self.new_nodes += 1;
            previous = Latest::default();
            last_tick = Tick(last_tick.0.max(tick_after(self.new_nodes, here.hash).0));
        }

        // The tick is part of the label, or two places could have the same count of different ticks.
        let mut label = last_tick.count(here.position - previous.position, here.hash) ^ last_tick.0;
        for ruler in &mut self.rulers {
            let anchor = ruler.anchor(here, previous.position, node.mass);
            let draw = here.hash.wrapping_mul(ruler.multiplier) >> 8;
            let distance = ruler.tick.count(here.position - anchor.position, draw);
            label = label.wrapping_mul(ruler.multiplier).wrapping_add(anchor.hash ^ distance);
        }
        // It is odd, so that a rule's weight is never zero.
        let chain = mix(mix(u64::from(previous.chain) ^ label) ^ node.watermark) as u32 | 1;
        (entry.position, entry.chain) = (self.position - node.run.symbol.len, chain);
        let weight = field::sub(chain.into(), previous.chain.into());
        Place { weight, mass: self.new_streak.next_mass(is_new) }
    }
}

impl Ruler {
    /// The bound is drawn for each rule, so that a shift moves few rules across it.
    #[inline]
    fn is_rare(&self, node: Anchor, previous: u64) -> bool {
        let draw = node.hash.wrapping_mul(self.multiplier) >> 16 & 0xffff;
        let bound = 3 * self.spec.reach + ((draw * self.spec.reach) >> 16);
        previous == 0 || node.position - previous > bound
    }

    #[inline]
    fn slot(&self, hash: u64) -> usize {
        (((hash.wrapping_mul(self.multiplier) >> 32) * self.slots.len() as u64) >> 32) as usize
    }

    /// The node to measure from. `previous` is where the node's rule last occurred.
    #[inline]
    fn anchor(&mut self, node: Anchor, previous: u64, literals_mass: u64) -> Anchor {
        let own = Anchor { hash: 0, position: previous };
        let is_rare = self.is_rare(node, previous);
        let mass = self.rare_streak.next_mass(is_rare).max(literals_mass);
        if !is_rare {
            return own;
        }
        self.promote(node.position);
        self.queue.push_back((node, mass));
        self.queued_mass += mass;
        let anchor = self.slots[self.slot(node.hash)];
        if anchor.position > previous { anchor } else { own }
    }

    /// Makes anchors of the nodes that are a reach back and have enough mass after them. Without
    /// the second condition, nodes that move together, as when a table scrolls, would measure from
    /// each other.
    #[inline]
    fn promote(&mut self, position: u64) {
        while let Some(&(anchor, mass)) = self.queue.front()
            && anchor.position + self.spec.reach <= position
            && self.queued_mass - mass >= self.spec.delay
        {
            self.queue.pop_front();
            self.queued_mass -= mass;
            // A heavy node takes several slots, which keeps the anchors near.
            let mut slot = self.slot(anchor.hash);
            for _ in 0..mass.div_ceil(UNIT_MASS).min(self.spec.max_copies) {
                self.slots[slot] = anchor;
                slot = if slot + 1 == self.slots.len() { 0 } else { slot + 1 };
            }
        }
    }
}

/// The last ruler's tick for a node that follows `new_nodes` others: a power of four near a quarter
/// of that number.
///
/// Where new nodes are few, an anchor has often moved along. But few nodes can afford a fine tick.
/// Each rule has its own bounds between the powers, so that a new node moves few others across one.
#[inline]
fn tick_after(new_nodes: u64, hash: u64) -> Tick {
    let between_1_and_4 = (1 << 16) + 3 * (hash >> 32 & 0xffff);
    Tick(1 << (64 - ((new_nodes.saturating_mul(between_1_and_4) >> 17).ilog2() & !1)))
}

/// The length of a tick, as its inverse with 64 fractional bits. That saves a division.
#[derive(Clone, Copy)]
struct Tick(u64);

impl Tick {
    fn new(bytes: u64) -> Self {
        Self(u64::MAX / bytes + 1)
    }

    /// A distance in ticks, rounded at an offset that is drawn from the low half of `draw`.
    #[inline]
    fn count(self, distance: u64, draw: u64) -> u64 {
        ((u128::from(distance) * u128::from(self.0) + u128::from(draw << 32)) >> 64) as u64
    }
}
