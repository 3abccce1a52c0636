//! How fast to write, and how fast the link seems to be.

use std::time::{Duration, Instant};

/// The bytes on the wire per 100 bytes of data, with IP, UDP and QUIC headers and acknowledgements.
const WIRE_PERCENT: u64 = 106;
/// After a pause, the writer may catch up by this much time or by `BURST_BYTES`, whichever is more.
/// Both are chosen: they trade absorbing scheduling delays against filling the link's queue.
const BURST_TIME: Duration = Duration::from_millis(100);
const BURST_BYTES: u64 = 3 * PACKET;
/// The stream bytes in a 1,200-byte QUIC packet, leaving room for headers and an acknowledgement.
const PACKET: u64 = 1150;
/// A link is *thin* if it carries fewer bytes a second than this and its round trip is above
/// `THIN_ROUND_TRIP`. quinn sends ten packets at once and then pauses, which alternately overflows
/// and idles such a link, so there we space the packets ourselves. Both limits are chosen.
const THIN_RATE: u64 = 256 << 10;
const THIN_ROUND_TRIP: Duration = Duration::from_millis(20);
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

#[derive(Default)]
pub struct Pace {
    /// Bytes a second on the wire.
    pub limit: Option<u64>,
    /// The rate of the congestion window, on a thin link.
    smooth: Option<u64>,
    /// The time at which the allowed rate will have covered everything written so far.
    paid_until: Option<Instant>,
    written: u64,
    blocked: Duration,
}

impl Pace {
    pub fn follow_path(&mut self, window: u64, round_trip: Duration, min_rtt: Duration) {
        // A quarter more than the window, so that it can grow.
        let rate = (1.25 * window as f64 / round_trip.as_secs_f64()) as u64;
        self.smooth = (rate < THIN_RATE && min_rtt > THIN_ROUND_TRIP).then_some(rate);
    }

    fn allowed(&self) -> Option<u64> {
        self.limit.into_iter().chain(self.smooth).min().map(|rate| rate.max(1))
    }

    /// How much to write at once.
    pub fn slice(&self) -> usize {
        self.allowed().map_or(UNPACED_SLICE, |rate| {
            (rate / SLICES_PER_SECOND / PACKET).clamp(1, MAX_SLICE_PACKETS) * PACKET
        }) as usize
    }

    /// How long to wait before writing `len` bytes.
    pub fn delay(&mut self, len: usize) -> Duration {
        let (Some(rate), now) = (self.allowed(), Instant::now()) else { return Duration::ZERO };
        let time_for = |bytes: u64| Duration::from_micros(bytes * WIRE_PERCENT * 10_000 / rate);
        let earliest = now.checked_sub(BURST_TIME.max(time_for(BURST_BYTES))).unwrap_or(now);
        let start = self.paid_until.map_or(earliest, |until| until.max(earliest));
        self.paid_until = Some(start + time_for(len as u64));
        start.saturating_duration_since(now)
    }

    pub fn note(&mut self, len: usize, blocked: Duration) {
        (self.written, self.blocked) = (self.written + len as u64, self.blocked + blocked);
        // Old observations fade, so that a link that changes is followed.
        if self.blocked > FADE_AFTER {
            (self.written, self.blocked) = (self.written / 2, self.blocked / 2);
        }
    }

    /// The link's estimated bytes a second. This is measured once enough has been written or writes
    /// have blocked long enough. Until then it is a guess from the round-trip time.
    pub fn rate(&self, round_trip: Duration) -> u64 {
        let guess = match round_trip.as_millis() {
            ..3 => 50 << 20,
            3..25 => 4 << 20,
            25..120 => 512 << 10,
            _ => 32 << 10,
        };
        let measured = (self.written as f64 / self.blocked.as_secs_f64()) as u64;
        let is_reliable =
            self.blocked > 4 * round_trip + MIN_MEASURED_TIME || self.written > MIN_MEASURED_BYTES;
        (if is_reliable { measured } else { guess }).min(self.limit.unwrap_or(u64::MAX))
    }
}
