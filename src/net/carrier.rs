//! The transport beneath a link: how many bytes it has carried, and whether it is alive.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use quinn::{Connection, Side};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::{congestion, quic};
use crate::protocol::{Code, Failure};

/// After this much silence a client checks whether the server's port is closed. Chosen: a port that
/// is closed for this long will not come back with its connections.
const GONE_AFTER: Duration = Duration::from_secs(10);
/// The wait for the answer to a close. Chosen: covers a short link without delaying the exit.
const CLOSE_WAIT: Duration = Duration::from_millis(20);
/// Chosen: trades wake-ups against delay in noticing that answer.
const CLOSE_POLL_INTERVAL: Duration = Duration::from_micros(300);

/// UDP payload as QUIC counts it, and the bytes through a pipe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct WireBytes {
    pub sent: u64,
    pub received: u64,
}

impl WireBytes {
    pub fn total(self) -> u64 {
        self.sent + self.received
    }
}

impl std::ops::Add for WireBytes {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { sent: self.sent + other.sent, received: self.received + other.received }
    }
}

impl std::ops::Sub for WireBytes {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self { sent: self.sent - earlier.sent, received: self.received - earlier.received }
    }
}

/// What a run or a pass cost.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub wire: WireBytes,
    pub round_trips: u32,
}

#[derive(Clone, Default)]
pub struct Carrier {
    pub(super) quic: Option<Connection>,
    /// Bytes that QUIC counts as sent, but that the socket left out (see `first_flight`).
    unsent: u64,
    /// Bytes sent and received through a pipe.
    piped: Arc<[AtomicU64; 2]>,
    claimed: Arc<Mutex<WireBytes>>,
    /// Why this end hung up.
    reason: Arc<OnceLock<Failure>>,
}

impl From<Connection> for Carrier {
    fn from(connection: Connection) -> Self {
        Self::over(connection, 0)
    }
}

impl Carrier {
    pub(super) fn over(connection: Connection, unsent: u64) -> Self {
        Self { quic: Some(connection), unsent, ..Self::default() }
    }

    pub fn is_open(&self) -> bool {
        self.quic.as_ref().is_some_and(|quic| quic.close_reason().is_none())
    }

    /// The bytes since the last claim. Mirrors that share a connection share its cost this way.
    pub fn claim(&self) -> WireBytes {
        let mut claimed = self.claimed.lock();
        let now = self.wire_bytes();
        now - std::mem::replace(&mut claimed, now)
    }

    /// Closes the connection. The client does this, because it is the last to read.
    pub fn close(&self, failure: Option<&Failure>) {
        let Some(quic) = self.quic.as_ref().filter(|_| self.is_open()) else { return };
        match failure {
            Some(failure) => self.hang_up(failure),
            None => congestion::close(quic, 0, b""),
        }
        // `wait_idle` would take three probe timeouts. It is enough that the close is sent and, on
        // a short link, answered, so that the answer does not hit a closed port.
        let start = std::time::Instant::now();
        while quic.stats().frame_rx.connection_close == 0 && start.elapsed() < CLOSE_WAIT {
            std::thread::sleep(CLOSE_POLL_INTERVAL);
        }
    }

    /// Waits for the client to close, which shows that it has read everything.
    pub async fn closed(&self) {
        if let Some(quic) = &self.quic {
            quic.closed().await;
        }
    }

    pub fn wire_bytes(&self) -> WireBytes {
        let [sent, received] = self.piped.each_ref().map(|bytes| bytes.load(Ordering::Relaxed));
        let stats = self.quic.as_ref().map(Connection::stats).unwrap_or_default();
        WireBytes {
            sent: sent + stats.udp_tx.bytes - self.unsent,
            received: received + stats.udp_rx.bytes,
        }
    }

    pub(super) fn count_piped(&self, sent: usize, received: usize) {
        self.piped[0].fetch_add(sent as u64, Ordering::Relaxed);
        self.piped[1].fetch_add(received as u64, Ordering::Relaxed);
    }

    /// Why a stream failed.
    pub(super) fn explain(&self) -> Failure {
        let closed = self
            .quic
            .as_ref()
            .and_then(|quic| Some(quic::explain(&quic.close_reason()?, quic.remote_address())));
        self.reason
            .get()
            .cloned()
            .or(closed)
            .unwrap_or_else(|| Code::Network.because("the peer hung up"))
    }

    /// Resolves when the peer has been silent for `idle_timeout`, or its port is closed. A peer
    /// that is only busy still answers pings.
    pub(super) async fn silence(&self, idle_timeout: Duration) -> Failure {
        let timed_out = || {
            Code::Timeout
                .because(format_args!("the peer was silent for {} s", idle_timeout.as_secs()))
        };
        let Some(quic) = &self.quic else {
            sleep(idle_timeout).await;
            return timed_out();
        };
        let step = (idle_timeout / 4).min(GONE_AFTER / 2);
        let (mut before, mut since) = (quic.stats(), Instant::now());
        loop {
            sleep(step).await;
            let now = quic.stats();
            let heard = now.udp_rx.datagrams != before.udp_rx.datagrams;
            // The peer's own pings do not tell which of our packets were lost.
            if !heard || now.udp_tx.datagrams == before.udp_tx.datagrams {
                congestion::ping(quic);
            }
            before = now;
            if heard {
                since = Instant::now();
            } else if since.elapsed() >= idle_timeout {
                return timed_out();
            } else if since.elapsed() >= GONE_AFTER
                && quic.side() == Side::Client
                && quic::refusal(quic.remote_address())
                    .await
                    .is_some_and(|e| e.kind() == std::io::ErrorKind::ConnectionRefused)
            {
                return Code::Network
                    .because(format_args!("the peer at {} is gone", quic.remote_address()));
            }
        }
    }

    /// Ends the connection unless the peer answers a ping within `grace` and eight round trips.
    pub async fn drop_if_dead(&self, grace: Duration, why: &Failure) {
        let Some(quic) = &self.quic else { return };
        let heard = quic.stats().udp_rx.datagrams;
        for _ in 0..4 {
            congestion::ping(quic);
            sleep(grace / 4 + 2 * quic.rtt()).await;
            if quic.stats().udp_rx.datagrams != heard {
                return;
            }
        }
        self.hang_up(why);
    }

    pub fn hang_up(&self, why: &Failure) {
        if let Some(quic) = self.quic.as_ref().filter(|_| self.is_open()) {
            self.reason.get_or_init(|| why.clone());
            quic::refuse(quic, why);
        }
    }
}
