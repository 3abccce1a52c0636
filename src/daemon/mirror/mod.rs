//! A mirror: one thread that dials, keeps two folders in step, and dials again when that fails.

mod modes;

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::config::Mode;
use super::dial::{Dialler, Remote, resolved};
use super::feed::Feed;
pub use super::feed::Watching;
use super::follow::replaced;
use super::status::{Board, State};
use crate::net::{Cost, WireBytes};
use crate::protocol::report::Report;
use crate::protocol::{Code, Failure, Guard, Job, Message, Options, Result};
use crate::store::MirrorId;
use crate::sync::{Base, Context};
use crate::tree::escape;

/// The wait before dialling again doubles from the first to the second.
const BACK_OFF: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(60));
/// Each handshake costs 3 kB, so a peer that answers only to refuse is asked ever more rarely.
const LONGEST_AFTER_REFUSAL: Duration = Duration::from_secs(900);
/// A connection that lasted this long starts the back-off afresh.
const STEADY: Duration = Duration::from_secs(20);

/// A `[[mirror]]` entry, or the arguments of `edsync watch`.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// The source, in rsync's notation, or the folder that receives.
    pub local: Vec<u8>,
    pub remotes: Vec<Remote>,
    pub mode: Mode,
    pub options: Options,
    pub watching: Watching,
    /// Nobody is watching the first pass, so it halts rather than delete much.
    pub cautious: bool,
}

/// Hears of each pass with its cost, and of each failure. The mirror ends if it returns false.
pub type Observer = Arc<dyn Fn(Result<(&Report, Cost), &Failure>) -> bool + Send + Sync>;

/// The running mirrors of one plan, which share its feed and its patches.
pub struct Mirrors {
    pub plan: Plan,
    pub boards: Vec<Arc<Board>>,
    stop: CancellationToken,
    threads: Vec<JoinHandle<()>>,
}

pub fn mirror_id(local: &[&[u8]], remote: &Remote, options: &Options) -> MirrorId {
    let local: Vec<_> = local
        .iter()
        .map(|path| (resolved(path).into_os_string(), path.ends_with(b"/") && !options.two_way))
        .collect();
    MirrorId::of(&(local, remote.identity(), options.listing_shape()))
}

impl Mirrors {
    pub fn start(
        plan: Plan,
        dialler: &Dialler,
        stop: &CancellationToken,
        observer: Observer,
    ) -> Result<Self> {
        let (stop, context) =
            (stop.child_token(), Context { workshop: Arc::default(), ..dialler.context.clone() });
        let watches = plan.mode != Mode::Receive;
        let feed = watches
            .then(|| {
                Feed::start(Base::Account, &plan.local, &plan.options, plan.watching, &context)
            })
            .transpose()?;
        let mut mirrors = Self {
            plan: plan.clone(),
            boards: Vec::new(),
            stop: stop.clone(),
            threads: Vec::new(),
        };
        for remote in &plan.remotes {
            let path = escape(resolved(&plan.local).as_os_str().as_encoded_bytes());
            let board = Arc::new(Board::new(
                path,
                remote.to_string(),
                plan.mode,
                feed.as_ref().map(Feed::subscribe),
            ));
            let id = mirror_id(&[&plan.local], remote, &plan.options);
            let (plan, remote, dialler, context) =
                (plan.clone(), remote.clone(), dialler.clone(), context.clone());
            let mirror = Mirror {
                plan,
                remote,
                id,
                dialler,
                context,
                board: board.clone(),
                stop: stop.clone(),
                observer: observer.clone(),
            };
            let thread = std::thread::Builder::new().spawn(move || mirror.run());
            mirrors
                .threads
                .push(thread.map_err(|error| Code::FileIo.of("cannot start a thread", &error))?);
            mirrors.boards.push(board);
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
    plan: Plan,
    remote: Remote,
    id: MirrorId,
    dialler: Dialler,
    context: Context,
    board: Arc<Board>,
    stop: CancellationToken,
    observer: Observer,
}

impl Mirror {
    fn run(&self) {
        let mut back_off = BACK_OFF.0;
        while !self.stop.is_cancelled() {
            let (start, mut dialled) = (Instant::now(), false);
            let confirmed = self.board.is_confirmed();
            let Err(failure) = self.connect(confirmed, &mut dialled) else { continue };
            if self.stop.is_cancelled() || !(self.observer)(Err(&failure)) {
                return;
            }
            let missing =
                failure.code == Code::NoSource && self.context.index.origin(self.id).is_some();
            if confirmed && matches!(failure.code, Code::NoSource | Code::Guard) {
                // It must not lie in wait for whatever turns up in the source's place.
                self.board.spend_confirmation();
            }
            self.board.failed(&failure, if missing { State::Halted } else { State::Offline });
            let lost_link = matches!(failure.code, Code::Network | Code::Timeout);
            if start.elapsed() > STEADY
                || (dialled && lost_link && self.board.has_been_in_sync_since(start))
            {
                back_off = BACK_OFF.0;
            }
            // Up to a quarter more, so that mirrors do not all come back at once.
            let mut wait = back_off + back_off * u32::from(crate::net::random::<1>()[0]) / 1024;
            back_off =
                (2 * back_off).min(if lost_link { BACK_OFF.1 } else { LONGEST_AFTER_REFUSAL });
            if !dialled && !lost_link && failure.code != Code::Refused {
                // The trouble is here, and looking again costs no bytes.
                (wait, back_off) = (Duration::from_secs(1), BACK_OFF.0);
            }
            let waiting =
                async { tokio::time::timeout(wait, self.board.confirmation.notified()).await };
            self.dialler.runtime.block_on(self.stop.run_until_cancelled(waiting));
        }
    }

    /// One connection. It ends without a failure only to begin anew with a confirmation.
    fn connect(&self, confirmed: bool, dialled: &mut bool) -> Result<()> {
        self.board.begin(State::Connecting);
        let known = self.context.index.origin(self.id);
        let guard = match &known {
            _ if confirmed => Guard::Confirmed,
            None if self.plan.cautious && self.plan.mode != Mode::TwoWay => Guard::FirstContact,
            _ => Guard::Normal,
        };
        let known = known.filter(|_| guard != Guard::Confirmed);
        let options = Options { guard, ..self.plan.options.clone() };
        let (path, watch) =
            (self.remote.path.clone(), Some(self.plan.watching.rescan.as_secs().max(1) as u32));
        let (job, source) = match (self.plan.mode, &self.board.inbox) {
            (Mode::Send, Some(inbox)) => {
                let sources = inbox.sources()?;
                let origin = sources.origin(&self.context)?;
                if known.as_ref().is_some_and(|known| *known != origin) {
                    return Err(replaced());
                }
                (Job::Push { dest: path.into() }, Some((sources.begin, origin)))
            }
            (_, Some(inbox)) => {
                (inbox.sources().map(|_| Job::Sync { folder: path.into(), watch })?, None)
            }
            (_, None) => {
                (Job::Pull { sources: vec![[&path[..], b"/"].concat().into()], watch }, None)
            }
        };
        let (mut link, line) = self.dialler.dial(&self.remote.host, job, &options, &self.stop)?;
        *dialled = true;
        self.board.set_carrier(Some(link.carrier.clone()), WireBytes::default());
        self.board.begin(State::Syncing);
        let result = match (source, &self.board.inbox) {
            (Some((begin, origin)), Some(inbox)) => link
                .send(&Message::Begin(begin))
                .and_then(|()| self.send(&mut link, inbox, origin, &options)),
            (_, Some(inbox)) => self.sync(&mut link, inbox, &options),
            (_, None) => self.receive(&mut link, known, &options),
        };
        self.board.set_carrier(
            None,
            self.dialler.hang_up(
                link,
                line,
                result.as_ref().err().filter(|_| !self.stop.is_cancelled()),
            ),
        );
        result
    }
}
