//! NewReno, with its window kept near the measured bandwidth-delay product.
//!
//! Loss alone is a poor guide on slow or lossy links. Filling a slow link's queue until it
//! overflows causes retransmissions, and halving the window for a radio's random loss leaves the
//! link idle. So the measured rate sets both a ceiling and a floor.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use quinn::Connection;
use quinn::congestion::{Controller, ControllerFactory, NewReno, NewRenoConfig};
use quinn_proto::RttEstimator;

/// Four packets. quinn stays below the window, so this lets three out, which even a short queue
/// holds.
const MIN_WINDOW: u64 = 4800;
/// Chosen: an allowance for what acknowledgements and scheduling add to the shortest round trip.
const SLACK: Duration = Duration::from_millis(30);
/// The peer acknowledges once it has more than this many packets, or after `MAX_ACK_DELAY`. Both
/// are chosen: they trade bytes spent on acknowledgements against prompt feedback.
pub const ACK_THRESHOLD: u32 = 7;
pub const MAX_ACK_DELAY: Duration = Duration::from_millis(200);
/// Round trips whose rates are kept. Chosen: trades a steady estimate against noticing a slowdown.
const ROUNDS_REMEMBERED: usize = 6;
/// The datagram size that every QUIC path supports (RFC 9000, section 14).
const PACKET_SIZE: u64 = 1200;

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
            min_rtt: Duration::ZERO,
            busy: false,
            in_flight: 0,
            window_override: Arc::default(),
        })
    }
}

/// Exceptions to the window, which the connection's users ask for.
#[derive(Default)]
struct WindowOverride {
    for_one_packet: AtomicBool,
    permanent: AtomicBool,
}

fn window_override_of(connection: &Connection) -> Arc<WindowOverride> {
    let controller = connection.congestion_state().into_any().downcast::<BoundedController>();
    controller.map(|controller| controller.window_override).unwrap_or_default()
}

/// Sends a packet that the peer must answer, even if lost packets fill the window. quinn's own
/// probes back off exponentially, so after an outage it could wait as long as the outage lasted.
pub fn ping(connection: &Connection) {
    window_override_of(connection).for_one_packet.store(true, Ordering::Relaxed);
    let _ = connection.send_datagram(Vec::new().into());
}

/// Closes a connection, and lifts the window so that the closing packet can leave. quinn holds that
/// packet back while the window is full, and a closed connection ignores the acknowledgements that
/// would make room.
pub fn close(connection: &Connection, code: u32, reason: &[u8]) {
    connection.close(code.into(), reason);
    window_override_of(connection).permanent.store(true, Ordering::Relaxed);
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
    min_rtt: Duration,
    /// At least half the window is in use. Paced writes never fill the window, which quinn would
    /// mistake for an idle application.
    busy: bool,
    /// An upper bound on the unacknowledged bytes.
    in_flight: u64,
    window_override: Arc<WindowOverride>,
}

impl BoundedController {
    fn usual_window(&self) -> u64 {
        if self.rates[0] == 0 {
            return self.reno.window();
        }
        // Leave the window room to grow while the rate is rising. After that, leave just enough to
        // notice a new rise.
        let rising = self.rates[..2].iter().max()
            > self.rates[2..].iter().max().map(|earlier| earlier + earlier / 4).as_ref();
        let headroom = if rising { self.min_rtt * 3 / 4 } else { self.min_rtt / 4 };
        let ceiling = self.carried_in(self.min_rtt + headroom + SLACK) + MIN_WINDOW / 2;
        // A small window stalls on delayed acknowledgements. Allow for that, so that the stall is
        // not mistaken for a slow link.
        let waiting = ceiling + self.carried_in(MAX_ACK_DELAY);
        let ceiling = ceiling.max(waiting.min(u64::from(ACK_THRESHOLD + 2) * PACKET_SIZE));
        self.reno.window().min(ceiling).max(self.carried_in(self.min_rtt)).max(MIN_WINDOW)
    }

    /// What the link carries in `time` at the best recent rate.
    fn carried_in(&self, time: Duration) -> u64 {
        (self.rates.iter().copied().max().unwrap_or(0) as f64 * time.as_secs_f64()) as u64
    }
}

impl Controller for BoundedController {
    fn on_sent(&mut self, _: Instant, bytes: u64, _: u64) {
        self.in_flight += bytes;
        self.window_override.for_one_packet.store(false, Ordering::Relaxed);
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
        self.min_rtt = rtt.min();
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
        match [&self.window_override.permanent, &self.window_override.for_one_packet]
            .map(|l| l.load(Ordering::Relaxed))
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
