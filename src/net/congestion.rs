//! NewReno, with its window held near what the link was seen to carry in a round trip.
//!
//! Loss alone is a poor guide on the links that we are for. Filling a thin link's queue until it
//! overflows sends bytes twice, and halving the window for a radio's random loss leaves the link
//! idle. So the measured rate sets both a ceiling and a floor.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use quinn::Connection;
use quinn::congestion::{Controller, ControllerFactory, NewReno, NewRenoConfig};
use quinn_proto::RttEstimator;

/// quinn keeps below the window, so this lets out three full packets. Even a short queue holds them.
const LEAST_WINDOW: u64 = 4800;
/// Acknowledgements and scheduling add about this much to the shortest round trip.
const SLACK: Duration = Duration::from_millis(30);
const ROUNDS_REMEMBERED: usize = 6;

pub struct Factory;

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let mut config = NewRenoConfig::default();
        config.initial_window(2 * LEAST_WINDOW);
        let reno = NewReno::new(config.into(), now, mtu);
        Box::new(Bounded {
            reno,
            round: None,
            rates: [0; ROUNDS_REMEMBERED],
            shortest: Duration::ZERO,
            busy: false,
            closing: Arc::default(),
        })
    }
}

/// Closes a connection. quinn holds the closing packet back while the window is full, and a closed
/// connection takes no acknowledgement that would make room. So the window is lifted for it.
pub fn close(connection: &Connection, code: u32, reason: &[u8]) {
    connection.close(code.into(), reason);
    if let Ok(controller) = connection.congestion_state().into_any().downcast::<Bounded>() {
        controller.closing.store(true, Ordering::Relaxed);
    }
    // This only wakes the connection's task.
    connection.close(code.into(), reason);
}

#[derive(Clone)]
struct Bounded {
    reno: NewReno,
    /// When this round trip began, and the bytes acknowledged in it.
    round: Option<(Instant, u64)>,
    /// Bytes a second in the last round trips that had enough to send.
    rates: [u64; ROUNDS_REMEMBERED],
    shortest: Duration,
    /// Half the window is in use. Smoothed writes never fill it, which quinn takes for idleness.
    busy: bool,
    closing: Arc<AtomicBool>,
}

impl Bounded {
    /// What the link carries in `time` at the best recent rate.
    fn carried_in(&self, time: Duration) -> u64 {
        (self.rates.iter().copied().max().unwrap_or(0) as f64 * time.as_secs_f64()) as u64
    }
}

impl Controller for Bounded {
    fn on_ack(
        &mut self,
        now: Instant,
        sent: Instant,
        bytes: u64,
        app_limited: bool,
        rtt: &RttEstimator,
    ) {
        let app_limited = app_limited && !self.busy;
        // A window that cannot be used must not grow.
        let held_back = self.reno.window() > self.window();
        self.reno.on_ack(now, sent, bytes, app_limited || held_back, rtt);
        self.shortest = rtt.min();
        self.round = match self.round {
            _ if app_limited => None,
            Some((start, acked)) if sent >= start && now > start => {
                self.rates.rotate_right(1);
                self.rates[0] = ((acked + bytes) as f64 / (now - start).as_secs_f64()) as u64;
                Some((now, 0))
            }
            Some((start, acked)) => Some((start, acked + bytes)),
            None => Some((now, 0)),
        };
    }

    fn on_end_acks(&mut self, _: Instant, in_flight: u64, _: bool, _: Option<u64>) {
        self.busy = 2 * in_flight >= self.window();
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost: u64) {
        if persistent {
            self.rates = [0; ROUNDS_REMEMBERED];
        }
        self.reno.on_congestion_event(now, sent, persistent, lost);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.reno.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        if self.closing.load(Ordering::Relaxed) {
            return u32::MAX.into();
        } else if self.rates[0] == 0 {
            return self.reno.window();
        }
        // Room to grow while the rate still rises, and after that just enough to notice if it does.
        let rising = self.rates[..2].iter().max()
            > self.rates[2..].iter().max().map(|earlier| earlier + earlier / 4).as_ref();
        let headroom = if rising { self.shortest * 3 / 4 } else { self.shortest / 4 };
        let ceiling = self.carried_in(self.shortest + headroom + SLACK) + LEAST_WINDOW / 2;
        self.reno.window().min(ceiling).max(self.carried_in(self.shortest)).max(LEAST_WINDOW)
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn initial_window(&self) -> u64 {
        self.reno.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
