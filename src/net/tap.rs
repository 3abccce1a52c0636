//! A socket through which we reach the datagrams that quinn sends to a peer. It can withhold full
//! ones, for `mtu`, and send the last one again, for `tail_loss`.

use std::collections::HashMap;
use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::task::{Context, Poll};

use parking_lot::Mutex;
use quinn::AsyncUdpSocket;
use quinn::udp::{EcnCodepoint, RecvMeta, Transmit};
use tokio::sync::watch;

#[derive(Debug)]
pub struct TappedSocket {
    inner: Arc<dyn AsyncUdpSocket>,
    orders: Mutex<HashMap<SocketAddr, Order>>,
    /// The last datagram to each peer that is being recorded.
    recorded: Mutex<HashMap<SocketAddr, Datagram>>,
}

#[derive(Clone, Debug, Default)]
pub struct Datagram {
    contents: Vec<u8>,
    ecn: Option<EcnCodepoint>,
    src_ip: Option<IpAddr>,
}

/// Keeps the last datagram to a peer, until this is dropped.
pub struct Recording {
    socket: Arc<TappedSocket>,
    pub peer: SocketAddr,
}

#[derive(Debug)]
struct Order {
    full_size: usize,
    max_withheld: u64,
    counts: watch::Sender<Counts>,
}

/// What has happened to the datagrams to one peer.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    short_datagrams: u32,
    pub withheld_bytes: u64,
}

/// An order, which ends when this is dropped.
pub struct Withholding<'a> {
    socket: &'a TappedSocket,
    peer: SocketAddr,
    /// quinn's task updates these while it holds the connection's lock. So no borrow of them may
    /// last over a call to the connection.
    counts: watch::Receiver<Counts>,
}

impl TappedSocket {
    pub fn new(inner: Arc<dyn AsyncUdpSocket>) -> Self {
        Self { inner, orders: Mutex::default(), recorded: Mutex::default() }
    }

    pub fn record(self: &Arc<Self>, peer: SocketAddr) -> Recording {
        self.recorded.lock().insert(peer, Datagram::default());
        Recording { socket: self.clone(), peer }
    }

    fn send_and_record(&self, transmit: &Transmit) -> io::Result<()> {
        self.inner.try_send(transmit)?;
        if let Some(last) = self.recorded.lock().get_mut(&transmit.destination) {
            let mut datagrams =
                transmit.contents.chunks(transmit.segment_size.unwrap_or(usize::MAX));
            datagrams.next_back().unwrap_or_default().clone_into(&mut last.contents);
            (last.ecn, last.src_ip) = (transmit.ecn, transmit.src_ip);
        }
        Ok(())
    }

    /// Drops up to `count` datagrams of `full_size` to `peer`. That begins after the next shorter
    /// one, which shows that quinn has sent all that it had.
    pub fn withhold(&self, peer: SocketAddr, full_size: usize, count: usize) -> Withholding<'_> {
        let (counts, receiver) = watch::channel(Counts::default());
        let max_withheld = (count * full_size) as u64;
        self.orders.lock().insert(peer, Order { full_size, max_withheld, counts });
        Withholding { socket: self, peer, counts: receiver }
    }
}

impl Recording {
    pub fn last(&self) -> Option<Datagram> {
        self.socket
            .recorded
            .lock()
            .get(&self.peer)
            .filter(|last| !last.contents.is_empty())
            .cloned()
    }

    /// Sends a datagram again, and returns the bytes that left.
    pub fn repeat(&self, datagram: &Datagram) -> u64 {
        let Datagram { ref contents, ecn, src_ip } = *datagram;
        let transmit =
            Transmit { destination: self.peer, ecn, contents, segment_size: None, src_ip };
        self.socket.inner.try_send(&transmit).map_or(0, |()| contents.len() as u64)
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        self.socket.recorded.lock().remove(&self.peer);
    }
}

impl Withholding<'_> {
    pub fn counts(&self) -> Counts {
        *self.counts.borrow()
    }

    /// Waits until more short datagrams have left than `before` counts.
    pub async fn short_datagram_since(&mut self, before: Counts) {
        let _ =
            self.counts.wait_for(|counts| counts.short_datagrams > before.short_datagrams).await;
    }

    /// Ends the order, and returns its final counts.
    pub fn end(self) -> Counts {
        self.socket.orders.lock().remove(&self.peer);
        self.counts()
    }
}

impl Drop for Withholding<'_> {
    fn drop(&mut self) {
        self.socket.orders.lock().remove(&self.peer);
    }
}

impl AsyncUdpSocket for TappedSocket {
    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        let orders = self.orders.lock();
        let Some(order) = orders.get(&transmit.destination) else {
            drop(orders);
            return self.send_and_record(transmit);
        };
        // All datagrams of a transmit have the same size, except that the last may be shorter.
        let (contents, counts) = (transmit.contents, *order.counts.borrow());
        let is_full = transmit.segment_size.unwrap_or(contents.len()) == order.full_size;
        let full_len = if is_full { contents.len() - contents.len() % order.full_size } else { 0 };
        let is_active = counts.short_datagrams > 0 && counts.withheld_bytes < order.max_withheld;
        let (withheld, rest) = contents.split_at(if is_active { full_len } else { 0 });
        if !rest.is_empty() {
            let segment_size = transmit.segment_size.filter(|_| withheld.is_empty());
            self.send_and_record(&Transmit { contents: rest, segment_size, ..*transmit })?;
        }
        order.counts.send_modify(|counts| {
            counts.short_datagrams += u32::from(full_len < contents.len());
            counts.withheld_bytes += withheld.len() as u64;
        });
        Ok(())
    }

    fn poll_recv(
        &self,
        cx: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.inner.poll_recv(cx, buffers, metas)
    }

    forward_to_inner_socket!();
}
