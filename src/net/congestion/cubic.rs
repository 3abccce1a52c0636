//! The window of CUBIC (RFC 9438), which most TCP senders use, for competing with them.

use std::time::Instant;

use super::rounds::PACKET;

/// What a loss leaves of the window (section 4.6).
pub const BACK_OFF: f64 = 0.7;
/// Packets per cubed second (section 5.1).
const C: f64 = 0.4;
/// The packets a round that match Reno's share (section 4.3).
const RENO_GROWTH: f64 = 3.0 * (1.0 - BACK_OFF) / (1.0 + BACK_OFF);
/// The most that a round adds, as a share of the window (section 4.2).
const MAX_GROWTH: f64 = 0.5;
/// A smaller window grows more slowly, with the square of its size. Chosen: at full speed, a window
/// of seven packets would lose one in twenty.
const FULL_SPEED_WINDOW: f64 = 16.0 * PACKET;

#[derive(Clone, Copy)]
pub struct Cubic {
    /// When the window was last cut, and its size before and after that.
    pub since: Instant,
    before: f64,
    after: f64,
}

impl Cubic {
    pub fn new(since: Instant, before: f64, after: f64) -> Self {
        Self { since, before, after }
    }

    pub fn follows_a_loss(&self) -> bool {
        self.after < self.before
    }

    /// The size to return to after a loss at `window`. If the last one was not reached, others
    /// want room, and get it (section 4.7).
    pub fn next_plateau(&self, window: f64) -> f64 {
        if window < self.before { window * (1.0 + BACK_OFF) / 2.0 } else { window }
    }

    /// The window that follows `window` after a round.
    pub fn grow(&self, now: Instant, window: f64) -> f64 {
        let c = C * PACKET;
        let plateau = ((self.before - self.after).max(0.0) / c).cbrt();
        let cubic = self.before + c * ((now - self.since).as_secs_f64() - plateau).powi(3);
        let step = (cubic - window).min(MAX_GROWTH * window).max(RENO_GROWTH * PACKET);
        window + step * (window / FULL_SPEED_WINDOW).min(1.0).powi(2)
    }
}
