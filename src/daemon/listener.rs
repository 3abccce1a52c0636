//! Accepting connections, and dropping those of peers whose rights are taken away.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quinn::{Endpoint, Incoming};
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::config::Config;
use super::serve::{Access, Server};
use crate::net::{Carrier, Link, PeerId, quic};
use crate::protocol::{Code, Failure};
use crate::sync::Context;

/// Beyond the first number of handshakes at once, a client must first prove its address. Beyond
/// the second it is turned away.
const HANDSHAKES: (usize, usize) = (256, 1024);
/// Each link is a thread.
const MOST_LINKS: usize = 1024;
const MOST_LINKS_OF_A_PEER: usize = 256;
/// How long a connection may stay without ever opening a link.
const FIRST_LINK_TIMEOUT: Duration = Duration::from_secs(20);
/// In tries of the lock: how often the other writers are pinged.
const PING_EVERY: u32 = 250;

/// The links that are being served, by a number of their own.
type Links = HashMap<u64, (PeerId, Carrier)>;

#[derive(Clone)]
pub struct Listener {
    config: watch::Receiver<Arc<Config>>,
    context: Context,
    stop: CancellationToken,
    handshakes: Arc<Semaphore>,
    /// With the last number that was given out.
    links: Arc<Mutex<(u64, Links)>>,
}

impl Listener {
    pub fn new(
        config: watch::Receiver<Arc<Config>>,
        context: Context,
        stop: CancellationToken,
    ) -> Self {
        Self {
            config,
            context,
            stop,
            handshakes: Semaphore::new(HANDSHAKES.1).into(),
            links: Arc::default(),
        }
    }

    pub fn link_count(&self) -> usize {
        self.links.lock().1.len()
    }

    pub async fn run(self, endpoint: Endpoint) {
        while let Some(incoming) = endpoint.accept().await {
            let busy = HANDSHAKES.1 - self.handshakes.available_permits() >= HANDSHAKES.0;
            match self.handshakes.clone().try_acquire_owned() {
                Ok(_) if busy && !incoming.remote_address_validated() => drop(incoming.retry()),
                Ok(permit) => drop(tokio::spawn(self.clone().connection(incoming, permit))),
                Err(_) => incoming.refuse(),
            }
        }
    }

    async fn connection(mut self, incoming: Incoming, handshake: impl Send) {
        let Ok(Ok(connection)) = timeout(quic::HANDSHAKE_TIMEOUT, incoming).await else { return };
        drop(handshake);
        let (Some(id), address) = (quic::peer_of(&connection), connection.remote_address()) else {
            return;
        };
        let carrier = Carrier::from(connection);
        let rights = |config: &Config| {
            config.name_of(id).map(|name| (name.to_owned(), Access::of_peer(config, name)))
        };
        let Some((mut peer, mut access)) = rights(&self.config.borrow_and_update()) else {
            tracing::warn!("refused the unknown key {id} from {address}");
            return carrier.hang_up(&unknown_key(id));
        };
        let (stop, mut patience) = (self.stop.child_token(), FIRST_LINK_TIMEOUT);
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
                link = timeout(patience, Link::over_quic(carrier.clone())) => match link {
                    Ok(Ok(mut link)) => {
                        (link.stop, patience) = (stop.clone(), Duration::MAX);
                        self.serve(link, id, peer.clone(), access.clone());
                    }
                    Ok(Err(_)) => return,
                    Err(_) => return carrier.hang_up(&Code::Timeout.because("the connection was never used")),
                },
            }
        }
    }

    fn serve(&self, link: Link, id: PeerId, peer: String, access: Access) {
        let number = {
            let (next, links) = &mut *self.links.lock();
            let own = || links.values().filter(|link| link.0 == id);
            if own().count() >= MOST_LINKS_OF_A_PEER / 2 {
                // Without keep-alives, the connections of a peer that restarted stay for a day.
                own().for_each(|link| probe(link.1.clone()));
            }
            if links.len() >= MOST_LINKS || own().count() >= MOST_LINKS_OF_A_PEER {
                tracing::warn!("refused {peer}: too many transfers at once");
                return link.carrier.hang_up(&Code::Refused.because(format_args!(
                    "the peer is at its limit of {MOST_LINKS_OF_A_PEER} transfers for one key, or {MOST_LINKS} in all"
                )));
            }
            *next += 1;
            links.insert(*next, (id, link.carrier.clone()));
            *next
        };
        let served = Served { listener: self.clone(), number };
        // A writer that was killed holds its folder until its connection is known to be dead.
        let (listener, runtime) = (self.clone(), link.runtime().clone());
        let on_contention = Arc::new(move |tries: u32| {
            if tries % PING_EVERY == 2 {
                let _within = runtime.enter();
                let links = listener.links.lock();
                links
                    .1
                    .values()
                    .filter(|link| link.1.writers.any())
                    .for_each(|link| probe(link.1.clone()));
            }
        });
        let state_cap = self.config.borrow().state_cap;
        let context = Context {
            on_contention,
            state_cap,
            workshop: Arc::default(),
            progress: Arc::default(),
            ..self.context.clone()
        };
        let server = Server { access, context, peer };
        let _ = std::thread::Builder::new().spawn(move || {
            let _served = served;
            match server.serve(link) {
                Err(failure) if failure.code != Code::Signal => {
                    tracing::warn!("{}: {failure}", server.peer)
                }
                _ => {}
            }
        });
    }
}

fn probe(carrier: Carrier) {
    tokio::spawn(async move { carrier.drop_if_dead().await });
}

/// Takes a link off the list, however its thread ends.
struct Served {
    listener: Listener,
    number: u64,
}

impl Drop for Served {
    fn drop(&mut self) {
        self.listener.links.lock().1.remove(&self.number);
    }
}

fn unknown_key(id: PeerId) -> Failure {
    Code::Refused.because(format_args!(
        "unknown key: the peer does not know this machine. Run there, with a name of your choice, and reload edsyncd:\n  \
         edsync peer add NAME {id}"
    ))
}
