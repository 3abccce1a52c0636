//! The transport beneath a link: how many bytes it has carried, and whether it is alive.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use quinn::{Connection, Side};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::congestion::{self, PacedController, PathRate};
use super::knock::Knocker;
use super::mtu::{self, MtuProbe};
use super::quic;
use super::tail_loss::TailWatch;
use super::tap::TappedSocket;
use crate::protocol::{Code, Failure};

/// After this much silence a client knocks at the server's port. Chosen: a port that is closed for
/// this long will not come back with its connections.
const GONE_AFTER: Duration = Duration::from_secs(10);
/// A ping takes waiting data with it, so while knocks get no answer, only one in this many is sent.
/// Chosen: trades those bytes against the delay where knocks are filtered.
const UNANSWERED_PING_EVERY: u32 = 5;
/// The wait for the answer to a knock, on top of a round trip. Chosen: allows for a full queue.
const KNOCK_TIMEOUT: Duration = Duration::from_secs(1);
/// QUIC's send buffer holds this many congestion windows, and one write fills at most one of them,
/// since quinn frees a write only once all of it is acknowledged. Chosen: the link stays busy while
/// a packet is lost three times.
const BUFFERED_WINDOWS: u64 = 6;
/// Chosen bounds on QUIC's send buffer: enough to keep a link busy, without unbounded memory.
const MIN_SEND_WINDOW: u64 = 32 << 10;
const MAX_SEND_WINDOW: u64 = 16 << 20;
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
    upkeep: Option<Arc<Upkeep>>,
    /// Bytes sent and received through a pipe.
    piped: Arc<[AtomicU64; 2]>,
    claimed: Arc<Mutex<WireBytes>>,
    /// Why this end hung up.
    reason: Arc<OnceLock<Failure>>,
}

/// What a QUIC connection has beside quinn.
struct Upkeep {
    /// Bytes that QUIC counts as sent, but that the socket left out (see `first_flight`).
    unsent: u64,
    mtu_probe: MtuProbe,
    tail_watch: Arc<TailWatch>,
    /// The time of the last write, for the task that paces packets and follows writes up. Dropping
    /// this ends that task, which then lets go of the connection.
    writes: watch::Sender<std::time::Instant>,
}

impl Carrier {
    /// Must be called within the runtime.
    pub fn accepted(connection: Connection, by: &quic::Listening) -> Self {
        Self::over(connection, by.socket.clone(), 0)
    }

    pub(super) fn over(connection: Connection, socket: Arc<TappedSocket>, unsent: u64) -> Self {
        let (writes, written) = watch::channel(std::time::Instant::now());
        let quic = Some(connection.clone());
        let tail_watch = Arc::new(TailWatch::new(socket.clone()));
        let watching = tail_watch.clone();
        tokio::spawn(async move {
            tokio::select! {
                () = congestion::keep_pace(&connection, written.clone()) => {}
                () = watching.run(&connection, written) => {}
            }
        });
        let upkeep = Upkeep { unsent, mtu_probe: MtuProbe::new(socket), tail_watch, writes };
        Self { quic, upkeep: Some(upkeep.into()), ..Self::default() }
    }

    /// Writes the first of `bytes` to a stream of this carrier: up to `len` of them, or as many as it
    /// takes to start the probe for a larger MTU. Returns how many.
    pub(super) async fn write(
        &self,
        stream: &mut (impl AsyncWrite + Unpin),
        bytes: &[u8],
        len: usize,
    ) -> io::Result<usize> {
        let Some((quic, upkeep)) = self.quic.as_ref().zip(self.upkeep.as_ref()) else {
            self.count_piped(len, 0);
            stream.write_all(&bytes[..len]).await?;
            return stream.flush().await.map(|()| len);
        };
        // A small send window makes writes block on the link, which lets us measure its speed and
        // report progress.
        let window = PacedController::of(quic).full_window();
        let buffer = (BUFFERED_WINDOWS * window).clamp(MIN_SEND_WINDOW, MAX_SEND_WINDOW);
        quic.set_send_window(buffer);
        let len = len.min((buffer / BUFFERED_WINDOWS) as usize);
        upkeep.writes.send_replace(std::time::Instant::now());
        match bytes.get(..mtu::START_LEN).filter(|_| upkeep.mtu_probe.is_due(quic)) {
            Some(bytes) => upkeep.mtu_probe.start(quic, stream, bytes).await.map(|()| bytes.len()),
            None => stream.write_all(&bytes[..len]).await.map(|()| len),
        }
    }

    /// The round trip of a QUIC connection, without the queue that it causes itself.
    pub(super) fn base_rtt(&self) -> Option<Duration> {
        let quic = self.quic.as_ref()?;
        Some(PacedController::of(quic).base_rtt().unwrap_or_else(|| quic.rtt()))
    }

    pub(super) fn path_rate(&self) -> PathRate {
        self.quic
            .as_ref()
            .map_or(PathRate::AtLeast(0), |quic| PacedController::of(quic).path_rate())
    }

    pub fn is_open(&self) -> bool {
        self.quic.as_ref().is_some_and(|quic| quic.close_reason().is_none())
    }

    /// The bytes since the last claim. Mirrors that share a connection share its cost this way.
    pub fn claim(&self) -> WireBytes {
        let mut claimed = self.claimed.lock();
        let mut now = self.wire_bytes();
        // A withheld packet is counted a moment before it is taken off again.
        now.sent = now.sent.max(claimed.sent);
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
        let unsent = self.upkeep.as_ref().map_or(0, |it| it.unsent + it.mtu_probe.unsent());
        let repeated = self.upkeep.as_ref().map_or(0, |it| it.tail_watch.repeated());
        let stats = self.quic.as_ref().map(Connection::stats).unwrap_or_default();
        WireBytes {
            sent: sent + stats.udp_tx.bytes + repeated - unsent,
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
        let (mut before, mut since, mut unanswered) = (quic.stats(), Instant::now(), 0);
        loop {
            sleep(step).await;
            let now = quic.stats();
            let heard = now.udp_rx.datagrams != before.udp_rx.datagrams;
            // The peer's own pings do not tell which of our packets were lost.
            let mut should_ping = !heard || now.udp_tx.datagrams == before.udp_tx.datagrams;
            before = now;
            if heard {
                since = Instant::now();
            } else if since.elapsed() >= idle_timeout {
                return timed_out();
            } else if since.elapsed() > GONE_AFTER && quic.side() == Side::Client {
                match knock(quic).await {
                    // A restarted server must answer the ping too, and limits its answers.
                    Some(Ok(())) => sleep(quic::RESET_INTERVAL).await,
                    Some(Err(error)) if error.kind() == io::ErrorKind::ConnectionRefused => {
                        let address = quic.remote_address();
                        return Code::Network
                            .because(format_args!("the peer at {address} is gone"));
                    }
                    _ => {
                        unanswered += 1;
                        should_ping = unanswered % UNANSWERED_PING_EVERY == 0;
                    }
                }
            }
            if should_ping {
                congestion::ping(quic);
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

/// Knocks at the peer's port. `None` if nothing comes back.
async fn knock(quic: &Connection) -> Option<io::Result<()>> {
    let answered = async {
        let knocker = Knocker::at(quic.remote_address()).await?;
        knocker.knock().await?;
        knocker.answer().await
    };
    timeout(quic.rtt() + KNOCK_TIMEOUT, answered).await.ok()
}
