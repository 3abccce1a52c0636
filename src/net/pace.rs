//! How fast to write, and how fast the link seems to be.

use std::time::{Duration, Instant};

/// With IP, UDP and QUIC headers and the acknowledgements, so much crosses the wire for 100 bytes.
const WIRE_PERCENT: u64 = 106;
/// After a pause, this much of the unused allowance may be made up for: whichever is more.
const BURST: (Duration, u64) = (Duration::from_millis(100), 3 * PACKET);
/// What one packet holds of a stream, with room for an acknowledgement.
const PACKET: u64 = 1150;
/// quinn sends ten packets at once and then pauses, which by turns overflows and idles a link
/// that is slower than this and has a longer round trip. There we space the packets ourselves.
const THIN: (u64, Duration) = (256 << 10, Duration::from_millis(20));

#[derive(Default)]
pub struct Pace {
    /// Bytes a second on the wire.
    pub limit: Option<u64>,
    /// The rate of the congestion window, on a thin link.
    smooth: Option<u64>,
    /// When all that was written so far is paid for.
    paid_until: Option<Instant>,
    written: u64,
    blocked: Duration,
}

impl Pace {
    pub fn follow_path(&mut self, window: u64, round_trip: Duration, shortest: Duration) {
        // A quarter more than the window, so that it can grow.
        let rate = (1.25 * window as f64 / round_trip.as_secs_f64()) as u64;
        self.smooth = (rate < THIN.0 && shortest > THIN.1).then_some(rate);
    }

    fn allowed(&self) -> Option<u64> {
        self.limit.into_iter().chain(self.smooth).min().map(|rate| rate.max(1))
    }

    /// How much to write at once.
    pub fn slice(&self) -> usize {
        self.allowed().map_or(256 << 10, |rate| (rate / 20 / PACKET).clamp(1, 200) * PACKET)
            as usize
    }

    /// How long to wait before writing `len` bytes.
    pub fn delay(&mut self, len: usize) -> Duration {
        let (Some(rate), now) = (self.allowed(), Instant::now()) else { return Duration::ZERO };
        let time_for = |bytes: u64| Duration::from_micros(bytes * WIRE_PERCENT * 10_000 / rate);
        let earliest = now.checked_sub(BURST.0.max(time_for(BURST.1))).unwrap_or(now);
        let start = self.paid_until.map_or(earliest, |until| until.max(earliest));
        self.paid_until = Some(start + time_for(len as u64));
        start.saturating_duration_since(now)
    }

    pub fn note(&mut self, len: usize, blocked: Duration) {
        (self.written, self.blocked) = (self.written + len as u64, self.blocked + blocked);
        // Old observations fade, so that a link that changes is followed.
        if self.blocked > Duration::from_secs(20) {
            (self.written, self.blocked) = (self.written / 2, self.blocked / 2);
        }
    }

    /// Bytes a second: as measured once writes have had to wait, and until then as is usual for
    /// links with this round trip.
    pub fn rate(&self, round_trip: Duration) -> u64 {
        let guess = match round_trip.as_millis() {
            ..3 => 50 << 20,
            3..25 => 4 << 20,
            25..120 => 512 << 10,
            _ => 32 << 10,
        };
        let measured = (self.written as f64 / self.blocked.as_secs_f64()) as u64;
        let telling =
            self.blocked > 4 * round_trip + Duration::from_millis(250) || self.written > 4 << 20;
        (if telling { measured } else { guess }).min(self.limit.unwrap_or(u64::MAX))
    }
}
