//! Probing for a larger MTU, only once a connection carries bulk.
//!
//! Larger packets save 0.9% of a transfer, and a probe for them costs 1.5 kB (RFC 8899). quinn
//! probes either at the start of every connection or never, and has no call to start later. But it
//! also probes after it has fallen back to the smallest size. So a connection starts one byte above
//! that size, from where the gain is just too small for quinn to try. To start the probe, we make
//! quinn fall back: the socket withholds a few full packets, and lets short ones through between
//! them, which is what a path with a smaller MTU does.
//!
//! This is safe. Withheld packets are sent again like any lost ones, and packets grow only once the
//! peer has acknowledged a probe. If the path later drops them, quinn falls back again.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use quinn::{Connection, MtuDiscoveryConfig, TransportConfig};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::time::{sleep, timeout};

use super::congestion::PacedController;
use super::tap::TappedSocket;

/// The UDP payload that QUIC needs of every path (RFC 9000, section 14).
pub const MIN_DATAGRAM: u16 = 1200;
const FIRST_DATAGRAM: u16 = MIN_DATAGRAM + 1;
/// What Ethernet's 1,500 bytes leave after IPv6 and UDP, or after PPPoE, IPv4 and UDP with room to
/// spare.
pub const MAX_DATAGRAM: u16 = 1452;
/// A connection carries bulk once it has sent this much. Chosen: as much again repays the probe.
const BULK_BYTES: u64 = 256 << 10;
/// Each piece fills one packet and begins another.
const PIECE_LEN: usize = MIN_DATAGRAM as usize + 50;
/// quinn falls back after four separate losses. The first piece only empties its buffer, and the
/// last one's loss shows too late. Two more allow for real losses.
const PIECES: usize = 8;
/// The stream bytes that [`MtuProbe::start`] writes.
pub const START_LEN: usize = PIECES * PIECE_LEN;
/// Other links on the connection can keep quinn from falling back. Chosen: bounds the time lost.
const MAX_TRIES: u32 = 3;
/// The wait for a piece to leave, on top of the eight round trips of data that may be ahead of it.
/// Chosen: time for a busy machine to run quinn.
const PIECE_TIMEOUT: Duration = Duration::from_millis(500);
/// The wait for the pieces' acknowledgement, on top of two round trips. Chosen: time for a busy
/// peer.
const ACK_TIMEOUT: Duration = Duration::from_millis(100);
/// The step of tokio's timers.
const POLL_INTERVAL: Duration = Duration::from_millis(1);
/// A failed probe is repeated after this long. Chosen: quinn would do so even on an idle link.
const RETRY_AFTER: Duration = Duration::from_secs(24 * 3600);

/// Lets quinn probe for datagrams of `largest` bytes, and for no other size.
pub fn configure(config: &mut TransportConfig, largest: u16) {
    let mut search = MtuDiscoveryConfig::default();
    search
        .upper_bound(largest)
        .minimum_change(largest.saturating_sub(MIN_DATAGRAM))
        .black_hole_cooldown(Duration::ZERO)
        .interval(RETRY_AFTER);
    if largest > FIRST_DATAGRAM {
        config.initial_mtu(FIRST_DATAGRAM).mtu_discovery_config(Some(search));
    } else {
        config.mtu_discovery_config(None);
    }
}

pub struct MtuProbe {
    socket: Arc<TappedSocket>,
    tries: AtomicU32,
    withheld: AtomicU64,
}

impl MtuProbe {
    pub fn new(socket: Arc<TappedSocket>) -> Self {
        Self { socket, tries: 0.into(), withheld: 0.into() }
    }

    /// The bytes that quinn counts as sent, and that were not.
    pub fn unsent(&self) -> u64 {
        self.withheld.load(Relaxed)
    }

    pub fn is_due(&self, connection: &Connection) -> bool {
        let stats = connection.stats();
        stats.udp_tx.bytes >= BULK_BYTES
            && stats.path.current_mtu == FIRST_DATAGRAM
            && self.tries.load(Relaxed) < MAX_TRIES
    }

    /// Writes `bytes` to a stream of `connection` in such a way that quinn starts its probe.
    pub async fn start(
        &self,
        connection: &Connection,
        stream: &mut (impl AsyncWrite + Unpin),
        bytes: &[u8],
    ) -> io::Result<()> {
        let is_retry = self.tries.fetch_add(1, Relaxed) > 0;
        let peer = connection.remote_address();
        // What was withheld comes again with each later piece.
        let mut order = self.socket.withhold(peer, FIRST_DATAGRAM.into(), PIECES * PIECES);
        let (mut pieces, mut withheld) = (bytes.chunks(PIECE_LEN), 0);
        let mut account = |total: u64| {
            let more = total - std::mem::replace(&mut withheld, total);
            self.withheld.fetch_add(more, Relaxed);
            PacedController::of(connection).excuse_loss(more);
        };
        let has_fallen_back = || connection.stats().path.current_mtu != FIRST_DATAGRAM;
        for piece in pieces.by_ref() {
            let before = order.counts();
            stream.write_all(piece).await?;
            let sent = order.short_datagram_since(before);
            let has_left = timeout(PIECE_TIMEOUT + 8 * connection.rtt(), sent).await.is_ok();
            account(order.counts().withheld_bytes);
            if !has_left || has_fallen_back() {
                break;
            }
        }
        // A full packet that is acknowledged together with the short ones clears the path of
        // suspicion. Waiting for their acknowledgement idles the link, so we first try without.
        let deadline = Instant::now() + 2 * connection.rtt() + ACK_TIMEOUT;
        while is_retry && !has_fallen_back() && Instant::now() < deadline {
            sleep(POLL_INTERVAL).await;
            account(order.counts().withheld_bytes);
        }
        account(order.end().withheld_bytes);
        for piece in pieces {
            stream.write_all(piece).await?;
        }
        Ok(())
    }
}
