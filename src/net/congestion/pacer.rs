//! Spaces packets evenly at the sending rate.
//!
//! quinn's own pacer derives a rate from the window, and sends ten packets at once, which
//! alternately overflows and idles a thin link. So the controller shows quinn a closed window until
//! the next packet is due. quinn has no timer for that, so whoever calls [`Pacer::tick`] wakes it.
//!
//! While packets are due, quinn is shown a window so large that its own pacer is off. It reports
//! what it has sent only after a whole batch, so we end a batch by counting its questions: it asks
//! for the window twice for each packet, once for congestion control and once for its pacer.

use std::time::{Duration, Instant};

use super::rounds::PACKET;

/// Packets leave in batches that take this long to send, or one at a time. Chosen: trades smooth
/// sending against wake-ups, whose timers count in milliseconds.
const BATCH_TIME: Duration = Duration::from_millis(2);
/// A sender that was late may catch up by this long. Chosen: trades absorbing scheduling delays
/// against filling a short queue.
const CATCH_UP_TIME: Duration = Duration::from_millis(10);
/// The bytes that may leave at once after a pause. Chosen: most messages fit, and so are not
/// delayed, and even a short queue holds them.
const BURST_AFTER_IDLE: f64 = 3.0 * PACKET;
/// How often quinn asks for the window before it sends one packet.
const QUESTIONS_PER_PACKET: u64 = 2;

#[derive(Default)]
pub struct Pacer {
    /// The latest time that we were told. Nothing is paced until the first tick.
    now: Option<Instant>,
    /// When the rate will have covered everything that was sent.
    paid_until: Option<Instant>,
    /// How often quinn has asked for the window since it last sent, and whether that was too often.
    questions: u64,
    has_ended_batch: bool,
    /// quinn has a packet that is not due yet.
    pub is_holding_back: bool,
}

impl Pacer {
    /// Tells the time. Returns when to tick again and wake quinn, if a packet may wait for that.
    pub fn tick(&mut self, now: Instant) -> Option<Instant> {
        self.now = self.now.max(Some(now));
        self.questions = 0;
        // Reading quinn's statistics asks for the window too, and so can end a batch that never began.
        if std::mem::take(&mut self.has_ended_batch) {
            return Some(now);
        }
        self.paid_until.filter(|_| self.is_holding_back).map(|until| until.max(now))
    }

    /// Whether anyone tells the time, and so would wake quinn after a refusal.
    pub fn is_running(&self) -> bool {
        self.now.is_some()
    }

    /// As [`Self::tick`], for one who wakes quinn next.
    pub fn release(&mut self, now: Instant) {
        self.tick(now);
        self.is_holding_back = false;
    }

    pub fn on_sent(&mut self, now: Instant, bytes: u64, rate: f64, was_idle: bool) {
        (self.questions, self.has_ended_batch, self.is_holding_back) = (0, false, false);
        if !self.is_running() {
            return;
        }
        let burst = Duration::from_secs_f64(if was_idle { BURST_AFTER_IDLE / rate } else { 0.0 });
        let earliest = now.checked_sub(burst.max(CATCH_UP_TIME)).unwrap_or(now);
        let start = self.paid_until.map_or(earliest, |until| until.max(earliest));
        self.paid_until = Some(start + Duration::from_secs_f64(bytes as f64 / rate));
        self.now = self.now.max(Some(now));
    }

    /// Answers quinn's question whether the next packet is due. After a refusal, it is time for a
    /// tick.
    pub fn is_due(&mut self) -> bool {
        self.is_holding_back = self.paid_until > self.now;
        !self.is_holding_back
    }

    /// The packets that may leave at once.
    pub fn batch(rate: f64) -> u64 {
        (1.0 + rate * BATCH_TIME.as_secs_f64() / PACKET) as u64
    }

    /// Answers quinn's question whether one more packet may leave. After a refusal, it is time for a
    /// tick.
    pub fn admits_in_batch_of(&mut self, packets: u64) -> bool {
        self.questions += 1;
        self.has_ended_batch |= self.questions.div_ceil(QUESTIONS_PER_PACKET) > packets;
        !self.has_ended_batch
    }
}
