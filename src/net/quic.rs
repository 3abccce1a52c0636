//! QUIC endpoints, tuned so that a short exchange costs little more than its handshake.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use quinn::{
    AckFrequencyConfig, AsyncUdpSocket, Connection, ConnectionError, Endpoint, EndpointConfig,
    Runtime, TokioRuntime, TransportConfig, TransportErrorCode,
};
use quinn_proto::RandomConnectionIdGenerator;
use socket2::{Domain, Socket, Type};
use tokio::time::{sleep, timeout};

use super::first_flight::SparingSocket;
pub use super::tls::peer_of;
use super::{Carrier, Identity, PeerId, congestion, tls};
use crate::protocol::{Code, Failure, Result};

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
/// The wait for an ICMP error after a probe. Chosen: longer than a satellite round trip.
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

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

fn transport(idle: Duration, keep_alive: Option<Duration>, streams: u32) -> Arc<TransportConfig> {
    let mut acks = AckFrequencyConfig::default();
    acks.ack_eliciting_threshold(congestion::ACK_THRESHOLD.into())
        .max_ack_delay(Some(congestion::MAX_ACK_DELAY));
    let mut config = TransportConfig::default();
    config
        .max_idle_timeout(idle.min(MAX_IDLE).try_into().ok())
        .keep_alive_interval(keep_alive)
        // A shorter guess sends the handshake twice on a satellite link.
        .initial_rtt(Duration::from_secs(1))
        // Probes cost 4 kB or more, and save only 1% of a bulk transfer.
        .mtu_discovery_config(None)
        .ack_frequency_config(Some(acks))
        .congestion_controller_factory(Arc::new(congestion::BoundedFactory))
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

fn wrap(socket: UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
    // A burst that overflows the socket is sent twice. The system may grant less than this.
    let buffers = socket2::SockRef::from(&socket);
    let _ =
        (buffers.set_recv_buffer_size(SOCKET_BUFFER), buffers.set_send_buffer_size(SOCKET_BUFFER));
    TokioRuntime.wrap_udp_socket(socket)
}

fn endpoint(
    socket: Arc<dyn AsyncUdpSocket>,
    mut config: EndpointConfig,
    server: Option<quinn::ServerConfig>,
) -> io::Result<Endpoint> {
    // A client has one connection on its socket, so packets to it need no id.
    let id_len = if server.is_some() { 4 } else { 0 };
    config.cid_generator(move || Box::new(RandomConnectionIdGenerator::new(id_len)));
    Endpoint::new_with_abstract_socket(config, server, socket, Arc::new(TokioRuntime))
}

pub fn listen(socket: UdpSocket, identity: &Identity) -> io::Result<Endpoint> {
    let mut server = quinn::ServerConfig::with_crypto(Arc::new(
        tls::server(identity).map_err(io::Error::other)?,
    ));
    server
        .transport_config(transport(MAX_IDLE, None, MAX_STREAMS))
        .max_incoming(MAX_PENDING_HANDSHAKES)
        .incoming_buffer_size(HANDSHAKE_BUFFER);
    server.validation_token.sent(0);
    // The same key after a restart, so that clients learn that their connection is gone.
    let reset_key = blake3::derive_key("edsync stateless reset", &identity.0);
    let mut config =
        EndpointConfig::new(Arc::new(ring::hmac::Key::new(ring::hmac::HMAC_SHA256, &reset_key)));
    // A reset is as large as the packet that it answers, and a whole window of packets may be in
    // flight, so resets are rate-limited. The limit is shared by all clients, so after a restart
    // those that were sending find out one at a time.
    config.min_reset_interval(Duration::from_millis(500));
    endpoint(wrap(socket)?, config, Some(server))
}

fn wildcard_for(address: SocketAddr) -> SocketAddr {
    if address.is_ipv6() {
        (Ipv6Addr::UNSPECIFIED, 0).into()
    } else {
        (Ipv4Addr::UNSPECIFIED, 0).into()
    }
}

/// `host` may end in a port. Its name is resolved anew on every call.
pub async fn connect(
    host: &str,
    identity: &Identity,
    server: PeerId,
    timing: Timing,
) -> Result<Carrier> {
    let resolved = match tokio::net::lookup_host(host).await {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
            tokio::net::lookup_host((host.trim_matches(['[', ']']), DEFAULT_PORT))
                .await
                .map(Vec::from_iter)
        }
        _ if host.parse::<Ipv6Addr>().is_ok() => {
            tokio::net::lookup_host((host, DEFAULT_PORT)).await.map(Vec::from_iter)
        }
        resolved => resolved.map(Vec::from_iter),
    };
    let addresses = resolved
        .map_err(|error| Code::Network.of(format_args!("cannot resolve {host}"), &error))?;
    let mut failure = Code::Network.because(format_args!("{host} has no address"));
    let timeout_per_address =
        timing.timeout.unwrap_or(HANDSHAKE_TIMEOUT) / addresses.len().clamp(1, 3) as u32;
    for address in addresses {
        let silent = if timing.timeout.is_some() { Code::Timeout } else { Code::Network };
        failure = match timeout(timeout_per_address, connect_to(address, identity, server, timing))
            .await
        {
            Ok(Ok(carrier)) => return Ok(carrier),
            Ok(Err(failure)) if failure.code == Code::Refused => return Err(failure),
            Ok(Err(failure)) => failure,
            Err(_) => silent.because(format_args!(
                "no answer from {address}; is edsyncd running there, and its UDP port open?"
            )),
        };
    }
    Err(failure)
}

pub async fn connect_to(
    address: SocketAddr,
    identity: &Identity,
    server: PeerId,
    timing: Timing,
) -> Result<Carrier> {
    let failed = |error: &dyn std::fmt::Display| {
        Code::Network.because(format_args!("cannot reach {address}: {error}"))
    };
    let socket = bind(wildcard_for(address)).and_then(wrap).map_err(|error| failed(&error))?;
    let socket = Arc::new(SparingSocket::new(socket));
    let endpoint = endpoint(socket.clone(), EndpointConfig::default(), None);
    let mut config = quinn::ClientConfig::new(Arc::new(
        tls::client(identity, server).map_err(|error| failed(&error))?,
    ));
    let idle = timing
        .keep_alive
        .map_or(MAX_IDLE, |every| timing.idle_timeout().max(HANDSHAKE_TIMEOUT) + every);
    config.transport_config(transport(idle, timing.keep_alive, 0));
    let connecting =
        endpoint.map_err(|error| failed(&error))?.connect_with(config, address, "edsync");
    let closed = async {
        // Probing sooner would cost every connection over a long link an extra packet.
        let mut wait = Duration::from_millis(700);
        loop {
            sleep(wait).await;
            if let Some(error) = refusal(address).await {
                return error;
            }
            wait *= 2;
        }
    };
    let connecting = connecting.map_err(|error| failed(&error))?;
    let absent = |error| Code::Network.of(format_args!("no edsyncd answers at {address}"), &error);
    let connection = tokio::select! {
        connected = connecting => connected.map_err(|error| explain(&error, address))?,
        error = closed => return Err(absent(error)),
    };
    Ok(Carrier::over(connection, socket.unsent()))
}

/// Probes `address`, and returns the error if nothing listens there. quinn's own socket does not
/// report such errors.
pub(super) async fn refusal(address: SocketAddr) -> Option<io::Error> {
    let socket = tokio::net::UdpSocket::bind(wildcard_for(address)).await.ok()?;
    if let Err(error) = async { socket.connect(address).await.and(socket.send(&[0]).await) }.await {
        return Some(error);
    }
    timeout(PROBE_TIMEOUT, socket.ready(tokio::io::Interest::ERROR)).await.ok()?.ok()?;
    socket.take_error().ok()?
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
