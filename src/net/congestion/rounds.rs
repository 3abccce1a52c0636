//! What acknowledgements show of a path, summed over round trips.

use std::time::{Duration, Instant};

/// The datagram size that every QUIC path supports (RFC 9000, section 14).
pub const PACKET: f64 = 1200.0;
/// The peer acknowledges once it has more than this many packets, or after `MAX_ACK_DELAY`. Both
/// are chosen: they trade bytes spent on acknowledgements against prompt feedback.
pub const ACK_THRESHOLD: u32 = 7;
pub const MAX_ACK_DELAY: Duration = Duration::from_millis(200);
/// quinn asks the peer for a delay of one round trip, but for no less than this.
const MIN_ACK_DELAY: Duration = Duration::from_millis(25);
/// Round trips whose rates are kept. Chosen: trades a steady estimate against noticing a slowdown.
const ROUNDS_REMEMBERED: usize = 8;
/// A round lasts at least this long. Chosen: a shorter one would mostly measure the scheduler.
const MIN_ROUND: Duration = Duration::from_millis(5);

/// The longest that the peer holds an acknowledgement back on a path with this round trip.
pub fn ack_delay(rtt: Duration) -> Duration {
    rtt.clamp(MIN_ACK_DELAY, MAX_ACK_DELAY)
}

/// One acknowledgement.
#[derive(Clone, Copy, Debug)]
pub struct Ack {
    pub arrived: Instant,
    /// When the last of its packets was sent.
    pub sent: Instant,
    pub bytes: u64,
}

impl Ack {
    pub fn rtt(self) -> Duration {
        self.arrived - self.sent
    }

    /// How long the peer may have held it back, on a path with the round trip `base`.
    pub fn possible_hold(self, base: Duration) -> Duration {
        let was_prompt = self.bytes as f64 > f64::from(ACK_THRESHOLD) * PACKET;
        if was_prompt { Duration::ZERO } else { ack_delay(base) }
    }
}

/// One round trip: from an acknowledgement to that of a packet which was sent after it.
#[derive(Clone, Copy, Debug)]
pub struct Round {
    /// The bytes acknowledged, and those a second.
    pub bytes: u64,
    pub rate: f64,
    pub duration: Duration,
    /// The share of bytes that was lost.
    pub loss: f64,
    pub min_rtt: Duration,
    /// The longest round trip that the peer did not lengthen by holding its answer back.
    pub max_rtt: Duration,
    /// The most by which a round trip was shorter than the one before. A queue drains slowly, so
    /// this shows the delays that are not a queue.
    pub jitter: Duration,
}

#[derive(Clone, Copy)]
struct OpenRound {
    opened_by: Ack,
    acked: u64,
    lost: u64,
    min_rtt: Duration,
    max_rtt: Duration,
    jitter: Duration,
}

#[derive(Clone, Default)]
pub struct Rounds {
    open: Option<OpenRound>,
    /// The least that the last round trip took on the path.
    last_rtt: Duration,
    /// When the sender last held back.
    held_back_at: Option<Instant>,
    /// The latest comes first.
    recent: [Option<Round>; ROUNDS_REMEMBERED],
}

impl Rounds {
    /// Returns the round that this acknowledgement ends, if that round shows the path's rate.
    pub fn on_ack(&mut self, ack: Ack, possible_hold: Duration) -> Option<Round> {
        let rtt_before =
            std::mem::replace(&mut self.last_rtt, ack.rtt().saturating_sub(possible_hold));
        let (max_rtt, jitter) = Default::default();
        let next = OpenRound {
            opened_by: ack,
            acked: 0,
            lost: 0,
            min_rtt: Duration::MAX,
            max_rtt,
            jitter,
        };
        let Some(open) = &mut self.open else {
            self.open = Some(next);
            return None;
        };
        (open.acked, open.min_rtt) = (open.acked + ack.bytes, open.min_rtt.min(ack.rtt()));
        open.max_rtt = open.max_rtt.max(self.last_rtt);
        open.jitter = open.jitter.max(rtt_before.saturating_sub(ack.rtt()));
        if ack.sent < open.opened_by.arrived || ack.arrived - open.opened_by.arrived < MIN_ROUND {
            return None;
        }
        let OpenRound { opened_by, acked, lost, min_rtt, max_rtt, jitter } =
            std::mem::replace(open, next);
        // Acknowledgements may arrive in a bunch, but the path was no faster than we sent.
        let duration = (ack.arrived - opened_by.arrived).max(ack.sent - opened_by.sent);
        let rate = acked as f64 / duration.as_secs_f64();
        let round = Round {
            bytes: acked,
            rate,
            duration,
            loss: lost as f64 / (acked + lost) as f64,
            min_rtt,
            max_rtt,
            jitter,
        };
        let shows_path = self.held_back_at <= Some(opened_by.sent);
        if shows_path || rate > self.rate() {
            self.recent.rotate_right(1);
            self.recent[0] = Some(round);
        }
        shows_path.then_some(round)
    }

    pub fn on_loss(&mut self, bytes: u64) {
        if let Some(open) = &mut self.open {
            open.lost += bytes;
        }
    }

    /// Notes that the sender, and not the path, has set the pace until `now`. The rounds that this
    /// affects can only raise the rate.
    pub fn hold_back(&mut self, now: Instant) {
        self.held_back_at = Some(now);
    }

    pub fn latest(&self) -> Option<Round> {
        self.recent[0]
    }

    /// The best recent rate, in bytes a second.
    pub fn rate(&self) -> f64 {
        self.recent.iter().flatten().map(|round| round.rate).fold(0.0, f64::max)
    }

    /// The longest recent round trip.
    pub fn max_rtt(&self) -> Duration {
        let closed = self.recent.iter().flatten().map(|round| round.max_rtt);
        closed.chain(self.open.map(|open| open.max_rtt)).max().unwrap_or_default()
    }

    /// The largest recent [`Round::jitter`].
    pub fn jitter(&self) -> Duration {
        let closed = self.recent.iter().flatten().map(|round| round.jitter);
        closed.chain(self.open.map(|open| open.jitter)).max().unwrap_or_default()
    }

    /// The share of bytes that even the best recent round has lost.
    pub fn background_loss(&self) -> f64 {
        self.recent.iter().flatten().map(|round| round.loss).reduce(f64::min).unwrap_or(0.0)
    }
}
