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
const MIN_WINDOW: u64 = 4800;
/// Acknowledgements and scheduling add about this much to the shortest round trip.
const SLACK: Duration = Duration::from_millis(30);
/// The peer acknowledges once it has more than so many packets, or else after at most this long.
pub const ACK_AFTER: (u32, Duration) = (7, Duration::from_millis(200));
const ROUNDS_REMEMBERED: usize = 6;

pub struct BoundedFactory;

impl ControllerFactory for BoundedFactory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let mut config = NewRenoConfig::default();
        config.initial_window(2 * MIN_WINDOW);
        let reno = NewReno::new(config.into(), now, mtu);
        Box::new(BoundedController {
            reno,
            round: None,
            rates: [0; ROUNDS_REMEMBERED],
            shortest: Duration::ZERO,
            busy: false,
            in_flight: 0,
            leave: Arc::default(),
        })
    }
}

/// Exceptions to the window, which the connection's users ask for.
#[derive(Default)]
struct WindowOverride {
    for_one_packet: AtomicBool,
    for_good: AtomicBool,
}

fn leave_of(connection: &Connection) -> Arc<WindowOverride> {
    let controller = connection.congestion_state().into_any().downcast::<BoundedController>();
    controller.map(|controller| controller.leave).unwrap_or_default()
}

/// Sends a packet that the peer must answer, also while the window is full of lost ones. quinn's
/// own probes come ever more rarely, so after an outage it would wait for as long again.
pub fn ping(connection: &Connection) {
    leave_of(connection).for_one_packet.store(true, Ordering::Relaxed);
    let _ = connection.send_datagram(Vec::new().into());
}

/// Closes a connection. quinn holds the closing packet back while the window is full, and a closed
/// connection takes no acknowledgement that would make room. So the window is lifted for it.
pub fn close(connection: &Connection, code: u32, reason: &[u8]) {
    connection.close(code.into(), reason);
    leave_of(connection).for_good.store(true, Ordering::Relaxed);
    // This only wakes the connection's task.
    connection.close(code.into(), reason);
}

#[derive(Clone)]
struct BoundedController {
    reno: NewReno,
    /// When this round trip began, and the bytes acknowledged in it.
    round: Option<(Instant, u64)>,
    /// Bytes a second in the last round trips that had enough to send.
    rates: [u64; ROUNDS_REMEMBERED],
    shortest: Duration,
    /// Half the window is in use. Smoothed writes never fill it, which quinn takes for idleness.
    busy: bool,
    /// At most so many bytes are unacknowledged.
    in_flight: u64,
    leave: Arc<WindowOverride>,
}

impl BoundedController {
    fn usual_window(&self) -> u64 {
        if self.rates[0] == 0 {
            return self.reno.window();
        }
        // Room to grow while the rate still rises, and after that just enough to notice if it does.
        let rising = self.rates[..2].iter().max()
            > self.rates[2..].iter().max().map(|earlier| earlier + earlier / 4).as_ref();
        let headroom = if rising { self.shortest * 3 / 4 } else { self.shortest / 4 };
        let ceiling = self.carried_in(self.shortest + headroom + SLACK) + MIN_WINDOW / 2;
        // A small window waits for each acknowledgement, which must not pass for a thin link.
        let waiting = ceiling + self.carried_in(ACK_AFTER.1);
        let ceiling = ceiling.max(waiting.min(u64::from(ACK_AFTER.0 + 2) * 1200));
        self.reno.window().min(ceiling).max(self.carried_in(self.shortest)).max(MIN_WINDOW)
    }

    /// What the link carries in `time` at the best recent rate.
    fn carried_in(&self, time: Duration) -> u64 {
        (self.rates.iter().copied().max().unwrap_or(0) as f64 * time.as_secs_f64()) as u64
    }
}

impl Controller for BoundedController {
    fn on_sent(&mut self, _: Instant, bytes: u64, _: u64) {
        self.in_flight += bytes;
        self.leave.for_one_packet.store(false, Ordering::Relaxed);
    }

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
        let held_back = self.reno.window() > self.usual_window();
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
        (self.in_flight, self.busy) = (in_flight, 2 * in_flight >= self.usual_window());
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
        match [&self.leave.for_good, &self.leave.for_one_packet].map(|l| l.load(Ordering::Relaxed))
        {
            [true, _] => u32::MAX.into(),
            [_, true] => self.usual_window().max(self.in_flight + MIN_WINDOW / 3),
            _ => self.usual_window(),
        }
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
