//! Reaching the other end of a transfer: a daemon, a host by ssh, or a thread of our own.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::Dirs;
use super::access::Access;
use super::config::Mode;
use super::config::overlap::check_sources_survive;
use super::serve::Server;
use crate::net::quic::{self, Timing};
use crate::net::ssh::{Session, Ssh};
use crate::net::{Carrier, Link, PeerId, WireBytes};
use crate::protocol::{Code, Failure, Hello, Job, Message, Options, Result, VERSION};
use crate::store::{self, MirrorId};
use crate::sync::{Context, two_way};
use crate::tree::escape;

#[derive(Clone, Debug, PartialEq)]
pub enum Host {
    Local,
    Peer { name: String, address: String, id: PeerId, timing: Timing },
    Ssh(Ssh, Timing),
}

impl Host {
    pub fn timing(&mut self) -> Option<&mut Timing> {
        match self {
            Self::Local => None,
            Self::Peer { timing, .. } | Self::Ssh(_, timing) => Some(timing),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Remote {
    pub host: Host,
    pub path: Vec<u8>,
}

impl std::fmt::Display for Remote {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.host {
            Host::Local => Ok(()),
            Host::Peer { name, .. } => write!(f, "{name}:"),
            Host::Ssh(Ssh { user: Some(user), host, .. }, _) => write!(f, "{user}@{host}:"),
            Host::Ssh(ssh, _) => write!(f, "{}:", ssh.host),
        }?;
        f.write_str(&escape(&self.path))
    }
}

/// A path from the command line, where an empty one is the current folder.
pub fn resolved(path: &[u8]) -> PathBuf {
    store::resolved(Path::new(OsStr::from_bytes(if path.is_empty() { b"." } else { path })))
}

impl Remote {
    /// What tells it from others from run to run, whatever its host is called meanwhile.
    pub fn identity(&self) -> (String, Vec<u8>) {
        match &self.host {
            Host::Local => (String::new(), resolved(&self.path).as_os_str().as_bytes().into()),
            Host::Peer { id, .. } => (id.to_string(), self.path.clone()),
            Host::Ssh(ssh, _) => {
                (format!("{:?} {:?} {}", ssh.command, ssh.user, ssh.host), self.path.clone())
            }
        }
    }

    /// The two-way route with this `id`.
    pub fn route(&self, id: MirrorId) -> two_way::Route {
        let peer = match &self.host {
            Host::Local => String::new(),
            Host::Peer { id, .. } => id.to_string(),
            Host::Ssh(ssh, _) => ssh.host.clone(),
        };
        two_way::Route { id, peer }
    }

    /// Refuses a lasting mirror that would feed on itself, or delete a folder that it sends.
    /// `setting` is the flag or the key that asked for deleting.
    pub fn check_mirror(
        &self,
        local: &[u8],
        mode: Mode,
        options: &Options,
        setting: &str,
    ) -> Result<(), String> {
        self.check_apart(local)?;
        if self.host == Host::Local && mode != Mode::Receive {
            check_sources_survive(&[local], &self.path, options, setting)?;
        }
        if self.host == Host::Local && mode != Mode::Send {
            check_sources_survive(&[[&self.path[..], b"/"].concat()], local, options, setting)?;
        }
        Ok(())
    }

    /// A mirror within its own source would grow for ever.
    fn check_apart(&self, local: &[u8]) -> Result<(), String> {
        let (here, there) = (resolved(local), resolved(&self.path));
        let arrives_beside =
            !local.ends_with(b"/") && here.parent() != Some(&there) && here.starts_with(&there);
        match self.host == Host::Local
            && (here.starts_with(&there) || there.starts_with(&here))
            && !arrives_beside
        {
            true => Err(format!("{} and {self} lie one within the other", escape(local))),
            false => Ok(()),
        }
    }
}

/// A connection to a daemon, which all mirrors of that peer share.
type Shared = tokio::sync::Mutex<Option<Carrier>>;

/// An address, the key expected there, and the keep-alive, which is fixed when connecting.
type Route = (String, PeerId, Option<Duration>);

/// What the process's transfers have in common.
#[derive(Clone)]
pub struct Dialler {
    pub dirs: Dirs,
    pub runtime: Handle,
    pub context: Context,
    connections: Arc<Mutex<HashMap<Route, Weak<Shared>>>>,
}

/// What must last as long as a link.
#[derive(Default)]
pub struct Line {
    shared: Option<Arc<Shared>>,
    ssh: Option<Session>,
    local: Option<JoinHandle<()>>,
}

impl Dialler {
    pub fn new(dirs: Dirs, runtime: Handle, state_cap: Option<u64>) -> Self {
        Self { context: dirs.context(state_cap), dirs, runtime, connections: Arc::default() }
    }

    /// Opens a link and states the job. Only the answer shows whether the peer takes it.
    pub fn dial(
        &self,
        host: &Host,
        job: Job,
        options: &Options,
        stop: &CancellationToken,
    ) -> Result<(Link, Line)> {
        let connected = self.runtime.block_on(stop.run_until_cancelled(self.connect(host, stop)));
        let (mut link, line) = connected.ok_or_else(|| Code::Signal.because("interrupted"))??;
        link.stop = stop.clone();
        link.limit_rate(options.bwlimit);
        link.send_bytes(&[VERSION])?;
        let timeout = host.clone().timing().and_then(|timing| timing.timeout);
        let timeout = timeout.map(|time| time.as_secs().try_into().unwrap_or(u32::MAX));
        let options = Options { timeout, ..options.clone() };
        link.send(&Message::Hello(Box::new(Hello { job, options })))?;
        Ok((link, line))
    }

    async fn connect(&self, host: &Host, stop: &CancellationToken) -> Result<(Link, Line)> {
        match host {
            Host::Local => {
                let (own, mut other) = Link::pair();
                other.stop = stop.child_token();
                let context = Context { progress: Arc::default(), ..self.context.clone() };
                let server =
                    Server { access: Access::Account, context, peer: "local".into(), key: None };
                let thread = std::thread::Builder::new().spawn(move || drop(server.serve(other)));
                let local =
                    Some(thread.map_err(|error| Code::FileIo.of("cannot start a thread", &error))?);
                Ok((own, Line { local, ..Line::default() }))
            }
            Host::Ssh(ssh, timing) => {
                let (mut link, session) = ssh.connect(*timing).await?;
                link.patience = timing.timeout.or(link.patience);
                Ok((link, Line { ssh: Some(session), ..Line::default() }))
            }
            Host::Peer { address, id, timing, .. } => {
                let shared = {
                    let mut connections = self.connections.lock();
                    let slot =
                        connections.entry((address.clone(), *id, timing.keep_alive)).or_default();
                    let shared = slot.upgrade().unwrap_or_default();
                    *slot = Arc::downgrade(&shared);
                    shared
                };
                let mut held = shared.lock().await;
                let carrier = match held.clone().filter(Carrier::is_open) {
                    Some(carrier) => carrier,
                    None => held
                        .insert(quic::connect(address, &self.dirs.identity()?, *id, *timing).await?)
                        .clone(),
                };
                drop(held);
                let mut link = Link::over_quic(carrier).await?;
                link.patience = Some(timing.patience());
                Ok((link, Line { shared: Some(shared), ..Line::default() }))
            }
        }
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
