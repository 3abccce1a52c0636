//! A peer that the tests play by hand, with the keys of a real one.

use std::net::{SocketAddr, UdpSocket};

use edsync::net::quic::{self, Timing};
use edsync::net::{Approach, Carrier, Identity, Link, connect, connect_to};
use edsync::protocol::listing::ListWriter;
use edsync::protocol::{Begin, Extent, Failure, Hello, Job, Message, Offer, Options, VERSION};
use edsync::tree::{Attrs, Entry, Kind, Ownership, PathSet, RelPath};
use tokio::runtime::Runtime;

use crate::support::{Lab, Process};

pub struct Peer {
    runtime: Runtime,
    identity: Identity,
}

impl Peer {
    pub fn of(lab: &Lab, machine: &str) -> Self {
        let identity = Identity::load_or_create(&lab.path(machine).join("key")).unwrap();
        Self { runtime: Runtime::new().unwrap(), identity }
    }

    pub fn connect(&self, lab: &Lab, server: &Process) -> Link {
        let (address, id) = (server.address(), lab.id("server").parse().unwrap());
        let link = async {
            let (timing, approach) = (Timing::default(), Approach::Direct);
            Link::over_quic(connect(&address, &self.identity, id, timing, approach).await?).await
        };
        self.runtime.block_on(link).unwrap()
    }

    pub fn ask(&self, lab: &Lab, server: &Process, job: Job, options: Options) -> Link {
        let mut link = self.connect(lab, server);
        greet(&mut link, job, options);
        link
    }

    /// Another link on the same connection.
    pub fn beside(&self, link: &Link) -> Link {
        self.runtime.block_on(Link::over_quic(link.carrier.clone())).unwrap()
    }

    /// Starts a handshake, and waits for nothing.
    pub fn dial(&self, address: SocketAddr) {
        let identity = self.identity.clone();
        self.runtime.spawn(async move {
            connect_to(address, &identity, identity.id(), Timing::default()).await
        });
    }

    /// Runs `arguments` on the client against this peer as `server`, which `play` answers for.
    pub fn answer(
        &self,
        lab: &Lab,
        arguments: &str,
        play: impl FnOnce(&mut Link) -> Result<(), Failure> + Send,
    ) -> crate::support::Ran {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        lab.run(&format!(
            "peer add server {} {}",
            self.identity.id(),
            socket.local_addr().unwrap()
        ))
        .ok();
        let listening =
            self.runtime.block_on(async { quic::listen(socket, &self.identity) }).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let accept = async {
                    let connection = listening.endpoint.accept().await.unwrap().await.unwrap();
                    Link::over_quic(Carrier::accepted(connection, &listening)).await
                };
                let mut link = self.runtime.block_on(accept).unwrap();
                link.receive_bytes(&mut [0]).unwrap();
                assert!(matches!(link.receive(), Ok(Message::Hello(_))));
                if play(&mut link).is_ok() {
                    refusal(&mut link);
                }
            });
            lab.run(arguments)
        })
    }
}

pub fn greet(link: &mut Link, job: Job, options: Options) {
    link.send_bytes(&[VERSION]).unwrap();
    link.send(Message::Hello(Box::new(Hello { job, options }))).unwrap();
}

/// Reads until the link fails.
pub fn refusal(link: &mut Link) -> Failure {
    std::iter::repeat_with(|| link.receive()).find_map(Result::err).unwrap()
}

pub fn path(text: &str) -> RelPath {
    RelPath::new(text.as_bytes()).unwrap()
}

pub fn entry(name: &str, kind: Kind) -> Entry {
    Entry {
        path: path(name),
        kind,
        attrs: Attrs { mode: 0o755, ..Attrs::default() },
        stamp: Default::default(),
    }
}

pub fn file(name: &str, size: u64) -> Entry {
    entry(name, Kind::File { size, hash: None })
}

pub fn begin(scope: &str) -> Message {
    Message::Begin(Begin { scope: PathSet::from_iter([path(scope)]), lone: false, root_id: None })
}

pub fn entries(entries: &[Entry]) -> Message {
    let mut writer = ListWriter::new(Ownership::Both);
    Message::Entries(entries.iter().map(|entry| writer.entry(entry, None)).collect())
}

pub fn offer(extent: Extent) -> Message {
    Message::Offer(Offer {
        extent,
        scan_ok: true,
        unread: PathSet::default(),
        empty_roots: PathSet::default(),
    })
}

pub const PARTIAL: Extent = Extent::Partial { check: None };
