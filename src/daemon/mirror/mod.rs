//! A mirror: one thread that dials, keeps two folders in step, and dials again when that fails.

mod modes;

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::status::{State, StatusHandle};
use crate::client::{Dialler, mirror_id};
use crate::config::{MirrorSpec, Mode, Remote};
use crate::net::{Cost, WireBytes, with_jitter};
use crate::protocol::report::Report;
use crate::protocol::{Code, Failure, Guard, Job, Options, Result};
use crate::store::{MirrorId, resolved_argument};
use crate::sync::{Base, Context, WatchedSource, guards};
use crate::tree::escape;
use crate::watch::Watcher;

/// The first wait before dialling again, which doubles after each failure. Chosen: trades quick
/// recovery from a brief outage against wasted handshakes.
const MIN_BACK_OFF: Duration = Duration::from_millis(250);
/// The longest wait after a lost link, unless the dialler knows that the peer is down. Chosen:
/// trades lag after a long outage against traffic during it.
const MAX_BACK_OFF: Duration = Duration::from_secs(60);
/// The longest wait after any other failure, such as a refusal. Chosen: each handshake costs 3 kB,
/// so a peer that keeps refusing costs 12 kB an hour.
const MAX_WAIT_AFTER_REFUSAL: Duration = Duration::from_secs(900);
/// A connection that lasted this long resets the back-off. Chosen: trades quick redialling against
/// retrying a link that keeps failing.
const STABLE_CONNECTION: Duration = Duration::from_secs(20);
/// The wait after a failure on this machine. Chosen: short, since trying again costs no bytes.
const LOCAL_RETRY: Duration = Duration::from_secs(1);

/// Called with each pass and its cost, and with each failure. Returning false for a failure ends
/// the mirror.
pub type Observer = Arc<dyn Fn(Result<(&Report, Cost), &Failure>) -> bool + Send + Sync>;

/// The running mirrors of one [`MirrorSpec`], which share a [`Watcher`] and a patch cache.
pub struct Mirrors {
    pub spec: MirrorSpec,
    pub status_handles: Vec<Arc<StatusHandle>>,
    stop: CancellationToken,
    threads: Vec<JoinHandle<()>>,
}

impl Mirrors {
    pub fn start(
        spec: MirrorSpec,
        dialler: &Dialler,
        stop: &CancellationToken,
        observer: Observer,
    ) -> Result<Self> {
        let (stop, context) = (
            stop.child_token(),
            Context { patch_cache: Arc::default(), ..dialler.context.clone() },
        );
        let mut dialler = dialler.clone();
        dialler.start_watching = Some(crate::watch::for_server);
        let watches = spec.mode != Mode::Receive;
        let watcher = watches
            .then(|| {
                Watcher::start(Base::Account, &spec.local, &spec.options, spec.watching, &context)
            })
            .transpose()?;
        let mut mirrors = Self {
            spec: spec.clone(),
            status_handles: Vec::new(),
            stop: stop.clone(),
            threads: Vec::new(),
        };
        for remote in &spec.remotes {
            let path = escape(resolved_argument(&spec.local).as_os_str().as_encoded_bytes());
            let status_handle = Arc::new(StatusHandle::new(
                path,
                remote.to_string(),
                spec.mode,
                watcher.as_ref().map(Watcher::subscribe),
            ));
            let id = mirror_id(&[&spec.local], remote, &spec.options);
            let (spec, remote, dialler, context) =
                (spec.clone(), remote.clone(), dialler.clone(), context.clone());
            let mirror = Mirror {
                spec,
                remote,
                id,
                dialler,
                context,
                status_handle: status_handle.clone(),
                stop: stop.clone(),
                observer: observer.clone(),
            };
            let thread = std::thread::Builder::new().spawn(move || mirror.run());
            mirrors
                .threads
                .push(thread.map_err(|error| Code::FileIo.of("cannot start a thread", &error))?);
            mirrors.status_handles.push(status_handle);
        }
        Ok(mirrors)
    }

    pub fn stop(&self) {
        self.stop.cancel();
    }

    pub fn join(self) {
        self.threads.into_iter().for_each(|thread| drop(thread.join()));
    }

    pub fn have_ended(&self) -> bool {
        self.threads.iter().all(JoinHandle::is_finished)
    }
}

struct Mirror {
    spec: MirrorSpec,
    remote: Remote,
    id: MirrorId,
    dialler: Dialler,
    context: Context,
    status_handle: Arc<StatusHandle>,
    stop: CancellationToken,
    observer: Observer,
}

impl Mirror {
    fn run(&self) {
        let mut back_off = MIN_BACK_OFF;
        while !self.stop.is_cancelled() {
            let (start, mut dialled) = (Instant::now(), false);
            let confirmed = self.status_handle.is_confirmed();
            let Err(failure) = self.connect(confirmed, &mut dialled) else { continue };
            if self.stop.is_cancelled() || !(self.observer)(Err(&failure)) {
                return;
            }
            let missing =
                failure.code == Code::NoSource && self.context.index.root_id(self.id).is_some();
            if confirmed && matches!(failure.code, Code::NoSource | Code::Guard) {
                // Use up the confirmation, or it would apply to whatever appears at the source's
                // path later.
                self.status_handle.spend_confirmation();
            }
            self.status_handle
                .failed(&failure, if missing { State::Halted } else { State::Offline });
            let lost_link = matches!(failure.code, Code::Network | Code::Timeout);
            if start.elapsed() > STABLE_CONNECTION
                || (dialled && lost_link && self.status_handle.has_been_in_sync_since(start))
            {
                back_off = MIN_BACK_OFF;
            }
            let mut wait = with_jitter(back_off);
            back_off =
                (2 * back_off).min(if lost_link { MAX_BACK_OFF } else { MAX_WAIT_AFTER_REFUSAL });
            if !dialled && !lost_link && failure.code != Code::Refused {
                // The failure is local, so there is no need to back off.
                (wait, back_off) = (LOCAL_RETRY, MIN_BACK_OFF);
            } else if let Some(due) = self.dialler.next_attempt(&self.remote.host) {
                (wait, back_off) = (due.saturating_duration_since(Instant::now()), MIN_BACK_OFF);
            }
            self.status_handle.set_next_attempt(Some(Instant::now() + wait));
            let waiting = async {
                tokio::time::timeout(wait, self.status_handle.confirmation.notified()).await
            };
            self.dialler.runtime.block_on(self.stop.run_until_cancelled(waiting));
            self.status_handle.set_next_attempt(None);
        }
    }

    /// Runs one connection. Returns `Ok` only when it must be restarted with a confirmation.
    fn connect(&self, confirmed: bool, dialled: &mut bool) -> Result<()> {
        self.status_handle.begin(State::Connecting);
        let known = self.context.index.root_id(self.id);
        let guard = match &known {
            _ if confirmed => Guard::Confirmed,
            None if self.spec.cautious && self.spec.mode != Mode::TwoWay => Guard::FirstContact,
            _ => Guard::Normal,
        };
        let known = known.filter(|_| guard != Guard::Confirmed);
        let options = Options { guard, ..self.spec.options.clone() };
        let (path, watch) =
            (self.remote.path.clone(), Some(self.spec.watching.rescan.as_secs().max(1) as u32));
        let (host, stop) = (&self.remote.host, &self.stop);
        let (mut session, root_id) = match (self.spec.mode, &self.status_handle.subscription) {
            (Mode::Send, Some(subscription)) => {
                let sources = subscription.sources()?;
                let root_id = sources.root_id(&self.context)?;
                if known.as_ref().is_some_and(|known| *known != root_id) {
                    return Err(guards::source_replaced());
                }
                // The source must not stay open, or its disk could not be unmounted.
                let begin = sources.begin.clone();
                drop(sources);
                (self.dialler.start_push(&self.remote, begin, &options, stop)?, Some(root_id))
            }
            (_, Some(subscription)) => {
                subscription.sources()?;
                (
                    self.dialler.start(
                        host,
                        Job::Sync { folder: path.into(), watch },
                        &options,
                        stop,
                    )?,
                    None,
                )
            }
            (_, None) => {
                let job = Job::Pull { sources: vec![[&path[..], b"/"].concat().into()], watch };
                (self.dialler.start(host, job, &options, stop)?, None)
            }
        };
        *dialled = true;
        let link = &mut session.link;
        self.status_handle.set_carrier(Some(link.carrier.clone()), WireBytes::default());
        self.status_handle.begin(State::Syncing);
        let result = match (root_id, &self.status_handle.subscription) {
            (Some(root_id), Some(subscription)) => self.send(link, subscription, root_id, &options),
            (_, Some(subscription)) => self.sync(link, subscription, &options),
            (_, None) => self.receive(link, known, &options),
        };
        let failure = result.as_ref().err().filter(|_| !self.stop.is_cancelled());
        self.status_handle.set_carrier(None, session.end(failure).wire);
        result
    }
}
