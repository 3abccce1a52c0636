//! Congestion control. This file puts the [`Model`] and the [`Pacer`] into a controller for quinn,
//! and lets a connection's users look into that controller and make exceptions to it.

mod baseline;
mod cubic;
mod losses;
mod model;
mod pacer;
mod probes;
mod rounds;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub use model::PathRate;
use model::{INITIAL_WINDOW, Model};
use pacer::Pacer;
use parking_lot::Mutex;
use quinn::congestion::{Controller, ControllerFactory};
use quinn::{AckFrequencyConfig, Connection, TransportConfig};
use quinn_proto::RttEstimator;
pub use rounds::ack_delay;
use rounds::{ACK_THRESHOLD, Ack, MAX_ACK_DELAY, PACKET};
use tokio::sync::{Notify, watch};

/// More than the largest datagram that we send, and less than two full ones.
const ROOM_FOR_ONE_PACKET: u64 = 1600;
/// A window beyond 32 bits turns quinn's own pacer off.
const UNLIMITED: u64 = 1 << 32;
/// A window that lets nothing out. quinn does not allow 0.
const CLOSED: u64 = 1;

/// Sets the controller, and the acknowledgements that it expects of the peer.
pub fn configure(config: &mut TransportConfig) {
    let mut acks = AckFrequencyConfig::default();
    acks.ack_eliciting_threshold(ACK_THRESHOLD.into())
        .max_ack_delay(Some(MAX_ACK_DELAY))
        // The first packet after a gap is acknowledged at once, so one ping uncovers a loss.
        .reordering_threshold(1u32.into());
    config.ack_frequency_config(Some(acks)).congestion_controller_factory(Arc::new(Factory));
}

struct Factory;

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, _: u16) -> Box<dyn Controller> {
        let (model, ack, in_flight, acked_at, settled_at, shared) = Default::default();
        Box::new(PacedController {
            model,
            ack,
            in_flight,
            active_at: now,
            acked_at,
            settled_at,
            shared,
        })
    }
}

#[derive(Clone)]
pub struct PacedController {
    /// `None` until a round trip is known.
    model: Option<Model>,
    /// The acknowledgement that quinn is going through.
    ack: Option<Ack>,
    /// The unacknowledged bytes. quinn tells them at each acknowledgement, and in between we count.
    in_flight: u64,
    /// When a packet was last sent or acknowledged.
    pub active_at: Instant,
    /// When the peer last acknowledged anything, and everything.
    pub acked_at: Option<Instant>,
    pub settled_at: Option<Instant>,
    shared: Arc<Shared>,
}

/// What the controller has in common with its copies, which are all that quinn hands out.
#[derive(Default)]
struct Shared {
    pacer: Mutex<Pacer>,
    /// The pacer has refused a packet.
    refused: Notify,
    /// quinn has asked for the window since it last sent.
    was_asked: AtomicBool,
    one_more_packet: AtomicBool,
    no_window: AtomicBool,
    /// Bytes that will be reported lost, though they never reached the path.
    excused_loss: AtomicU64,
}

impl PacedController {
    /// A copy of the connection's controller as it is now.
    pub fn of(connection: &Connection) -> Box<Self> {
        let controller = connection.congestion_state().into_any().downcast();
        controller.expect("every connection is configured with this controller")
    }

    /// The window, whether or not the pacer has closed it for the moment.
    pub fn full_window(&self) -> u64 {
        self.model.as_ref().map_or(INITIAL_WINDOW as u64, Model::window)
    }

    /// The round trip without our own queue. quinn's minimum does not follow a path that lengthens.
    pub fn base_rtt(&self) -> Option<Duration> {
        self.model.as_ref().map(Model::base_rtt)
    }

    pub fn path_rate(&self) -> PathRate {
        self.model.as_ref().map_or(PathRate::AtLeast(0), Model::path_rate)
    }

    /// Whether quinn could send a packet now, if it had one.
    pub fn has_room(&self) -> bool {
        self.full_window() >= self.in_flight + ROOM_FOR_ONE_PACKET
            && !self.shared.pacer.lock().is_holding_back
    }

    /// Keeps the loss of `bytes`, which our own socket has dropped, from counting against the path.
    pub fn excuse_loss(&self, bytes: u64) {
        self.shared.excused_loss.fetch_add(bytes, Relaxed);
    }
}

/// Wakes the connection whenever its next packet is due, and never returns.
pub async fn keep_pace(connection: &Connection, mut writes: watch::Receiver<Instant>) {
    loop {
        // A peer that moves to another address gets a new controller, which the next write finds.
        let shared = PacedController::of(connection).shared;
        let due = shared.pacer.lock().tick(Instant::now());
        if let Some(due) = due {
            if due > Instant::now() {
                tokio::time::sleep_until(due.into()).await;
            }
            shared.pacer.lock().release(Instant::now());
            // The limit is 0 already. This only wakes the connection's task.
            connection.set_max_concurrent_uni_streams(0u32.into());
        } else {
            tokio::select! {
                () = shared.refused.notified() => {}
                Ok(()) = writes.changed() => {}
            }
        }
    }
}

/// Sends a packet that the peer must answer, even if lost packets fill the window. quinn's own
/// probes back off exponentially, so after an outage it could wait as long as the outage lasted.
pub fn ping(connection: &Connection) {
    PacedController::of(connection).shared.one_more_packet.store(true, Relaxed);
    let _ = connection.send_datagram(Vec::new().into());
}

/// Closes a connection, and lifts the window so that the closing packet can leave. quinn holds that
/// packet back while the window is full, and a closed connection ignores the acknowledgements that
/// would make room.
pub fn close(connection: &Connection, code: u32, reason: &[u8]) {
    connection.close(code.into(), reason);
    PacedController::of(connection).shared.no_window.store(true, Relaxed);
    // This only wakes the connection's task.
    connection.close(code.into(), reason);
}

impl Controller for PacedController {
    fn on_sent(&mut self, now: Instant, bytes: u64, _: u64) {
        // quinn sends acknowledgements and its own probes without asking. They are not paced.
        if !self.shared.was_asked.swap(false, Relaxed) {
            return;
        }
        let was_idle = self.in_flight < ROOM_FOR_ONE_PACKET;
        (self.in_flight, self.active_at) = (self.in_flight + bytes, now);
        self.shared.one_more_packet.store(false, Relaxed);
        let Some(rate) = self.model.as_ref().map(Model::sending_rate) else { return };
        self.shared.pacer.lock().on_sent(now, bytes, rate, was_idle);
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, _: bool, _: &RttEstimator) {
        // quinn goes through the packets in the order of sending.
        let bytes = bytes + self.ack.map_or(0, |so_far| so_far.bytes);
        self.ack = Some(Ack { arrived: now, sent, bytes });
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, app_limited: bool, _: Option<u64>) {
        (self.in_flight, self.active_at, self.acked_at) = (in_flight, now, Some(now));
        self.settled_at = (in_flight == 0).then_some(now).or(self.settled_at);
        if let Some(ack) = self.ack.take() {
            self.model.get_or_insert_with(|| Model::new(ack)).on_ack(ack, in_flight, app_limited);
        }
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost: u64) {
        self.in_flight = self.in_flight.saturating_sub(lost);
        let excused = self.shared.excused_loss.load(Relaxed).min(lost);
        self.shared.excused_loss.fetch_sub(excused, Relaxed);
        let Some(model) = &mut self.model else { return };
        if persistent {
            model.on_outage(now, sent);
        } else if excused == 0 || excused < lost {
            model.on_loss(now, sent, lost - excused);
        }
    }

    fn on_mtu_update(&mut self, _: u16) {}

    fn window(&self) -> u64 {
        self.shared.was_asked.store(true, Relaxed);
        if self.shared.no_window.load(Relaxed) {
            return UNLIMITED;
        }
        let Some(model) = &self.model else { return self.full_window() };
        let (mut pacer, room) =
            (self.shared.pacer.lock(), model.window().saturating_sub(self.in_flight));
        let is_admitted = match self.shared.one_more_packet.load(Relaxed) {
            true if !pacer.is_running() => return self.in_flight + ROOM_FOR_ONE_PACKET,
            false if !pacer.is_running() => return model.window(),
            true => pacer.admits_in_batch_of(1),
            false if !pacer.is_due() => false,
            // Our count of what is in flight may be too high, so quinn has the last word.
            false if room < PACKET as u64 => return model.window(),
            false => {
                let packets = Pacer::batch(model.sending_rate()).min(room / PACKET as u64);
                pacer.admits_in_batch_of(packets)
            }
        };
        if !is_admitted {
            self.shared.refused.notify_one();
        }
        if is_admitted { UNLIMITED } else { CLOSED }
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn initial_window(&self) -> u64 {
        INITIAL_WINDOW as u64
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
