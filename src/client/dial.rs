//! Reaching the other end of a transfer: a daemon, a host by ssh, or a thread of our own.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use crate::config::{Dirs, Host};
use crate::net::quic::Timing;
use crate::net::ssh::SshProcess;
use crate::net::{self, Absence, Approach, Carrier, Link, PeerId, WireBytes};
use crate::protocol::{Code, Failure, Result};
use crate::server::{Access, Server};
use crate::sync::{Context, StartWatching};

/// A connection to a daemon, which all mirrors of that peer share.
type SharedConnection = tokio::sync::Mutex<Option<Carrier>>;

/// An address, the key expected there, and the keep-alive, which is fixed when connecting.
type DialRoute = (String, PeerId, Option<Duration>);

/// What the process's transfers have in common.
#[derive(Clone)]
pub struct Dialler {
    pub dirs: Dirs,
    pub runtime: Handle,
    pub context: Context,
    /// How the far end of a local mirror watches its folder.
    pub start_watching: Option<StartWatching>,
    connections: Arc<Mutex<HashMap<DialRoute, Weak<SharedConnection>>>>,
    /// The daemons that are down. All mirrors of one share its attempts.
    absences: Arc<Mutex<HashMap<DialRoute, Absence>>>,
}

/// What must last as long as a link.
#[derive(Default)]
pub struct Line {
    shared: Option<Arc<SharedConnection>>,
    ssh: Option<SshProcess>,
    local: Option<JoinHandle<()>>,
}

impl Dialler {
    pub fn new(dirs: Dirs, runtime: Handle, state_cap: Option<u64>) -> Self {
        Self {
            context: dirs.context(state_cap),
            dirs,
            runtime,
            start_watching: None,
            connections: Arc::default(),
            absences: Arc::default(),
        }
    }

    pub fn dial(&self, host: &Host, stop: &CancellationToken) -> Result<(Link, Line)> {
        let connected = self.runtime.block_on(stop.run_until_cancelled(self.connect(host, stop)));
        let (mut link, line) = connected.ok_or_else(|| Code::Signal.because("interrupted"))??;
        link.stop = stop.clone();
        Ok((link, line))
    }

    async fn connect(&self, host: &Host, stop: &CancellationToken) -> Result<(Link, Line)> {
        match host {
            Host::Local => {
                let (own, mut other) = Link::pair();
                other.stop = stop.child_token();
                let context = Context { progress: Arc::default(), ..self.context.clone() };
                let server = Server {
                    access: Access::Account,
                    context,
                    peer: "local".into(),
                    key: None,
                    start_watching: self.start_watching,
                };
                let thread = std::thread::Builder::new().spawn(move || drop(server.serve(other)));
                let local =
                    Some(thread.map_err(|error| Code::FileIo.of("cannot start a thread", &error))?);
                Ok((own, Line { local, ..Line::default() }))
            }
            Host::Ssh(ssh, timing) => {
                let (mut link, session) = ssh.connect(*timing).await?;
                link.idle_timeout = timing.timeout.or(link.idle_timeout);
                Ok((link, Line { ssh: Some(session), ..Line::default() }))
            }
            Host::Peer { address, id, timing, .. } => {
                let route = (address.clone(), *id, timing.keep_alive);
                let shared = {
                    let mut connections = self.connections.lock();
                    let slot = connections.entry(route.clone()).or_default();
                    let shared = slot.upgrade().unwrap_or_default();
                    *slot = Arc::downgrade(&shared);
                    shared
                };
                let mut held = shared.lock().await;
                let carrier = match held.clone().filter(Carrier::is_open) {
                    Some(carrier) => carrier,
                    None => held.insert(self.connect_to_daemon(route, *timing).await?).clone(),
                };
                drop(held);
                let mut link = Link::over_quic(carrier).await?;
                link.idle_timeout = Some(timing.idle_timeout());
                Ok((link, Line { shared: Some(shared), ..Line::default() }))
            }
        }
    }

    /// While the daemon is down and no attempt is due, this repeats the last failure.
    async fn connect_to_daemon(&self, route: DialRoute, timing: Timing) -> Result<Carrier> {
        let (absence, start) = (self.absences.lock().get(&route).cloned(), Instant::now());
        let approach = match &absence {
            Some(absence) if start < absence.next_attempt => {
                return Err(absence.unreached.failure.clone());
            }
            Some(absence) => absence.approach(start),
            None => Approach::Direct,
        };
        let identity = self.dirs.identity()?;
        let connected = net::connect(&route.0, &identity, route.1, timing, approach).await;
        let absence = connected.as_ref().err().and_then(|unreached| {
            Absence::after(absence.as_ref(), unreached, start, Instant::now())
        });
        match absence {
            Some(absence) => self.absences.lock().insert(route, absence),
            None => self.absences.lock().remove(&route),
        };
        Ok(connected?)
    }

    /// When to dial `host` again, if it is a daemon that is down.
    pub fn next_attempt(&self, host: &Host) -> Option<Instant> {
        let Host::Peer { address, id, timing, .. } = host else { return None };
        let route = (address.clone(), *id, timing.keep_alive);
        self.absences.lock().get(&route).map(|absence| absence.next_attempt)
    }

    /// Ends a link, and its connection unless another mirror uses it. Returns what that cost.
    pub fn hang_up(&self, link: Link, line: Line, failure: Option<&Failure>) -> WireBytes {
        let is_last = line.shared.is_none_or(|shared| Arc::into_inner(shared).is_some());
        // Closing first saves the packet that would end the stream.
        if is_last || failure.is_some_and(|failure| failure.code == Code::Timeout) {
            link.carrier.close(failure);
        }
        let carrier = link.end(failure);
        if let Some(session) = line.ssh {
            self.runtime.block_on(session.end());
        }
        let _ = line.local.map(JoinHandle::join);
        carrier.claim()
    }
}
