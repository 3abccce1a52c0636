//! Real QUIC endpoints that upload through one pretend bottleneck, in virtual time.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn_proto::{
    ClientConfig, Connection, ConnectionHandle, DatagramEvent, Dir, Endpoint, ServerConfig,
    StreamId, TransportConfig,
};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use super::PacedController;
use crate::net::{Identity, tls};

/// The IPv4 and UDP headers of a datagram.
const HEADERS: usize = 28;
/// Each flow has its own pair of endpoints, so one address serves them all.
const ADDRESS: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 1);
/// The datagrams that quinn hands to the kernel at once.
const BATCH: usize = 10;
/// Large enough that flow control never sets the pace.
const FLOW_WINDOW: u32 = 64 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Path {
    /// Both directions share it.
    pub bits_a_second: f64,
    pub round_trip: Duration,
    /// The share of packets that is lost, in each direction.
    pub loss: f64,
    /// A packet that would wait longer than this is dropped.
    pub queue: Duration,
    /// The most by which a radio's retries hold up a packet, and all behind it.
    pub jitter: Duration,
}

struct End {
    endpoint: Endpoint,
    connection: Option<(ConnectionHandle, Connection)>,
    stream: Option<StreamId>,
}

pub struct Flow {
    /// The client, then the server.
    ends: [End; 2],
    /// The bytes that the client has yet to write.
    pub unwritten: u64,
    pub delivered: u64,
    /// IP bytes in both directions, whether they arrived or not.
    pub wire_bytes: u64,
}

/// A datagram, with the indexes of the flow and the end that it goes to.
type Datagram = (usize, usize, Vec<u8>);

pub struct Network {
    pub path: Path,
    pub flows: Vec<Flow>,
    pub now: Instant,
    busy_until: Instant,
    /// When the last packet to each end arrives.
    last_arrivals: [Instant; 2],
    /// By time of arrival and order of sending.
    in_flight: BTreeMap<(Instant, u64), Datagram>,
    sent: u64,
    random: ChaCha8Rng,
}

impl Network {
    pub fn new(path: Path, seed: u64) -> Self {
        let (now, random) = (Instant::now(), ChaCha8Rng::seed_from_u64(seed));
        let (flows, in_flight) = Default::default();
        Self {
            path,
            flows,
            now,
            busy_until: now,
            last_arrivals: [now; 2],
            in_flight,
            sent: 0,
            random,
        }
    }

    /// Starts an upload of `bytes`, with the congestion control that `configure` sets.
    pub fn start(&mut self, bytes: u64, configure: fn(&mut TransportConfig)) {
        let mut transport = TransportConfig::default();
        transport.mtu_discovery_config(None).max_idle_timeout(None);
        transport.initial_rtt(Duration::from_secs(1));
        transport.stream_receive_window(FLOW_WINDOW.into()).send_window(FLOW_WINDOW.into());
        configure(&mut transport);
        let (transport, identity) = (Arc::new(transport), Identity([1; 32]));
        let mut server = ServerConfig::with_crypto(Arc::new(tls::server(&identity).unwrap()));
        let mut client =
            ClientConfig::new(Arc::new(tls::client(&identity, identity.id()).unwrap()));
        server.transport_config(transport.clone());
        client.transport_config(transport);
        let mut ends = [None, Some(Arc::new(server))].map(|server| End {
            endpoint: Endpoint::new(Arc::default(), server, false, Some([1; 32])),
            connection: None,
            stream: None,
        });
        ends[0].connection = ends[0].endpoint.connect(self.now, client, ADDRESS, "edsync").ok();
        self.flows.push(Flow { ends, unwritten: bytes, delivered: 0, wire_bytes: 0 });
    }

    /// Runs until the first flow has delivered `bytes` in all, and returns the seconds that took.
    pub fn deliver(&mut self, bytes: u64) -> f64 {
        let start = self.now;
        while self.flows[0].delivered < bytes {
            self.step(self.now + Duration::from_secs(1));
            assert!(self.now - start < Duration::from_secs(3600), "the upload is stuck");
        }
        (self.now - start).as_secs_f64()
    }

    pub fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            self.step(end);
        }
    }

    /// Lets every end act, then moves on to the next event or to `latest`.
    fn step(&mut self, latest: Instant) {
        let mut next = latest;
        for flow in 0..self.flows.len() {
            self.flows[flow].write_and_read();
            for end in 0..2 {
                let (datagrams, timer) = self.flows[flow].ends[end].poll(self.now);
                datagrams.into_iter().for_each(|bytes| self.carry((flow, 1 - end, bytes)));
                next = next.min(timer.unwrap_or(latest));
            }
        }
        let arrival = self.in_flight.first_entry().filter(|first| first.key().0 <= next);
        // quinn's pacer can ask for a wait so short that it earns no byte.
        self.now = next.max(self.now + Duration::from_micros(100));
        if let Some(((time, _), (flow, end, bytes))) = arrival.map(|first| first.remove_entry()) {
            self.now = time;
            self.flows[flow].ends[end].receive(time, &bytes);
        }
    }

    fn carry(&mut self, datagram: Datagram) {
        let size = datagram.2.len() + HEADERS;
        self.flows[datagram.0].wire_bytes += size as u64;
        if self.busy_until - self.now > self.path.queue {
            return;
        }
        let sending = Duration::from_secs_f64(8.0 * size as f64 / self.path.bits_a_second);
        self.busy_until = self.busy_until.max(self.now) + sending;
        if self.draw() >= self.path.loss {
            self.sent += 1;
            // Most packets need no retry.
            let late = self.path.jitter.mul_f64(self.draw().powi(8));
            let arrival = &mut self.last_arrivals[datagram.1];
            *arrival = (self.busy_until + self.path.round_trip / 2 + late).max(*arrival);
            self.in_flight.insert((*arrival, self.sent), datagram);
        }
    }

    /// A random number from 0 to 1.
    fn draw(&mut self) -> f64 {
        f64::from(self.random.next_u32()) / f64::from(u32::MAX)
    }
}

impl Flow {
    fn write_and_read(&mut self) {
        let [client, server] = &mut self.ends;
        if let Some((_, connection)) = &mut client.connection {
            client.stream = client.stream.or_else(|| connection.streams().open(Dir::Uni));
            while let Some(stream) = client.stream.filter(|_| self.unwritten > 0) {
                static ZEROS: [u8; 1 << 16] = [0; 1 << 16];
                let piece = &ZEROS[..self.unwritten.min(ZEROS.len() as u64) as usize];
                let Ok(len) = connection.send_stream(stream).write(piece) else { break };
                self.unwritten -= len as u64;
            }
        }
        if let Some((_, connection)) = &mut server.connection {
            server.stream = server.stream.or_else(|| connection.streams().accept(Dir::Uni));
            let Some(stream) = server.stream else { return };
            let mut stream = connection.recv_stream(stream);
            let mut chunks = stream.read(true).unwrap();
            while let Ok(Some(chunk)) = chunks.next(usize::MAX) {
                self.delivered += chunk.bytes.len() as u64;
            }
            let _ = chunks.finalize();
        }
    }
}

impl End {
    /// Returns the datagrams to send, and when to poll again.
    fn poll(&mut self, now: Instant) -> (Vec<Vec<u8>>, Option<Instant>) {
        let Some((_, connection)) = &mut self.connection else { return (Vec::new(), None) };
        connection.handle_timeout(now);
        tick(connection, now);
        let (mut datagrams, mut batch) = (Vec::new(), Vec::new());
        while let Some(transmit) = connection.poll_transmit(now, BATCH, &mut batch) {
            let size = transmit.segment_size.unwrap_or(transmit.size);
            datagrams.extend(batch.chunks(size).map(Vec::from));
            batch.clear();
        }
        let due = tick(connection, now);
        (datagrams, connection.poll_timeout().into_iter().chain(due).min())
    }

    fn receive(&mut self, now: Instant, datagram: &[u8]) {
        let buffer = &mut Vec::new();
        let event = self.endpoint.handle(now, ADDRESS, None, None, datagram.into(), buffer);
        match (event, &mut self.connection) {
            (Some(DatagramEvent::ConnectionEvent(_, event)), Some((_, connection))) => {
                connection.handle_event(event);
            }
            (Some(DatagramEvent::NewConnection(incoming)), _) => {
                self.connection = self.endpoint.accept(incoming, now, buffer, None).ok();
            }
            _ => {}
        }
    }
}

/// Does for our controller what `keep_pace` does in real time.
fn tick(connection: &Connection, now: Instant) -> Option<Instant> {
    let controller = connection.congestion_state().clone_box().into_any();
    controller.downcast::<PacedController>().ok()?.shared.pacer.lock().tick(now)
}
