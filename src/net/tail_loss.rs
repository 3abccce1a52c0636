//! Making up soon for the loss of a message's last packet.
//!
//! A loss shows only when a later packet is acknowledged. After the last one there is none. quinn
//! sends one after its probe timeout, which early in a connection is four round trips (RFC 9002,
//! section 6.2.1), and the lost data a round trip after that. We do two things sooner:
//!
//! - On a path that loses packets, a ping goes right behind the message. The peer acknowledges it
//!   at once if it follows a gap, so a loss costs one round trip.
//! - On any path, once the acknowledgement is overdue, the last datagram goes again with a ping. A
//!   receiver discards a packet that it already has (RFC 9000, section 12.3). This costs nothing
//!   until a packet is lost.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use quinn::Connection;
use tokio::sync::watch;
use tokio::time::{sleep, sleep_until};

use super::congestion::{PacedController, ack_delay, ping};
use super::tap::{Recording, TappedSocket};

/// A path is lossy if it has lost more than one packet in this many. Chosen: trades 50 bytes a
/// message against the round trips that they save.
const LOSSY_ONE_IN: u64 = 100;
/// Chosen: time for quinn to send what was written, and for timers to be late.
const MARGIN: Duration = Duration::from_millis(10);
/// Pings for overdue acknowledgements of one write, before quinn's probes take over. Chosen: the
/// ping, its answer or the resent packet may be lost too.
const MAX_PINGS: u32 = 3;
/// On a shorter path we leave it to quinn. Chosen: there a late acknowledgement mostly means a busy
/// peer, and quinn's timeout is short anyway.
const MIN_RTT: Duration = Duration::from_millis(10);

pub struct TailWatch {
    socket: Arc<TappedSocket>,
    /// The datagrams that were sent again, and their bytes.
    repeats: AtomicU64,
    repeated: AtomicU64,
}

impl TailWatch {
    pub fn new(socket: Arc<TappedSocket>) -> Self {
        Self { socket, repeats: 0.into(), repeated: 0.into() }
    }

    /// The bytes that were sent, and that quinn does not count.
    pub fn repeated(&self) -> u64 {
        self.repeated.load(Relaxed)
    }

    /// Follows up each of the `writes`, until their sender is dropped.
    pub async fn run(&self, connection: &Connection, mut writes: watch::Receiver<Instant>) {
        let mut recording = self.socket.record(connection.remote_address());
        while writes.changed().await.is_ok() {
            let written = *writes.borrow_and_update();
            if recording.peer != connection.remote_address() {
                recording = self.socket.record(connection.remote_address());
            }
            if connection.min_rtt().max(connection.rtt() / 4) < MIN_RTT {
                continue;
            }
            tokio::select! {
                () = self.follow_up(connection, &recording, written) => {}
                changed = writes.changed() => match changed {
                    Ok(()) => writes.mark_changed(),
                    Err(_) => return,
                },
            }
        }
    }

    async fn follow_up(&self, connection: &Connection, recording: &Recording, written: Instant) {
        let unsettled = || {
            let state = PacedController::of(connection);
            (state.settled_at < Some(written) && connection.close_reason().is_none())
                .then_some(state)
        };
        let mut tail = None;
        sleep(MARGIN).await;
        while let Some(state) = unsettled() {
            // If quinn has room and sends nothing, the message has left.
            if state.has_room() && state.active_at.elapsed() >= MARGIN / 2 {
                tail = recording.last().map(|datagram| (datagram, state.active_at));
                let path = connection.stats().path;
                // quinn never learns of a loss that a repeat has made up for.
                let lost = path.lost_packets + self.repeats.load(Relaxed);
                if lost * LOSSY_ONE_IN > path.sent_packets {
                    ping(connection);
                }
                break;
            } else if state.active_at.elapsed() > overdue_after(connection) {
                break;
            }
            sleep(MARGIN.max(connection.rtt() / 16)).await;
        }
        let mut pings = 0;
        while let Some(state) = unsettled().filter(|_| pings < MAX_PINGS) {
            // quinn's own probes must not put the repeat off, since they carry no data.
            let unanswered =
                tail.as_ref().map(|tail| tail.1).filter(|&left| state.acked_at < Some(left));
            let overdue = unanswered.unwrap_or(state.active_at) + overdue_after(connection);
            if Instant::now() < overdue {
                sleep_until(overdue.into()).await;
                continue;
            }
            if let Some((datagram, _)) = tail.take() {
                self.repeats.fetch_add(1, Relaxed);
                self.repeated.fetch_add(recording.repeat(&datagram), Relaxed);
            }
            ping(connection);
            pings += 1;
            sleep(overdue_after(connection)).await;
        }
    }
}

/// An eighth more than the round trip, as for a lost packet (RFC 9002, section 6.1.2), and the
/// time for which the peer may hold its acknowledgement back.
fn overdue_after(connection: &Connection) -> Duration {
    let rtt = connection.rtt();
    rtt + rtt / 8 + ack_delay(rtt) + MARGIN
}
