//! How fast to write, and how fast the link seems to be.

use std::time::{Duration, Instant};

/// With IP, UDP and QUIC headers and the acknowledgements, so much crosses the wire for 100 bytes.
const WIRE_PERCENT: u64 = 106;
/// After a pause, this much of the unused allowance may be made up for.
const BURST: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Pace {
    /// Bytes a second on the wire.
    pub limit: Option<u64>,
    /// When all that was written so far is paid for.
    paid_until: Option<Instant>,
    written: u64,
    blocked: Duration,
}

impl Pace {
    /// How much to write at once.
    pub fn slice(&self) -> usize {
        self.limit.map_or(256 << 10, |limit| (limit / 20).clamp(1100, 256 << 10) as usize)
    }

    /// How long to wait before writing `len` bytes.
    pub fn delay(&mut self, len: usize) -> Duration {
        let (Some(limit), now) = (self.limit, Instant::now()) else { return Duration::ZERO };
        let earliest = now.checked_sub(BURST).unwrap_or(now);
        let start = self.paid_until.map_or(now, |until| until.max(earliest));
        let micros = len as u64 * WIRE_PERCENT * 10_000 / limit.max(1);
        self.paid_until = Some(start + Duration::from_micros(micros));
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
