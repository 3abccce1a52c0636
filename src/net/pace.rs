//! How fast the user's limit lets us write, and how fast the link seems to be.

use std::time::{Duration, Instant};

use super::congestion::PathRate;

/// The bytes on the wire per 100 bytes of data, with IP, UDP and QUIC headers and acknowledgements.
const WIRE_PERCENT: u64 = 106;
/// After a pause, the writer may catch up by this much time or by `BURST_BYTES`, whichever is more.
/// Both are chosen: they trade absorbing scheduling delays against filling the link's queue.
const BURST_TIME: Duration = Duration::from_millis(100);
const BURST_BYTES: u64 = 3 * PACKET;
/// The stream bytes in a 1,200-byte QUIC packet, leaving room for headers and an acknowledgement.
const PACKET: u64 = 1150;
/// The size of one write when no rate applies. Chosen: trades fewer writes against prompt updates.
const UNPACED_SLICE: u64 = 256 << 10;
/// Paced writes a second. Chosen: trades smooth sending against timer wake-ups.
const SLICES_PER_SECOND: u64 = 20;
/// Keeps a paced write a little below `UNPACED_SLICE`.
const MAX_SLICE_PACKETS: u64 = 200;
/// Measurements are halved after this much blocked time. Chosen: trades steadiness against lag.
const FADE_AFTER: Duration = Duration::from_secs(20);
/// The measured rate is trusted after blocking this long beyond four round trips, or after
/// `MIN_MEASURED_BYTES`. Both are chosen: shorter samples mostly measure buffers.
const MIN_MEASURED_TIME: Duration = Duration::from_millis(250);
const MIN_MEASURED_BYTES: u64 = 4 << 20;
/// A shorter round trip means a local network. There the processors set the pace, so what
/// congestion control measures says nothing of the link. Chosen.
pub const LOCAL_ROUND_TRIP: Duration = Duration::from_millis(3);
/// On a shorter round trip, the guess from it may be a thousand times too high, and a wait for the
/// peer to time some bytes is not noticed. Chosen.
const MAX_TIMED_ROUND_TRIP: Duration = Duration::from_millis(25);
/// Such a timing is trusted for this long. Chosen: a busy machine can spoil one.
const TIMING_LIFE: Duration = Duration::from_secs(60);
/// A shorter timing only shows that the link is fast. Chosen as more than scheduling usually adds.
const MIN_TIMING: Duration = Duration::from_millis(30);

#[derive(Default)]
pub struct Pace {
    /// Bytes a second on the wire.
    pub limit: Option<u64>,
    /// The time at which the allowed rate will have covered everything written so far.
    paid_until: Option<Instant>,
    written: u64,
    blocked: Duration,
    /// When the peer last timed some bytes, and their rate if they were slow.
    timing: Option<(Instant, Option<u64>)>,
}

impl Pace {
    fn allowed(&self) -> Option<u64> {
        self.limit.map(|rate| rate.max(1))
    }

    /// How much to write at once.
    pub fn slice(&self) -> usize {
        self.allowed().map_or(UNPACED_SLICE, |rate| {
            (rate / SLICES_PER_SECOND / PACKET).clamp(1, MAX_SLICE_PACKETS) * PACKET
        }) as usize
    }

    /// How long to wait before the next write.
    pub fn delay(&mut self) -> Duration {
        let (Some(rate), now) = (self.allowed(), Instant::now()) else { return Duration::ZERO };
        let earliest = now.checked_sub(BURST_TIME.max(time_for(BURST_BYTES, rate))).unwrap_or(now);
        let start = self.paid_until.map_or(earliest, |until| until.max(earliest));
        self.paid_until.insert(start).saturating_duration_since(now)
    }

    /// Notes a write of `len` bytes.
    pub fn note(&mut self, len: usize, blocked: Duration) {
        if let (Some(rate), Some(until)) = (self.allowed(), &mut self.paid_until) {
            *until += time_for(len as u64, rate);
        }
        (self.written, self.blocked) = (self.written + len as u64, self.blocked + blocked);
        // Old observations fade, so that a link that changes is followed.
        if self.blocked > FADE_AFTER {
            (self.written, self.blocked) = (self.written / 2, self.blocked / 2);
        }
    }

    /// The link's estimated bytes a second. This is measured once enough has been written or writes
    /// have blocked long enough. Until then it is a guess from the round-trip time. Both are too low
    /// while a long path is being filled, so what congestion control has seen can raise them.
    pub fn rate(&self, round_trip: Duration, path: PathRate) -> u64 {
        let (PathRate::AtLeast(seen) | PathRate::Measured(seen)) = path;
        let (guess, seen) = match round_trip.as_millis() {
            _ if round_trip < LOCAL_ROUND_TRIP => (50 << 20, 0),
            ..25 => (4 << 20, seen),
            25..120 => (512 << 10, seen),
            _ => (32 << 10, seen),
        };
        let guess = self.timed().flatten().unwrap_or(guess);
        self.measured(round_trip).unwrap_or(guess).max(seen).min(self.limit.unwrap_or(u64::MAX))
    }

    /// Whether the peer should time some bytes, before anything is decided by the rate.
    pub fn needs_timing(&self, round_trip: Duration) -> bool {
        round_trip < MAX_TIMED_ROUND_TRIP
            && self.limit.is_none()
            && self.measured(round_trip).is_none()
            && self.timed().is_none()
    }

    /// Notes that `len` bytes took so long to arrive.
    pub fn note_timing(&mut self, len: usize, took: Duration) {
        let rate = (took >= MIN_TIMING).then(|| (len as f64 / took.as_secs_f64()) as u64);
        self.timing = Some((Instant::now(), rate));
    }

    fn timed(&self) -> Option<Option<u64>> {
        self.timing.filter(|timing| timing.0.elapsed() < TIMING_LIFE).map(|timing| timing.1)
    }

    pub fn is_guessing(&self, round_trip: Duration, path: PathRate) -> bool {
        matches!(path, PathRate::AtLeast(_))
            && round_trip >= LOCAL_ROUND_TRIP
            && self.limit.is_none()
            && self.measured(round_trip).is_none()
    }

    fn measured(&self, round_trip: Duration) -> Option<u64> {
        (self.blocked > 4 * round_trip + MIN_MEASURED_TIME || self.written > MIN_MEASURED_BYTES)
            .then(|| (self.written as f64 / self.blocked.as_secs_f64()) as u64)
    }
}

/// How long `bytes` of data take on the wire at `rate`.
fn time_for(bytes: u64, rate: u64) -> Duration {
    Duration::from_micros(bytes * WIRE_PERCENT * 10_000 / rate)
}
