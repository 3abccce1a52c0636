//! How fast to send, and how many bytes may be in flight.
//!
//! Loss alone is a poor guide. Filling a slow link's queue until it overflows wastes bytes, and
//! backing off for a radio's random loss leaves the link idle. So, as in BBR, the guides are the
//! measured rate and the [`Baseline`], which is the round trip without our own queue.
//!
//! - **Alone on the path**, we send at the measured rate. We slow down to empty a queue, and now
//!   and then try a higher rate. Random loss does not matter.
//! - **Beside others** who keep a queue, or once a queue overflows, that would starve either us or
//!   them. There the window follows [`Cubic`], as TCP's does, up to half of the path.

use std::time::{Duration, Instant};

use super::baseline::{Baseline, Excess, SLACK, short_queue};
use super::cubic::{BACK_OFF, Cubic};
use super::losses::{LOSS_MEMORY, Losses};
use super::probes::{Advice, Probes};
use super::rounds::{ACK_THRESHOLD, Ack, MAX_ACK_DELAY, PACKET, Round, Rounds, ack_delay};

/// Ten packets (RFC 9002, section 7.2).
pub const INITIAL_WINDOW: f64 = 10.0 * PACKET;
/// Chosen: even a short queue holds this many packets.
const MIN_WINDOW: f64 = 4.0 * PACKET;
/// Startup sends a window in this fraction of the round trip, so that the rate can double.
const STARTUP_GAIN: f64 = 2.0;
/// A probe raises the rate by this factor for one round, and startup goes on while each round gains
/// as much. It is BBR's value for both.
const GAIN: f64 = 1.25;
/// Alone, a queue is emptied at this share of the measured rate. It is BBRv3's value.
const DRAIN_GAIN: f64 = 0.9;
/// The rate makes up for this share of the background loss. Chosen: below 1, so that loss which
/// we cause ourselves dies away.
const LOSS_MADE_UP: f64 = 0.75;
/// Beside others, the window closes in on our share at the pace that would reach it in this time.
/// Chosen: CUBIC alone takes a minute to catch up with a flow that fills a long queue.
const CATCH_UP_TIME: Duration = Duration::from_secs(3);
/// The same for this long after a loss. A tuned value: where a short queue overflows often, catching up
/// at full pace takes more than half of the path from CUBIC.
const CATCH_UP_TIME_AFTER_LOSS: Duration = Duration::from_secs(8);
/// With twice the round trip that others cause, half of the path would be ours. A tuned value: it is
/// more, since TCP keeps lengthening a long queue between two of our measurements.
const FAIR_RTT_FACTOR: f64 = 2.3;
/// Chosen: a queue shorter than this, plus an eighth of the round trip, may only be late timers.
const TIMER_NOISE: Duration = Duration::from_millis(3);
/// A packet leaves at least once in this time or in a round trip, whichever is longer. Chosen: a
/// rate that was measured across an outage must not stall the connection.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// What is known of the bytes a second that a path carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PathRate {
    /// The path has not been filled yet.
    AtLeast(u64),
    Measured(u64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    /// The window doubles each round trip.
    Startup,
    /// The window is held until the packets sent by then are acknowledged, since the last round of
    /// startup understates the rate.
    Settling(Instant),
    Steady,
    /// Nothing is sent until our own queue is gone.
    Draining,
    /// Waiting for the acknowledgement of a packet that was sent after draining ended.
    Measuring(Instant),
}

#[derive(Clone)]
pub struct Model {
    phase: Phase,
    /// After startup, this leaves out what has arrived and is not yet acknowledged.
    window: f64,
    /// Alone on the path, the sending rate over the measured one.
    gain: f64,
    /// Set while we compete with others.
    cubic: Option<Cubic>,
    baseline: Baseline,
    rounds: Rounds,
    probes: Probes,
    losses: Losses,
    was_idle: bool,
}

impl Model {
    /// A model begins with the first round trip of its path.
    pub fn new(first: Ack) -> Self {
        Self::starting(INITIAL_WINDOW, Baseline::new(first.arrived, first.rtt()))
    }

    fn starting(window: f64, baseline: Baseline) -> Self {
        let (cubic, rounds, probes, losses, was_idle) = Default::default();
        let (phase, gain) = (Phase::Startup, 1.0);
        Self { phase, window, gain, cubic, baseline, rounds, probes, losses, was_idle }
    }

    pub fn window(&self) -> u64 {
        let held = self.rounds.rate() * ack_delay(self.base_rtt()).as_secs_f64();
        let unacknowledged = held.min(f64::from(ACK_THRESHOLD + 1) * PACKET);
        (match self.phase {
            Phase::Draining => MIN_WINDOW,
            Phase::Startup | Phase::Settling(_) => self.window,
            _ => self.window + unacknowledged + MIN_WINDOW / 2.0,
        }) as u64
    }

    /// Bytes a second.
    pub fn sending_rate(&self) -> f64 {
        let window_in = |rtt: Duration| self.window / rtt.as_secs_f64();
        let rate = match (self.phase, self.cubic.and(self.rounds.latest())) {
            (Phase::Startup, _) => STARTUP_GAIN * window_in(self.base_rtt()),
            (Phase::Settling(_), _) => window_in(self.base_rtt()),
            (_, Some(round)) => window_in(round.min_rtt),
            (_, None) => {
                self.gain * self.rounds.rate()
                    / (1.0 - LOSS_MADE_UP * self.rounds.background_loss())
            }
        };
        rate.max(PACKET / self.base_rtt().max(LONGEST_PAUSE).as_secs_f64())
    }

    pub fn path_rate(&self) -> PathRate {
        let measured = self.rounds.rate();
        match self.phase {
            // The rate has doubled twice since the round that was last measured.
            Phase::Startup if self.window >= 4.0 * INITIAL_WINDOW => {
                PathRate::AtLeast((4.0 * measured) as u64)
            }
            Phase::Startup => PathRate::AtLeast(0),
            _ => PathRate::Measured(measured as u64),
        }
    }

    pub fn base_rtt(&self) -> Duration {
        self.baseline.rtt
    }

    /// `in_flight` is what remains unacknowledged. `app_limited` says that quinn ran out of data.
    pub fn on_ack(&mut self, ack: Ack, in_flight: u64, app_limited: bool) {
        let now = ack.arrived;
        // The first packets after a pause meet no queue of ours, so a jump means another path.
        if self.was_idle && ack.rtt() > 2 * self.base_rtt() + MAX_ACK_DELAY {
            *self = Self::new(ack);
        }
        self.was_idle = in_flight == 0 && app_limited;
        self.baseline.on_ack(ack.rtt());
        self.losses.on_ack(ack);
        if app_limited || self.phase == Phase::Draining {
            self.rounds.hold_back(now);
        }
        let (previous, hold) = (self.rounds.latest(), ack.possible_hold(self.base_rtt()));
        match (self.phase, self.rounds.on_ack(ack, hold)) {
            // A window that is not used shows nothing, and must not grow (RFC 9002, section 7.8).
            (Phase::Startup, _) if app_limited && in_flight + ack.bytes < self.window() / 2 => {}
            (Phase::Startup, round) if self.is_full(ack, previous.zip(round)) => {
                self.phase = Phase::Settling(now);
            }
            (Phase::Startup, _) => self.window += ack.bytes as f64,
            (Phase::Settling(since), Some(round)) if ack.sent >= since => self.on_round(now, round),
            (Phase::Steady, Some(round)) => self.on_round(now, round),
            (Phase::Draining, _) if in_flight as f64 <= MIN_WINDOW => {
                self.phase = Phase::Measuring(now);
            }
            (Phase::Measuring(since), _) if ack.sent >= since => {
                self.phase = Phase::Steady;
                if self.baseline.on_measured(now, ack.rtt(), hold) {
                    // The old rates were held down by a window for the shorter round trip.
                    *self = Self::starting(self.window.max(MIN_WINDOW), self.baseline);
                }
            }
            _ => {}
        }
    }

    /// Whether startup has filled the path: packets queue, or the queue has overflowed.
    fn is_full(&self, ack: Ack, last_rounds: Option<(Round, Round)>) -> bool {
        // The rate of a round with few packets is too noisy to show that it has stopped rising.
        let has_levelled = |(before, last): (Round, Round)| {
            last.bytes as f64 > LOSS_MEMORY
                && last.rate < GAIN * before.rate
                && last.loss > before.loss
        };
        let base = self.base_rtt();
        let full =
            if self.baseline.is_shared() { self.fair_rtt() } else { base + short_queue(base) };
        ack.rtt() > full + ack.possible_hold(base) + self.rounds.jitter()
            || self.losses.are_heavy()
            || last_rounds.is_some_and(has_levelled)
    }

    fn on_round(&mut self, now: Instant, round: Round) {
        let (base, packet_time) = (self.base_rtt(), self.packet_time());
        let is_queueing =
            round.min_rtt > base + (short_queue(base) + packet_time + self.rounds.jitter()) / 2;
        self.phase = Phase::Steady;
        if self.baseline.is_shared() {
            self.cubic.get_or_insert(Cubic::new(now, self.window, self.window));
        } else if self.losses.are_random() || self.window >= self.window_for(self.fair_rtt()) {
            self.cubic = None;
        }
        match self.cubic {
            Some(cubic) => self.compete(now, round, cubic),
            None => self.follow_rate(round, is_queueing),
        }
        let excess = match is_queueing && self.cubic.is_none() {
            _ if round.min_rtt > self.fair_rtt() + SLACK + packet_time => Excess::Large,
            true => Excess::Some,
            false => Excess::None,
        };
        if self.baseline.on_round(now, excess) {
            self.phase = Phase::Draining;
        }
    }

    /// Plans the next round alone on the path.
    fn follow_rate(&mut self, round: Round, is_queueing: bool) {
        let base = self.base_rtt();
        self.window = self.window_for(base + short_queue(base) + self.rounds.jitter());
        self.gain = match self.probes.after_round(round.bytes, self.rounds.rate(), is_queueing) {
            Advice::Drain => DRAIN_GAIN,
            Advice::Hold => 1.0,
            Advice::Probe => GAIN,
            Advice::StartOver => {
                (self.phase, self.window) = (Phase::Startup, self.window() as f64);
                1.0
            }
        };
    }

    /// Plans the next round beside others.
    fn compete(&mut self, now: Instant, round: Round, cubic: Cubic) {
        let (fair, mut grown) = (self.window_for(self.fair_rtt()), cubic.grow(now, self.window));
        if self.baseline.is_shared() {
            let was_cut = cubic.follows_a_loss() && now - cubic.since < CATCH_UP_TIME_AFTER_LOSS;
            let time = if was_cut { CATCH_UP_TIME_AFTER_LOSS } else { CATCH_UP_TIME };
            let step = round.duration.div_duration_f64(time).min(0.5);
            grown = grown.max(self.window + step * (fair - self.window));
        }
        self.window = grown.min(fair.max(self.window));
    }

    /// `sent` is when the last of the lost packets left. A router's ECN mark loses no bytes.
    pub fn on_loss(&mut self, now: Instant, sent: Instant, bytes: u64) {
        let base = self.base_rtt();
        let queue = self.losses.rtt_after(sent).saturating_sub(base);
        let was_full = bytes == 0 || self.is_queue_full(queue);
        self.rounds.on_loss(bytes);
        self.losses.on_loss(bytes, was_full);
        let is_congestion = bytes == 0 || (was_full && !self.losses.are_random());
        if matches!(self.phase, Phase::Startup | Phase::Settling(_)) {
            self.window -= bytes as f64;
            let is_clear = bytes == 0 || queue > short_queue(base) / 2;
            if is_congestion && is_clear && self.phase == Phase::Startup {
                // The window has doubled since the packet was sent.
                (self.phase, self.window) = (Phase::Settling(now), self.window / 2.0);
            }
            self.window = self.window.max(MIN_WINDOW);
        } else if is_congestion && self.cubic.is_none_or(|cubic| cubic.since < sent) {
            // One overflow loses many packets, and counts once (RFC 9002, section 7.3.2). Alone, the
            // rate sets the pace, and not all of the window is in use.
            let in_use = self.cubic.map_or(self.window_for(base + queue), |_| self.window);
            let before = self.window.min(in_use);
            // Loss that remains when we add nothing to the queue is not ours to cure.
            let unqueued = self.rounds.rate() * base.as_secs_f64();
            self.window = unqueued.min(before).max(BACK_OFF * before).max(MIN_WINDOW / 2.0);
            let plateau = self.cubic.map_or(before, |cubic| cubic.next_plateau(before));
            self.cubic = Some(Cubic::new(now, plateau, self.window));
        }
    }

    /// Whether `queue` is over half of the longest that we have lately seen, and is no mere noise.
    fn is_queue_full(&self, queue: Duration) -> bool {
        let base = self.base_rtt();
        // During startup the rate is too low to tell how long a packet takes.
        let packets = if self.phase == Phase::Startup { 0.0 } else { 1.5 };
        let noise = TIMER_NOISE + base / 8 + self.packet_time().mul_f64(packets);
        queue > noise.max(self.rounds.max_rtt().saturating_sub(base) / 2)
    }

    /// The round trip at which we have our share. The slack is small, since it is taken from the others'.
    fn fair_rtt(&self) -> Duration {
        self.base_rtt().mul_f64(if self.baseline.is_shared() { FAIR_RTT_FACTOR } else { 2.0 })
            + SLACK / 3
    }

    /// The time that the path takes to send a full packet. The base round trip may be that of a
    /// short one.
    fn packet_time(&self) -> Duration {
        Duration::try_from_secs_f64(PACKET / self.rounds.rate()).unwrap_or_default()
    }

    /// The window that keeps up the measured rate when a round trip takes `rtt`.
    fn window_for(&self, rtt: Duration) -> f64 {
        let rate = self.rounds.rate() / (1.0 - self.rounds.background_loss());
        (rate * rtt.as_secs_f64()).max(MIN_WINDOW / 2.0)
    }

    /// Nothing got through for several round trips, so what was measured no longer holds.
    pub fn on_outage(&mut self, now: Instant, last_lost: Instant) {
        let rtt = self.losses.rtt_after(last_lost).max(self.base_rtt());
        *self = Self::starting(MIN_WINDOW, Baseline::new(now, rtt));
    }
}
