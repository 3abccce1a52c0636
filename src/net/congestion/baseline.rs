//! The round trip without our own queue, and whether others keep one.
//!
//! Any acknowledgement can lower it. To raise it, the sender pauses until its own queue is gone,
//! and measures. A queue that outlasts the pause is not ours. If two pauses in a row measure the
//! same, it is no queue either: the path has become longer.

use std::time::{Duration, Instant};

/// Chosen: an allowance for what scheduling and a radio's retries add to a round trip.
pub const SLACK: Duration = Duration::from_millis(30);
/// Beside others, we measure again after this many rounds and this long. Both are BBR's: it keeps
/// rates for ten rounds, and the round trip for ten seconds.
const REFRESH_ROUNDS: u32 = 10;
const REFRESH_TIME: Duration = Duration::from_secs(10);
/// We also measure after this many rounds in a row with more queue than we mean to cause. Chosen:
/// sending at nine tenths of the rate has by then emptied any queue that a probe has left.
const QUEUEING_ROUNDS: u32 = 5;
/// Two such rounds are enough if they have taken this long. Chosen: bounds the time for which we
/// yield to others on a path with a long queue.
const QUEUEING_TIME: Duration = Duration::from_secs(3);
/// Two measurements that differ by at most this share show the same path. Chosen: a queue of others
/// varies more.
const SAME_PATH: f64 = 0.03;

/// How a round's shortest round trip compares with what we meant to cause.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Excess {
    None,
    Some,
    /// More than twice the base.
    Large,
}

#[derive(Clone, Copy)]
pub struct Baseline {
    /// The round trip without our own queue.
    pub rtt: Duration,
    /// The round trip with no queue at all, as far as we have seen.
    empty_rtt: Duration,
    /// The last measurement, when it was made, and the rounds since.
    measured_rtt: Duration,
    measured_at: Instant,
    rounds: u32,
    /// When the last round without excess ended, and the rounds since.
    calm_at: Instant,
    rounds_with_excess: u32,
}

impl Baseline {
    pub fn new(now: Instant, rtt: Duration) -> Self {
        Self {
            rtt,
            empty_rtt: rtt,
            measured_rtt: rtt,
            measured_at: now,
            rounds: 0,
            calm_at: now,
            rounds_with_excess: 0,
        }
    }

    pub fn on_ack(&mut self, rtt: Duration) {
        (self.rtt, self.empty_rtt) = (self.rtt.min(rtt), self.empty_rtt.min(rtt));
    }

    /// Returns whether it is time to measure.
    pub fn on_round(&mut self, now: Instant, excess: Excess) -> bool {
        (self.calm_at, self.rounds_with_excess) = match excess {
            Excess::None => (now, 0),
            _ => (self.calm_at, self.rounds_with_excess + 1),
        };
        self.rounds = self.rounds.saturating_add(1);
        let is_old = self.rounds >= REFRESH_ROUNDS && now - self.measured_at >= REFRESH_TIME;
        let is_urgent = excess == Excess::Large || now - self.calm_at > QUEUEING_TIME;
        self.rounds_with_excess >= if is_urgent { 2 } else { QUEUEING_ROUNDS }
            || (self.is_shared() && is_old)
    }

    /// Takes the round trip of a packet that met no queue of ours, and whose acknowledgement the
    /// peer may have held back by `possible_hold`. Returns whether the base has more than doubled.
    pub fn on_measured(&mut self, now: Instant, rtt: Duration, possible_hold: Duration) -> bool {
        let before = *self;
        *self = Self { rtt: before.rtt, empty_rtt: before.empty_rtt, ..Self::new(now, rtt) };
        if rtt.abs_diff(before.measured_rtt) <= rtt.mul_f64(SAME_PATH) {
            self.empty_rtt = self.rtt;
            return false;
        }
        let has_doubled = rtt > 2 * before.rtt + SLACK;
        if has_doubled || rtt > before.rtt + possible_hold {
            self.rtt = rtt;
        }
        has_doubled
    }

    /// Others are queueing on the path.
    pub fn is_shared(&self) -> bool {
        self.rtt - self.empty_rtt > short_queue(self.empty_rtt) / 2
    }
}

/// A quarter of the round trip, which is what a probe adds, and the slack.
pub fn short_queue(rtt: Duration) -> Duration {
    rtt / 4 + SLACK
}
