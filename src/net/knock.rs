//! Asking whether a server is there, for a twelfth of the bytes of a handshake's first datagram.
//!
//! A knock looks like a packet of a connection that the server has forgotten. Every release of
//! edsyncd answers that with a stateless reset (RFC 9000, section 10.3). The answer proves nothing,
//! and a busy server may skip it, so it only ever decides when to try a handshake.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use rustix::net::sockopt::{ip_mtu, ipv6_mtu};
use tokio::io::Interest;
use tokio::net::UdpSocket;

/// A short header, in the shortest packet that quinn answers: a reset has at least 21 bytes, and
/// must be shorter than its cause.
const KNOCK: [u8; 22] = *b"\x40edsync: anybody home?";

/// A socket for knocking at one address. Unlike quinn's, it reports ICMP errors.
pub struct Knocker {
    socket: UdpSocket,
    address: SocketAddr,
}

pub fn wildcard_for(address: SocketAddr) -> SocketAddr {
    if address.is_ipv6() {
        (Ipv6Addr::UNSPECIFIED, 0).into()
    } else {
        (Ipv4Addr::UNSPECIFIED, 0).into()
    }
}

/// The bytes of the IP and UDP headers of a datagram to `address`.
pub fn headers_for(address: SocketAddr) -> u32 {
    8 + if address.ip().to_canonical().is_ipv6() { 40 } else { 20 }
}

impl Knocker {
    /// Sends nothing yet. Fails if there is no route.
    pub async fn at(address: SocketAddr) -> io::Result<Self> {
        let socket = UdpSocket::bind(wildcard_for(address)).await?;
        socket.connect(address).await?;
        Ok(Self { socket, address })
    }

    pub async fn knock(&self) -> io::Result<()> {
        self.socket.send(&KNOCK).await.map(drop)
    }

    /// Waits for the answer to any knock. Fails if the port is closed or the host is unreachable.
    pub async fn answer(&self) -> io::Result<()> {
        let mut answer = [0; KNOCK.len()];
        tokio::select! {
            received = self.socket.recv(&mut answer) => received.map(drop),
            _ = self.socket.ready(Interest::ERROR) => self.socket.take_error()?.map_or(Ok(()), Err),
        }
    }

    /// The path's MTU, as far as this machine knows it.
    pub fn route_mtu(&self) -> Option<u32> {
        if self.address.is_ipv6() { ipv6_mtu(&self.socket) } else { ip_mtu(&self.socket) }.ok()
    }
}
