//! The constants for each k and class of file size. They are part of the format.
//!
//! *Load* is the number of rules that differ between two sketches, per edit. The measured values
//! come from `cargo bench --bench two_sided`, whose sections `accuracy` and `scale` show the load.

use rand_chacha::rand_core::Rng;

use super::cut::MIN_LITERAL_LEN;
use super::tables::WORDS;
use crate::sketch::two_sided::hmr::ROUTES;
use crate::sketch::two_sided::shape::Shape;
use crate::sketch::two_sided::v1;

/// Files of up to 1 MiB share one class. Their sketches are small, and finer classes would put a
/// boundary between two versions too often.
const MIN_SIZE_CLASS: u32 = 20;
/// The measured mean length of a literal. Each height multiplies it by about four.
const MEAN_LITERAL_LEN: u64 = 28;
/// The finest tick for literals. A node that moves by less has its neighbours changed, which the
/// watermarks notice. Measured: 12 already loses one pair in 20 whose marks move a little.
const FINEST_TICK: u64 = 9;
/// The longest reach for literals, which doubles with each height. Chosen: it bounds the memory at
/// about 15 MB.
const MAX_REACH: u64 = 512 << 10;
/// A ruler's reach is at most this many nodes for each byte of its tick, which is the load that a
/// shift by one byte adds. One more ruler adds about 3, so more would not pay.
const MAX_SHIFT_LOAD: u64 = 5;
/// The same for the last ruler, which spans the file.
const LAST_SHIFT_LOAD: u64 = 2;
/// The fewest rules that are remembered. Chosen: it leaves room for nodes far shorter than the mean,
/// and takes 64 kB.
const MIN_REMEMBERED: u64 = 4096;
/// The mass of a rare node that stands alone.
pub const UNIT_MASS: u64 = 4;
/// The delay for each node that may move with others. An edit makes nodes of a mass up to 7.
const DELAY_PER_MOVE: u64 = 2 * UNIT_MASS;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parameters {
    k: u32,
    /// The file has about 2 to the power of this many bytes, or fewer in the lowest class.
    size_class: u32,
}

/// The rulers for one height.
pub struct RulerPlan {
    pub rulers: Vec<RulerSpec>,
    pub max_last_tick: u64,
    /// The number of rules whose latest occurrence is remembered.
    pub remembered_rules: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct RulerSpec {
    pub tick: u64,
    pub reach: u64,
    /// The mass that must follow a node before it becomes an anchor.
    pub delay: u64,
    pub slots: usize,
    /// The most slots that one anchor takes.
    pub max_copies: u64,
}

impl Parameters {
    /// The seed places the boundaries between the size classes. So two versions within k edits are
    /// in different classes with a chance of at most k in a million, or 2k in the file's size.
    pub fn new(shape: &Shape) -> Self {
        let between_1_and_2 = (1 << 32) + u128::from(shape.seed.stream("size class", 0).next_u32());
        let scaled = (u128::from(shape.file_size) << 32) / between_1_and_2;
        Self { k: shape.k, size_class: (scaled.max(1).ilog2() + 1).max(MIN_SIZE_CLASS) }
    }

    /// The largest radius of a watermark, in stretches. Measured: k edits in one place can slide
    /// across about a tenth as many stretches.
    pub fn max_radius(&self) -> usize {
        6 + self.k as usize / 12
    }

    /// The longest period, in runs of literals, through which k edits can slide. The literals of a
    /// short period take up to three to repeat.
    pub fn max_period(&self) -> usize {
        self.k as usize / MIN_LITERAL_LEN + 3
    }

    /// The capacities of the table's root and of each height below it. Measured: seven eighths cost
    /// 2% of the load that can be recovered, and three fifths cost a tenth.
    pub fn capacities(&self) -> Vec<u32> {
        let root = self.buckets_for_load().min(self.buckets_of_version_1()) / ROUTES as u32;
        vec![root, root - root / 8]
    }

    pub fn buckets(&self) -> usize {
        ROUTES * self.capacities()[0] as usize
    }

    /// Room for the heaviest load that is known: k scattered insertions in bytes that never repeat.
    ///
    /// The numbers are fitted to measurements from 512 KiB to 1 GiB, with k from 1 to 2,048.
    fn buckets_for_load(&self) -> u32 {
        // Twice the size adds half a height to the tree. Files below 4 MiB have less load, and keep
        // the room as a margin for kinds of files that were not measured.
        let for_size = 78 + 6 * self.size_class.saturating_sub(22);
        // Above k = 52, each doubling adds 20 for wider watermarks and more rulers.
        let for_k = (5 * u64::from(self.k.max(1)).pow(4).ilog2()).saturating_sub(114);
        // The total's standard deviation is about 16 √k, and has a long tail for the smallest k.
        let margin = (45 * 45 * self.k).isqrt() + 20;
        // Peeling recovers 0.772 rules for each bucket, less the 2% that routing costs.
        ((for_size + for_k) * self.k + margin) * 1000 / 755
    }

    /// The buckets that fit in a version 1 sketch of the smallest file in this class. The limit is
    /// reached only by files of more than 512 MiB, for a few k, and up to a terabyte it takes away at
    /// most a tenth of the room.
    fn buckets_of_version_1(&self) -> u32 {
        let v1 = v1::parameters::Parameters::new(self.k, (1 << (self.size_class - 1)) + 1);
        (v1.repetitions * v1.buckets() * v1::WORDS.bits / WORDS.bits) as u32
    }

    pub fn rulers(&self, height: u8) -> RulerPlan {
        // No file has nodes of a greater mean length.
        let height = u32::from(height).min(28);
        let node_len = MEAN_LITERAL_LEN << (2 * height);
        let nodes = (1 << self.size_class) / node_len;
        let (mut rulers, mut tick) = (Vec::new(), FINEST_TICK + 2 * u64::from(height));
        if nodes <= MAX_SHIFT_LOAD * tick {
            return RulerPlan { rulers, max_last_tick: tick, remembered_rules: 0 };
        }
        // k edits move at most k/2 nodes. And if more than d nodes move by the same d bytes, then
        // shifting them is cheaper, and they have not moved in the canonical alignment. So short
        // rulers need less delay, which matters because a delay adds load in proportion to
        // delay ÷ tick.
        let max_moves = u64::from(self.k).div_ceil(2);
        while 4 * tick < max_moves {
            rulers.push(RulerSpec::new(tick, 4 * tick, 4 * tick, node_len));
            tick *= 4;
        }
        let max_last_tick = (nodes / LAST_SHIFT_LOAD).max(tick);
        let span = max_last_tick.min(MAX_REACH << height).div_ceil(tick);
        let (count, ratio) = (1..)
            .map(|count| (count, root(span, count)))
            .find(|&(_, ratio)| ratio <= MAX_SHIFT_LOAD * node_len)
            .expect("the roots tend to 2");
        for _ in 0..count {
            rulers.push(RulerSpec::new(tick, tick * ratio, max_moves, node_len));
            tick *= ratio;
        }
        // A rule counts for up to four reaches, and `tick` is now the longest reach. With twice the
        // room that those need, a rule is seldom forgotten before its time.
        let remembered_rules = (2 * (4 * tick / node_len).min(nodes)).max(MIN_REMEMBERED) as usize;
        RulerPlan { rulers, max_last_tick, remembered_rules }
    }
}

impl RulerSpec {
    /// `moves` is the number of nodes that may move together.
    fn new(tick: u64, reach: u64, moves: u64, node_len: u64) -> Self {
        // Measured: with one slot for every four nodes in a reach, an anchor is near and yet serves
        // few nodes. A new node delays all that are queued before it, so a long queue needs more.
        let for_reach = reach / node_len / 4 + 1;
        let slots = for_reach.max(moves).max(16);
        let delay = moves * DELAY_PER_MOVE;
        Self { tick, reach, delay, slots: slots as usize, max_copies: slots / for_reach }
    }
}

/// The least number whose `degree`-th power reaches `number`.
fn root(number: u64, degree: u32) -> u64 {
    let (mut low, mut high) = (1, number);
    while low < high {
        let middle = low.midpoint(high);
        if middle.saturating_pow(degree) < number { low = middle + 1 } else { high = middle }
    }
    low
}
