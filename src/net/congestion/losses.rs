//! Telling an overflowing queue from a link that loses packets at random.
//!
//! A queue overflows only when it is full, so the packets around such a loss have the longest round
//! trips of the path. Random loss strikes when the queue is empty too.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::rounds::{Ack, PACKET};

/// Loss means congestion while more than this share of the recent losses met a full queue. Chosen:
/// random loss meets one about as often as we keep one, which is less than half of the time.
const MIN_OVERFLOW_SHARE: f64 = 0.7;
/// The weight of the latest loss in that share. Chosen: two losses without a queue end the belief.
const WEIGHT: f64 = 0.2;
/// Chosen: quinn declares a loss within a few acknowledgements of the first that shows the gap.
const ACKS_REMEMBERED: usize = 16;
/// Loss is heavy above this share of about the last `LOSS_MEMORY` bytes. Both are chosen: doubling
/// past a full queue loses half, and a bad radio link a tenth.
const HEAVY_LOSS: f64 = 0.25;
pub const LOSS_MEMORY: f64 = 48.0 * PACKET;

#[derive(Clone)]
pub struct Losses {
    /// The latest comes first.
    acks: VecDeque<Ack>,
    overflow_share: f64,
    lost_share: f64,
}

impl Default for Losses {
    /// Until there is evidence, loss means congestion.
    fn default() -> Self {
        Self { acks: VecDeque::new(), overflow_share: 1.0, lost_share: 0.0 }
    }
}

impl Losses {
    pub fn on_ack(&mut self, ack: Ack) {
        self.acks.truncate(ACKS_REMEMBERED - 1);
        self.acks.push_front(ack);
        self.lost_share *= fade(ack.bytes);
    }

    /// The round trip of the first packet known to have followed one that was `sent` then.
    pub fn rtt_after(&self, sent: Instant) -> Duration {
        let next = self.acks.iter().take_while(|ack| ack.sent >= sent).last();
        next.map_or(Duration::ZERO, |ack| ack.rtt())
    }

    pub fn on_loss(&mut self, bytes: u64, met_full_queue: bool) {
        self.lost_share = 1.0 - (1.0 - self.lost_share) * fade(bytes);
        self.overflow_share += WEIGHT * (f64::from(met_full_queue) - self.overflow_share);
    }

    pub fn are_random(&self) -> bool {
        self.overflow_share <= MIN_OVERFLOW_SHARE
    }

    pub fn are_heavy(&self) -> bool {
        self.lost_share > HEAVY_LOSS
    }
}

/// What remains of a share after so many more bytes.
fn fade(bytes: u64) -> f64 {
    (-(bytes as f64) / LOSS_MEMORY).exp()
}
