//! Accepting connections within limits, and dropping those of peers whose rights are taken away.

mod registry;

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quinn::{Connecting, Endpoint};
use registry::{Registry, Ticket};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::config::Config;
use crate::net::{Carrier, Link, PeerId, quic};
use crate::protocol::{Code, Failure};
use crate::server::{Access, Server};
use crate::sync::{Context, LOCK_POLL};

/// Beyond the first number of connections without a known key, a client must prove its address,
/// and gets only its share. Beyond the second it is turned away.
const STRANGERS: (usize, usize) = (256, 2048);
const HANDSHAKES_OF_AN_ADDRESS: usize = 128;
/// Each link is a thread.
const MAX_LINKS: usize = 1024;
/// Of links, and of connections.
const MAX_OF_A_PEER: usize = 256;
/// How long a connection may stay without ever opening a link.
const FIRST_LINK_TIMEOUT: Duration = Duration::from_secs(20);
/// In tries of the lock: how often the writers that are in the way are pinged.
const PING_EVERY: u32 = 250;
/// How long a connection has to answer when a writer waits for it, and when its key is near a limit.
const WRITER_GRACE: Duration = Duration::from_millis(600);
const CROWD_GRACE: Duration = Duration::from_secs(10);
/// Anybody can cause a refusal, so no more are logged than one in this time.
const REFUSALS_APART: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Listener {
    config: watch::Receiver<Arc<Config>>,
    context: Context,
    stop: CancellationToken,
    handshakes: Registry<IpAddr>,
    connections: Registry<(PeerId, Carrier)>,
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
        let carriers = self.connections.filter_map(|(_, carrier)| Some(carrier.clone()));
        carriers.iter().for_each(|carrier| carrier.hang_up(&Code::Network.because(why)));
    }

    /// Returns when the endpoint is closed, or its socket has failed.
    pub async fn run(self, endpoint: Endpoint) {
        while let Some(incoming) = endpoint.accept().await {
            // quinn keeps a connection for up to a minute after it was closed, so those count too.
            let strangers = endpoint.open_connections().saturating_sub(self.connections.len());
            let address = incoming.remote_address().ip();
            let own =
                || self.handshakes.filter_map(|&other| (other == address).then_some(())).len();
            if strangers >= STRANGERS.0
                && incoming.may_retry()
                && !incoming.remote_address_validated()
            {
                drop(incoming.retry());
            } else if strangers >= STRANGERS.1
                || (strangers >= STRANGERS.0 && own() >= HANDSHAKES_OF_AN_ADDRESS)
            {
                incoming.refuse();
            } else if let Ok(connecting) = incoming.accept() {
                tokio::spawn(self.clone().connection(connecting, self.handshakes.enter(address)));
            }
        }
    }

    async fn connection(mut self, connecting: Connecting, handshake: Ticket<IpAddr>) {
        let Ok(Ok(connection)) = timeout(quic::HANDSHAKE_TIMEOUT, connecting).await else { return };
        drop(handshake);
        let (Some(id), address) = (quic::peer_of(&connection), connection.remote_address()) else {
            return;
        };
        let carrier = Carrier::from(connection);
        let rights = |config: &Config| {
            config.name_of(id).map(|name| (name.to_owned(), Access::of_peer(config, name)))
        };
        let Some((mut peer, mut access)) = rights(&self.config.borrow_and_update()) else {
            self.log_stranger(id, address);
            return carrier.hang_up(&unknown_key(id));
        };
        tracing::debug!("{peer} connected from {address}");
        let _listed = self.connections.enter((id, carrier.clone()));
        if self.thin_out(id) > MAX_OF_A_PEER {
            return carrier.hang_up(&crowded(&peer));
        }
        let (stop, mut idle_timeout) = (self.stop.child_token(), FIRST_LINK_TIMEOUT);
        let unused = Code::Timeout.because("the connection was never used");
        loop {
            tokio::select! {
                // First, so that no link is served under rights that are gone.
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

    fn log_stranger(&self, id: PeerId, address: SocketAddr) {
        let mut last = self.last_refusal.lock();
        if last.is_none_or(|last| last.elapsed() >= REFUSALS_APART) {
            *last = Some(Instant::now());
            tracing::warn!("refused the unknown key {id} from {address}");
        }
    }

    /// Without keep-alives, the connections of a peer that restarted stay for a day. So they are
    /// pinged when the key nears a limit. Returns how many it has.
    fn thin_out(&self, id: PeerId) -> usize {
        let own = self.connections.filter_map(|open| (open.0 == id).then(|| open.1.clone()));
        let count = own.len();
        if count.max(self.links_of(id)) >= MAX_OF_A_PEER / 2 {
            probe(own, CROWD_GRACE, "the connection was silent while its key was near a limit");
        }
        count
    }

    fn links_of(&self, id: PeerId) -> usize {
        self.links.filter_map(|&other| (other == id).then_some(())).len()
    }

    fn serve(&self, link: Link, id: PeerId, peer: String, access: Access) {
        let listed = self.links.enter(id);
        if self.links.len() > MAX_LINKS || self.links_of(id) > MAX_OF_A_PEER {
            // The other links of its connection go on.
            let failure = crowded(&peer);
            return drop(tokio::task::spawn_blocking(move || link.end(Some(&failure))));
        }
        // A writer that was killed holds its folder until its connection is known to be dead.
        let (connections, runtime) = (self.connections.clone(), Handle::current());
        let on_contention = Arc::new(move |folder: &Path, tries: u32| {
            if tries % PING_EVERY == 2 {
                let _within = runtime.enter();
                let holders = connections.filter_map(|(_, carrier)| {
                    carrier.writers.are_in_the_way_of(folder).then(|| carrier.clone())
                });
                probe(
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
            let _listed = listed;
            match server.serve(link) {
                Err(failure) if failure.code != Code::Signal => {
                    tracing::warn!("{}: {failure}", server.peer)
                }
                _ => {}
            }
        });
    }
}

fn probe(carriers: Vec<Carrier>, grace: Duration, why: &'static str) {
    for carrier in carriers {
        tokio::spawn(async move { carrier.drop_if_dead(grace, &Code::Network.because(why)).await });
    }
}

/// It passes, so a mirror tries again as after a lost link.
fn crowded(peer: &str) -> Failure {
    tracing::warn!("refused {peer}: too many transfers at once");
    Code::Network.because(format_args!(
        "the peer is at its limit of {MAX_OF_A_PEER} transfers for one key, or {MAX_LINKS} in all"
    ))
}

fn unknown_key(id: PeerId) -> Failure {
    Code::Refused.because(format_args!(
        "unknown key: the peer does not know this machine. Run there, with a name of your choice, \
         and reload edsyncd:\n  edsync peer add NAME {id}"
    ))
}
