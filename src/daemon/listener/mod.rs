//! Accepting connections within limits, and dropping those of peers whose rights are taken away.

mod registry;

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quinn::Connecting;
use registry::{Registry, Ticket};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::config::Config;
use crate::net::quic::{self, Listening};
use crate::net::{Carrier, Link, PeerId};
use crate::protocol::{Code, Failure};
use crate::server::{Access, Server};
use crate::sync::{Context, HeldFolders, LOCK_POLL};

/// From this many connections without a known key, a new client must validate its address with a
/// QUIC Retry (RFC 9000, section 8.1.2), and `MAX_HANDSHAKES_PER_ADDRESS` applies. Chosen: trades
/// an extra round trip against the state that spoofed addresses can take.
const UNAUTHENTICATED_RETRY_THRESHOLD: usize = 256;
/// From this many connections without a known key, new clients are refused. Chosen: trades room for
/// a burst of real peers against memory.
const MAX_UNAUTHENTICATED: usize = 2048;
/// Chosen: room for many peers behind one NAT, while one address gets only a sixteenth of
/// `MAX_UNAUTHENTICATED`.
const MAX_HANDSHAKES_PER_ADDRESS: usize = 128;
/// Each link is a thread. Chosen: trades concurrent transfers against memory.
const MAX_LINKS: usize = 1024;
/// The limit on one peer's links, and separately on its connections. Chosen: a quarter of
/// `MAX_LINKS`, so that one peer cannot take them all.
const MAX_PER_PEER: usize = 256;
/// How long a connection may stay open before its first link. Chosen: trades tolerance of slow
/// links against keeping unused connections.
const FIRST_LINK_TIMEOUT: Duration = Duration::from_secs(20);
/// While a writer waits for a lock, the holders are pinged once in this many tries. Chosen: at one
/// try per `LOCK_POLL`, that is every 5 s.
const PING_EVERY: u32 = 250;
/// The try at which the first ping is sent. Chosen: a lock that is released at once causes no ping.
const FIRST_PING_TRY: u32 = 2;
/// How long a connection has to answer a ping when a writer waits for its lock. Chosen: trades the
/// wait of that writer against dropping a slow but live connection.
const WRITER_GRACE: Duration = Duration::from_millis(600);
/// How long a connection has to answer a ping when its peer nears `MAX_PER_PEER`. Chosen: longer
/// than `WRITER_GRACE`, since nothing waits for the answer.
const NEAR_LIMIT_GRACE: Duration = Duration::from_secs(10);
/// Anybody can cause a refusal, so at most one is logged in this time. Chosen: trades a complete
/// log against a flooded one.
const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Listener {
    config: watch::Receiver<Arc<Config>>,
    context: Context,
    stop: CancellationToken,
    handshakes: Registry<IpAddr>,
    connections: Registry<(PeerId, Carrier, Arc<HeldFolders>)>,
    links: Registry<PeerId>,
    last_refusal: Arc<Mutex<Option<Instant>>>,
}

impl Listener {
    pub fn new(
        config: watch::Receiver<Arc<Config>>,
        context: Context,
        stop: CancellationToken,
    ) -> Self {
        let (handshakes, connections, links, last_refusal) = Default::default();
        Self { config, context, stop, handshakes, connections, links, last_refusal }
    }

    pub fn link_count(&self) -> usize {
        self.links.len()
    }

    /// Tells every peer why its connection ends.
    pub fn hang_up(&self, why: &str) {
        let carriers = self.connections.filter_map(|(_, carrier, _)| Some(carrier.clone()));
        carriers.iter().for_each(|carrier| carrier.hang_up(&Code::Network.because(why)));
    }

    /// Returns when the endpoint is closed, or its socket has failed.
    pub async fn run(self, listening: Listening) {
        let endpoint = &listening.endpoint;
        while let Some(incoming) = endpoint.accept().await {
            // quinn keeps a connection for up to a minute after it was closed, so those count too.
            let unauthenticated =
                endpoint.open_connections().saturating_sub(self.connections.len());
            let address = incoming.remote_address().ip();
            let own =
                || self.handshakes.filter_map(|&other| (other == address).then_some(())).len();
            if unauthenticated >= UNAUTHENTICATED_RETRY_THRESHOLD
                && incoming.may_retry()
                && !incoming.remote_address_validated()
            {
                drop(incoming.retry());
            } else if unauthenticated >= MAX_UNAUTHENTICATED
                || (unauthenticated >= UNAUTHENTICATED_RETRY_THRESHOLD
                    && own() >= MAX_HANDSHAKES_PER_ADDRESS)
            {
                incoming.refuse();
            } else if let Ok(connecting) = incoming.accept() {
                let handshake = self.handshakes.enter(address);
                tokio::spawn(self.clone().connection(connecting, handshake, listening.clone()));
            }
        }
    }

    async fn connection(
        mut self,
        connecting: Connecting,
        handshake: Ticket<IpAddr>,
        listening: Listening,
    ) {
        let Ok(Ok(connection)) = timeout(quic::HANDSHAKE_TIMEOUT, connecting).await else { return };
        drop(handshake);
        let (Some(id), address) = (quic::peer_of(&connection), connection.remote_address()) else {
            return;
        };
        let carrier = Carrier::accepted(connection, &listening);
        let rights = |config: &Config| {
            config.name_of(id).map(|name| (name.to_owned(), Access::of_peer(config, name)))
        };
        let Some((mut peer, mut access)) = rights(&self.config.borrow_and_update()) else {
            self.log_unknown_key(id, address);
            return carrier.hang_up(&unknown_key(id));
        };
        tracing::debug!("{peer} connected from {address}");
        self.context.held_folders = Arc::default();
        let _ticket =
            self.connections.enter((id, carrier.clone(), self.context.held_folders.clone()));
        if self.prune_connections(id) > MAX_PER_PEER {
            return carrier.hang_up(&too_many_transfers(&peer));
        }
        let (stop, mut idle_timeout) = (self.stop.child_token(), FIRST_LINK_TIMEOUT);
        let unused = Code::Timeout.because("the connection was never used");
        loop {
            tokio::select! {
                // Check the configuration first, so that no link is served under revoked rights.
                biased;
                Ok(()) = self.config.changed() => match rights(&self.config.borrow_and_update()) {
                    Some(now) if now.1.includes(&access) => (peer, access) = now,
                    now => {
                        tracing::info!("dropped {peer}, whose rights have changed");
                        let changed = Code::Network.because("the peer's configuration has changed");
                        carrier.hang_up(&now.map_or_else(|| unknown_key(id), |_| changed));
                        return stop.cancel();
                    }
                },
                link = timeout(idle_timeout, Link::over_quic(carrier.clone())) => match link {
                    Ok(Ok(mut link)) => {
                        (link.stop, idle_timeout) = (stop.clone(), Duration::MAX);
                        self.serve(link, id, peer.clone(), access.clone());
                    }
                    Ok(Err(failure)) => return tracing::debug!("{peer} left: {failure}"),
                    Err(_) => return carrier.hang_up(&unused),
                },
            }
        }
    }

    fn log_unknown_key(&self, id: PeerId, address: SocketAddr) {
        let mut last = self.last_refusal.lock();
        if last.is_none_or(|last| last.elapsed() >= REFUSAL_LOG_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!("refused the unknown key {id} from {address}");
        }
    }

    /// Pings a peer's connections when it nears its limit, and drops the dead ones. Without
    /// keep-alives, the connections of a peer that restarted would stay for a day. Returns how many
    /// connections the peer had before.
    fn prune_connections(&self, id: PeerId) -> usize {
        let own = self.connections.filter_map(|open| (open.0 == id).then(|| open.1.clone()));
        let count = own.len();
        if count.max(self.links_of(id)) >= MAX_PER_PEER / 2 {
            drop_dead_connections(
                own,
                NEAR_LIMIT_GRACE,
                "the connection was silent while its key was near a limit",
            );
        }
        count
    }

    fn links_of(&self, id: PeerId) -> usize {
        self.links.filter_map(|&other| (other == id).then_some(())).len()
    }

    fn serve(&self, link: Link, id: PeerId, peer: String, access: Access) {
        let ticket = self.links.enter(id);
        if self.links.len() > MAX_LINKS || self.links_of(id) > MAX_PER_PEER {
            // Refuse only this link. The others on its connection continue.
            let failure = too_many_transfers(&peer);
            return drop(tokio::task::spawn_blocking(move || link.end(Some(&failure))));
        }
        // A writer that was killed holds its folder until its connection is known to be dead.
        let (connections, runtime) = (self.connections.clone(), Handle::current());
        let on_contention = Arc::new(move |folder: &Path, tries: u32| {
            if tries % PING_EVERY == FIRST_PING_TRY {
                let _runtime_guard = runtime.enter();
                let holders = connections
                    .filter_map(|(_, carrier, held)| held.overlap(folder).then(|| carrier.clone()));
                drop_dead_connections(
                    holders,
                    WRITER_GRACE,
                    "the connection was silent while another writer waited",
                );
            }
            std::thread::sleep(LOCK_POLL);
        });
        let state_cap = self.config.borrow().state_cap;
        let (patch_cache, progress) = Default::default();
        let context =
            Context { on_contention, state_cap, patch_cache, progress, ..self.context.clone() };
        let server = Server {
            access,
            context,
            peer,
            key: Some(id),
            start_watching: Some(crate::watch::for_server),
        };
        let _ = std::thread::Builder::new().spawn(move || {
            let _ticket = ticket;
            match server.serve(link) {
                Err(failure) if failure.code != Code::Signal => {
                    tracing::warn!("{}: {failure}", server.peer)
                }
                _ => {}
            }
        });
    }
}

fn drop_dead_connections(carriers: Vec<Carrier>, grace: Duration, why: &'static str) {
    for carrier in carriers {
        tokio::spawn(async move { carrier.drop_if_dead(grace, &Code::Network.because(why)).await });
    }
}

/// The condition is temporary, so it is a network failure, which a mirror retries as it does a lost
/// link.
fn too_many_transfers(peer: &str) -> Failure {
    tracing::warn!("refused {peer}: too many transfers at once");
    Code::Network.because(format_args!(
        "the peer is at its limit of {MAX_PER_PEER} transfers for one key, or {MAX_LINKS} in all"
    ))
}

fn unknown_key(id: PeerId) -> Failure {
    Code::Refused.because(format_args!(
        "unknown key: the peer does not know this machine. Run there, with a name of your choice, \
         and reload edsyncd:\n  edsync peer add NAME {id}"
    ))
}
