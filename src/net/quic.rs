//! QUIC endpoints, tuned so that a short exchange costs little more than its handshake.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use quinn::{
    AsyncUdpSocket, Connection, ConnectionError, Endpoint, EndpointConfig, Runtime, TokioRuntime,
    TransportConfig, TransportErrorCode,
};
use quinn_proto::RandomConnectionIdGenerator;
use socket2::{Domain, Socket, Type};

use super::tap::TappedSocket;
pub use super::tls::peer_of;
use super::{Identity, congestion, mtu, tls};
use crate::protocol::{Code, Failure};

/// An arbitrary unprivileged port.
pub const DEFAULT_PORT: u16 = 7873;
/// Below the 30 s after which many NATs forget an idle flow.
pub const DEFAULT_KEEP_ALIVE: Duration = Duration::from_secs(29);
/// How long a peer may be silent when it should not be. It outlasts an outage of two minutes.
const DEFAULT_IDLE_TIMEOUT: Duration = Duration::from_secs(150);
/// The server's QUIC idle timeout. QUIC uses the shorter of the two ends' values, and no client
/// asks for more than this. Chosen: a day leaves the decision to the client.
pub const MAX_IDLE: Duration = Duration::from_secs(24 * 3600);
/// Chosen: trades surviving lost packets on a slow link against reporting a dead host promptly.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);
/// The bytes that a peer may send on a stream ahead of the reader. Chosen: trades memory against
/// throughput on fast, long links.
const RECEIVE_WINDOW: u32 = 8 << 20;
/// The mirrors that can share one connection. Chosen: bounds the work that one client can start.
pub const MAX_MIRRORS: u32 = 64;
/// A quarter more than the mirrors, because quinn lets the client reuse finished streams only once
/// they make up an eighth of the limit.
const MAX_STREAMS: u32 = MAX_MIRRORS + MAX_MIRRORS / 4;
/// TLS's `no_application_protocol`, as QUIC numbers it (RFC 9001).
const OTHER_APPLICATION: u64 = 0x100 + 120;
/// The kernel buffer requested in each direction. Chosen: trades memory against drops in a burst.
const SOCKET_BUFFER: usize = 4 << 20;
/// Handshakes waiting to be accepted, and the bytes buffered for each. Chosen: together they cap
/// the memory that strangers can use at 64 MiB.
const MAX_PENDING_HANDSHAKES: usize = 1024;
const HANDSHAKE_BUFFER: u64 = 64 << 10;
/// The least time between two stateless resets, to all clients together. A reset may be as large as
/// the packet that it answers, and a whole window of packets may be in flight. Chosen: trades those
/// bytes against answering the knocks of many clients after a restart.
pub(super) const RESET_INTERVAL: Duration = Duration::from_millis(100);

/// How a client keeps an idle link alive, and when it gives up on a silent one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    pub keep_alive: Option<Duration>,
    /// The user's limit on silence.
    pub timeout: Option<Duration>,
}

impl Default for Timing {
    fn default() -> Self {
        Self { keep_alive: Some(DEFAULT_KEEP_ALIVE), timeout: None }
    }
}

impl Timing {
    pub fn idle_timeout(self) -> Duration {
        self.timeout.unwrap_or(DEFAULT_IDLE_TIMEOUT)
    }
}

/// `largest` is the size of datagram that a bulk transfer probes for.
pub(super) fn client_transport(timing: Timing, largest: u16) -> Arc<TransportConfig> {
    let idle = timing
        .keep_alive
        .map_or(MAX_IDLE, |every| timing.idle_timeout().max(HANDSHAKE_TIMEOUT) + every);
    transport(idle, timing.keep_alive, 0, largest)
}

fn transport(
    idle: Duration,
    keep_alive: Option<Duration>,
    streams: u32,
    largest: u16,
) -> Arc<TransportConfig> {
    let mut config = TransportConfig::default();
    congestion::configure(&mut config);
    mtu::configure(&mut config, largest);
    config
        .max_idle_timeout(idle.min(MAX_IDLE).try_into().ok())
        .keep_alive_interval(keep_alive)
        // A shorter guess sends the handshake twice on a satellite link.
        .initial_rtt(Duration::from_secs(1))
        .max_concurrent_bidi_streams(streams.into())
        .max_concurrent_uni_streams(0u32.into())
        .stream_receive_window(RECEIVE_WINDOW.into())
        .receive_window((4 * RECEIVE_WINDOW).into())
        // Datagrams are used only as pings, since quinn has no API to send a ping.
        .datagram_receive_buffer_size(Some(64));
    config.into()
}

/// A wildcard IPv6 address takes IPv4 too, and becomes IPv4 on a machine without IPv6.
pub fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = match Socket::new(Domain::for_address(address), Type::DGRAM, None) {
        Err(_) if address.ip() == Ipv6Addr::UNSPECIFIED => {
            return bind((Ipv4Addr::UNSPECIFIED, address.port()).into());
        }
        socket => socket?,
    };
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.bind(&address.into())?;
    Ok(socket.into())
}

pub(super) fn wrap(socket: UdpSocket) -> io::Result<Arc<TappedSocket>> {
    // A burst that overflows the socket is sent twice. The system may grant less than this.
    let buffers = socket2::SockRef::from(&socket);
    let _ =
        (buffers.set_recv_buffer_size(SOCKET_BUFFER), buffers.set_send_buffer_size(SOCKET_BUFFER));
    Ok(Arc::new(TappedSocket::new(TokioRuntime.wrap_udp_socket(socket)?)))
}

pub(super) fn endpoint(
    socket: Arc<dyn AsyncUdpSocket>,
    mut config: EndpointConfig,
    server: Option<quinn::ServerConfig>,
) -> io::Result<Endpoint> {
    // A client has one connection on its socket, so packets to it need no id.
    let id_len = if server.is_some() { 4 } else { 0 };
    config.cid_generator(move || Box::new(RandomConnectionIdGenerator::new(id_len)));
    Endpoint::new_with_abstract_socket(config, server, socket, Arc::new(TokioRuntime))
}

/// A server's endpoint, with the socket beneath it.
#[derive(Clone)]
pub struct Listening {
    pub endpoint: Endpoint,
    pub(super) socket: Arc<TappedSocket>,
}

pub fn listen(socket: UdpSocket, identity: &Identity) -> io::Result<Listening> {
    let mut server = quinn::ServerConfig::with_crypto(Arc::new(
        tls::server(identity).map_err(io::Error::other)?,
    ));
    server
        .transport_config(transport(MAX_IDLE, None, MAX_STREAMS, mtu::MAX_DATAGRAM))
        .max_incoming(MAX_PENDING_HANDSHAKES)
        .incoming_buffer_size(HANDSHAKE_BUFFER);
    server.validation_token.sent(0);
    // The same key after a restart, so that clients learn that their connection is gone.
    let reset_key = blake3::derive_key("edsync stateless reset", &identity.0);
    let mut config =
        EndpointConfig::new(Arc::new(ring::hmac::Key::new(ring::hmac::HMAC_SHA256, &reset_key)));
    config.min_reset_interval(RESET_INTERVAL);
    let socket = wrap(socket)?;
    Ok(Listening { endpoint: endpoint(socket.clone(), config, Some(server))?, socket })
}

/// Ends a connection, and tells the peer why.
pub(super) fn refuse(connection: &Connection, failure: &Failure) {
    congestion::close(connection, failure.code as u32, failure.message.as_bytes());
}

pub(super) fn explain(error: &ConnectionError, address: SocketAddr) -> Failure {
    let not_edsync =
        || Code::Protocol.because(format_args!("what answers at {address} is not edsyncd"));
    match error {
        ConnectionError::ApplicationClosed(close) if !close.reason.is_empty() => {
            let is_meant = |&code: &Code| close.error_code == (code as u32).into();
            let known = [Code::Refused, Code::Protocol].into_iter().find(is_meant);
            known.unwrap_or(Code::Network).because(String::from_utf8_lossy(&close.reason))
        }
        ConnectionError::TransportError(error) if error.reason.contains(tls::WRONG_KEY) => {
            Code::Refused.because(format_args!(
                "{address} has {}; if it is the right machine, compare `edsync id` there with \
                 `edsync peer list` here",
                tls::WRONG_KEY
            ))
        }
        ConnectionError::VersionMismatch => not_edsync(),
        ConnectionError::ConnectionClosed(close)
            if u64::from(close.error_code) == OTHER_APPLICATION =>
        {
            not_edsync()
        }
        ConnectionError::ConnectionClosed(close)
            if close.error_code == TransportErrorCode::CONNECTION_REFUSED =>
        {
            Code::Network.because(format_args!("{address} is at its limit of handshakes at once"))
        }
        ConnectionError::TimedOut => {
            Code::Timeout.because(format_args!("{address} stopped answering"))
        }
        ConnectionError::Reset => Code::Network.because(format_args!(
            "the peer at {address} was restarted, or has given the connection up"
        )),
        ConnectionError::ApplicationClosed(_) => {
            Code::Network.because(format_args!("{address} closed the connection"))
        }
        error => Code::Network.because(format_args!("the connection to {address} failed: {error}")),
    }
    .sanitised()
}
