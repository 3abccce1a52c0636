//! How large the bundles of an attempt are, and how much time their compression may take.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::delta::coder::{MAX_CARRIED, Mixing};
use crate::delta::compress::{ASSUMED_RATIO, CompressionBudget};
use crate::delta::mixer;
use crate::net::Link;
use crate::protocol::{Effort, Feature};

/// The first bundle has at most this many new bytes, and each later one as many as all before it. So
/// the link starts soon, and is measured before the level of the large bundles is chosen. Chosen: the
/// slowest level takes half a second for it.
const FIRST_CAPACITY: u64 = 1 << 20;
/// A link that the first bundle has not filled is taken to carry at least this many bytes a second.
/// Chosen: the slowest level would then keep it waiting.
const UNFILLED_RATE: u64 = 1 << 20;
/// The most that good compression so far counts for. Chosen: later files may compress worse.
const MAX_GAIN: f64 = 3.0;
/// A bundle's time shows the link's rate if it has this many bytes, and the second number with those
/// before it. Chosen: three packets, and more than the 4 kB that a traffic shaper lets through at once.
const MIN_TIMED_BYTES: u64 = 2800;
const MIN_BURST_BYTES: u64 = 5400;
/// A bundle that is to be timed aims for this many more. Chosen to allow for a change in compression.
const TIMED_MARGIN: u64 = 500;
/// The new bytes of the small bundle before it, which shows how well they compress. Chosen.
const SAMPLE_CAPACITY: u64 = 8 << 10;
/// With fewer new bytes in all than the first of these, too few would be left to gain from a timing.
/// With more than the second, the ordinary bundles measure the link. Both are chosen.
const TIMED_TOTALS: std::ops::Range<u64> = 64 << 10..2 * FIRST_CAPACITY;
/// On a faster link, in bytes a second, the mixer takes longer than the bytes that it saves.
const MAX_MIXING_RATE: u64 = 512 << 10;
/// The mixer's time that is not noticed on a slow link, and the same in round trips on a distant one.
/// Both are chosen.
const SPARE_TIME: Duration = Duration::from_millis(400);
const SPARE_ROUND_TRIPS: u32 = 4;
/// Up to this rate, in bytes a second, a link counts as slow whatever its round trip. Chosen.
const MAX_SLOW_RATE: u64 = 256 << 10;
/// The most time for mixing one bundle while the link's rate is a guess, and otherwise. Chosen: the
/// first limits the harm of a wrong guess, and the second stays below the peer's patience.
const MAX_GUESSED_MIXING: Duration = Duration::from_secs(1);
const MAX_MIXING: Duration = Duration::from_secs(30);
/// The new bytes in a bundle with `--effort max`. Chosen: a small processor mixes them in a minute.
const UNLIMITED_CAPACITY: u64 = 4 << 20;
/// Of the context of the last bundle, this much is carried over beside its literals. Tuned: it lets
/// the mixer go on where a file was cut.
const CARRIED_CONTEXT: usize = 64 << 10;
/// Above this rate, in bytes a second, aligning and correcting a rebuilt file takes longer than sending
/// what that saves. Measured: it runs at 4 MB/s, and saves about a fifth of the size.
const MAX_ALIGNING_RATE: u64 = 800 << 10;
/// It is still done for files up to the first size, and for the second in one pass. Chosen: they take a
/// few seconds, and a quarter of a minute.
const MAX_QUICK_ALIGNED: u64 = 16 << 20;
const MAX_QUICK_ALIGNED_TOTAL: u64 = 64 << 20;

/// Which files of a pass are worth aligning with their old versions.
#[derive(Default)]
pub struct AlignmentBudget {
    /// The bytes that may yet be aligned. `None` for no limit.
    left: Option<AtomicU64>,
}

impl AlignmentBudget {
    pub fn new(effort: Effort, link: &Link) -> Self {
        let is_limited = effort == Effort::Auto && link.rate() > MAX_ALIGNING_RATE;
        Self { left: is_limited.then(|| MAX_QUICK_ALIGNED_TOTAL.into()) }
    }

    /// Whether to align a file of this size. If so, it counts against the rest.
    pub fn admits(&self, size: u64) -> bool {
        self.left.as_ref().is_none_or(|left| {
            size <= MAX_QUICK_ALIGNED
                && left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(size)).is_ok()
        })
    }
}

/// The bytes that the mixer codes in a second on this processor.
static MIXER_SPEED: LazyLock<u64> = LazyLock::new(|| {
    let sample = String::from_iter((0..300u32).map(|n| format!("{},", n * n % 997)));
    let time = |_| {
        let start = Instant::now();
        std::hint::black_box(mixer::compress(&[], 0, sample.as_bytes(), usize::MAX));
        start.elapsed()
    };
    // Another process may interrupt some of the runs.
    let best = (0..3).map(time).min().unwrap_or_default();
    // Real input outgrows the processor's cache, which costs two fifths of the speed.
    (0.6 * sample.len() as f64 / best.as_secs_f64()).min(1e9) as u64
});

pub struct Budget {
    effort: Effort,
    /// The new bytes that the attempt is expected to have.
    total: u64,
    /// The new bytes of the bundles so far, and of the last one.
    dispatched: u64,
    last: usize,
    /// The new bytes since the first bundle whose context came from a basis, among those that have each
    /// carried over from the one before. A wrong basis would spoil them all.
    at_risk: Option<u64>,
    /// The new bytes of the bundles that were sent, before and after compression.
    sent: (u64, u64),
    /// There is a round trip to spare for timing the first bundle.
    may_time: bool,
}

impl Budget {
    pub fn new(effort: Effort, total: u64, may_time: bool) -> Self {
        Self { effort, total, dispatched: 0, last: 0, at_risk: None, sent: (0, 0), may_time }
    }

    pub fn note_dispatched(&mut self, literals: usize, has_carried: bool, uses_bases: bool) {
        let at_risk = self.at_risk.filter(|_| has_carried).or(uses_bases.then_some(0));
        self.at_risk = at_risk.map(|bytes| bytes + literals as u64);
        (self.dispatched, self.last) = (self.dispatched + literals as u64, literals);
    }

    pub fn note_sent(&mut self, literals: u64, packed: usize) {
        self.sent = (self.sent.0 + literals, self.sent.1 + packed as u64);
    }

    /// Whether the receiver is to time the next bundle.
    pub fn times_next(&self, link: &Link) -> bool {
        self.may_time
            && self.effort == Effort::Auto
            && self.dispatched < self.total / 2
            && TIMED_TOTALS.contains(&self.total)
            && link.revision.has(Feature::Coders)
            && link.needs_timing()
    }

    /// Whether the next bundle is worth timing, if it has this many bytes once it is packed.
    pub fn is_enough_to_time(&self, packed: usize) -> bool {
        packed as u64 >= self.bytes_to_time()
    }

    fn bytes_to_time(&self) -> u64 {
        MIN_BURST_BYTES.saturating_sub(self.sent.1).max(MIN_TIMED_BYTES)
    }

    /// As few new bytes as a timing needs, since they go before the best coder is known.
    fn timed_capacity(&self) -> u64 {
        let (plain, packed) = self.sent;
        ((self.bytes_to_time() + TIMED_MARGIN) * plain / packed.max(1)).max(SAMPLE_CAPACITY)
    }

    pub fn compression(&self, link: &Link) -> CompressionBudget {
        let is_unlimited = self.effort == Effort::Max;
        let mut budget =
            CompressionBudget { link_rate: link.rate(), total: self.total, is_unlimited };
        let (plain, packed) = self.sent;
        if plain < FIRST_CAPACITY || link.is_local() {
            return budget;
        }
        if link.is_rate_a_guess() {
            budget.link_rate = budget.link_rate.max(UNFILLED_RATE);
        }
        if !budget.is_slow() {
            // Bytes that compress better than assumed leave sooner, as if the link were faster.
            let gain = plain as f64 / (ASSUMED_RATIO * packed.max(1)) as f64;
            budget.link_rate = (budget.link_rate as f64 * gain.clamp(1.0, MAX_GAIN)) as u64;
        }
        budget
    }

    pub fn mixing(&self, link: &Link) -> Mixing {
        let rate = self.compression(link).link_rate;
        match self.effort {
            _ if !link.revision.has(Feature::Coders) => Mixing::Never,
            Effort::Max => Mixing::Always,
            Effort::Auto if rate > MAX_MIXING_RATE => Mixing::Never,
            Effort::Auto => {
                let distant = SPARE_TIME.min(SPARE_ROUND_TRIPS * link.round_trip());
                let spare = if rate <= MAX_SLOW_RATE { SPARE_TIME } else { distant };
                let max = if link.is_rate_a_guess() { MAX_GUESSED_MIXING } else { MAX_MIXING };
                let [spare_millis, max_millis] = [spare, max].map(|time| time.as_millis() as u64);
                Mixing::IfSooner { speed: *MIXER_SPEED, spare_millis, max_millis }
            }
        }
    }

    /// The new bytes to put in the next bundle.
    pub fn capacity(&self, link: &Link) -> usize {
        let budget = self.compression(link);
        let limit = match () {
            () if budget.is_unlimited => UNLIMITED_CAPACITY,
            () if self.times_next(link) => self.timed_capacity(),
            () if budget.is_slow() && !link.is_rate_a_guess() => u64::MAX,
            () => self.dispatched.max(FIRST_CAPACITY),
        };
        limit.min(budget.capacity() as u64) as usize
    }

    /// How much of the last bundle the next one has as context.
    pub fn carried(&self, link: &Link) -> usize {
        match self.effort {
            _ if !link.revision.has(Feature::Coders) => 0,
            _ if self.at_risk >= Some(FIRST_CAPACITY) => 0,
            Effort::Auto if self.last as u64 > 2 * FIRST_CAPACITY => 0,
            Effort::Auto => self.last + CARRIED_CONTEXT,
            Effort::Max => MAX_CARRIED,
        }
    }
}
