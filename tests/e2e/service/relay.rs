//! A UDP relay on loopback that stands for a NAT, and for a link that goes down.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use super::site::Site;
use crate::support::{Lab, Process};

/// A client asks whether the port is open with a datagram no longer than this, from another socket.
const KNOCK_LEN: usize = 22;

pub struct Relay(Arc<Shared>);

struct Shared {
    /// Where the client sends to, and the two addresses that the server may see it at.
    front: UdpSocket,
    backs: [UdpSocket; 2],
    back_in_use: AtomicUsize,
    client: Mutex<Option<SocketAddr>>,
    memory_budget: AtomicU64,
    /// Counts down to a packet that is lost.
    until_loss: AtomicU64,
    /// That packet, and whether it has come again.
    lost: Mutex<(Vec<u8>, bool)>,
    /// How long each packet is held up.
    delay: Mutex<Duration>,
    /// The longest datagram that gets through, and the longest that did.
    max_size: AtomicU64,
    largest: AtomicU64,
    closed: AtomicBool,
}

impl Relay {
    /// Puts itself into the client's configuration, in the server's place.
    pub fn before(server: &Process, lab: &Lab) -> Self {
        let bind = || {
            let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
            socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
            socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20).unwrap();
            socket
        };
        let shared = Arc::new(Shared {
            front: bind(),
            backs: [bind(), bind()],
            back_in_use: 0.into(),
            client: None.into(),
            memory_budget: u64::MAX.into(),
            until_loss: u64::MAX.into(),
            lost: Mutex::default(),
            delay: Mutex::default(),
            max_size: u64::MAX.into(),
            largest: 0.into(),
            closed: false.into(),
        });
        let address = shared.front.local_addr().unwrap().to_string();
        lab.substitute("client/config.toml", &server.address(), &address);
        for back in [None, Some(0), Some(1)] {
            let (shared, server) = (shared.clone(), server.address().parse().unwrap());
            thread::spawn(move || shared.forward(back, server));
        }
        Self(shared)
    }

    /// The server sees the client at another port, and the old one leads nowhere.
    pub fn change_address(&self) {
        self.0.back_in_use.fetch_xor(1, SeqCst);
    }

    /// After so many more bytes, all packets are dropped.
    pub fn allow(&self, bytes: u64) {
        self.0.memory_budget.store(bytes, SeqCst);
    }

    /// After so many more packets, one is dropped.
    pub fn lose_one_after(&self, packets: u64) {
        self.0.until_loss.store(packets, SeqCst);
    }

    /// The bytes in both directions, if no limit was ever set.
    pub fn carried(&self) -> u64 {
        u64::MAX - self.0.memory_budget.load(SeqCst)
    }

    pub fn saw_lost_packet_again(&self) -> bool {
        self.0.lost.lock().unwrap().1
    }

    /// From now on, each packet waits this long after the one before it.
    pub fn delay(&self, delay: Duration) {
        *self.0.delay.lock().unwrap() = delay;
    }

    /// From now on, longer datagrams are dropped.
    pub fn limit_size(&self, bytes: u64) {
        self.0.max_size.store(bytes, SeqCst);
    }

    pub fn largest(&self) -> u64 {
        self.0.largest.load(SeqCst)
    }

    pub fn is_blocked(&self) -> bool {
        self.0.memory_budget.load(SeqCst) == 0
    }
}

impl Shared {
    fn loses(&self, packet: &[u8]) -> bool {
        let (is_due, mut lost) =
            (self.until_loss.fetch_sub(1, SeqCst) == 0, self.lost.lock().unwrap());
        match is_due {
            true => *lost = (packet.into(), false),
            false => lost.1 |= lost.0 == packet,
        }
        is_due
    }

    /// Passes on what arrives at one of the back sockets, or else at the front.
    fn forward(&self, back: Option<usize>, server: SocketAddr) {
        let (socket, mut packet) = (back.map_or(&self.front, |at| &self.backs[at]), [0; 2048]);
        while !self.closed.load(SeqCst) {
            let Ok((len, from)) = socket.recv_from(&mut packet) else { continue };
            let spend = |left: u64| (left > 0).then(|| left.saturating_sub(len as u64));
            if self.memory_budget.try_update(SeqCst, SeqCst, spend).is_err()
                || self.loses(&packet[..len])
                || len as u64 > self.max_size.load(SeqCst)
            {
                continue;
            }
            self.largest.fetch_max(len as u64, SeqCst);
            let delay = *self.delay.lock().unwrap();
            thread::sleep(delay);
            let (in_use, mut client) = (self.back_in_use.load(SeqCst), self.client.lock().unwrap());
            match (back, *client) {
                (None, _) if len > KNOCK_LEN => {
                    *client = Some(from);
                    let _ = self.backs[in_use].send_to(&packet[..len], server);
                }
                (Some(back), Some(client)) if back == in_use => {
                    let _ = self.front.send_to(&packet[..len], client);
                }
                _ => {}
            }
        }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.0.closed.store(true, SeqCst);
    }
}
