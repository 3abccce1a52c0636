//! One push, pull or sync, from its options to its report.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use tokio::runtime::Runtime;

use super::session::{Pull, Pulled, Session};
use super::{Control, Dialler, Error, Location, Options, Phase, Report, ids};
use crate::config::{Config, Dirs, Host, Mode, overlap};
use crate::net::Link;
use crate::protocol::limits::PASSES;
use crate::protocol::report::{self, Stats};
use crate::protocol::{self, Code, Failure, Guard, Job};
use crate::sync::two_way::Leader;
use crate::sync::{Base, Memory, Sender, SenderState, Sources};

/// This machine's key, configuration and index.
pub struct Client {
    pub(crate) dirs: Dirs,
    pub(crate) config: Config,
    /// It is `None` only while the client is dropped.
    runtime: Option<Runtime>,
}

impl Client {
    /// With the folders that the `edsync` command uses: `$EDSYNC_HOME`, or else the user's.
    pub fn new() -> Result<Self, Error> {
        Self::with_dirs(Dirs::find(false)?)
    }

    /// With the folders of the system service, which takes root.
    pub fn system() -> Result<Self, Error> {
        Self::with_dirs(Dirs::find(true)?)
    }

    /// With everything in one folder, as `EDSYNC_HOME` has it.
    pub fn with_home(home: impl AsRef<Path>) -> Result<Self, Error> {
        Self::with_dirs(Dirs::in_home(home.as_ref()))
    }

    fn with_dirs(dirs: Dirs) -> Result<Self, Error> {
        let config = Config::load_and_warn(&dirs.config)?;
        Ok(Self { dirs, config, runtime: Some(crate::net::runtime(1)?) })
    }

    /// Reads `NAME:SHARE[/SUB]`, `[USER@]HOST:PATH` or a local path, as the command line does.
    pub fn locate(&self, text: impl AsRef<OsStr>) -> Result<Location, Error> {
        Ok(Location::parse(text.as_ref(), &self.config)?)
    }

    /// Sends files and folders. `src` arrives as `dest/src`, and `src/` as the contents of `dest`.
    pub fn push(
        &self,
        sources: &[impl AsRef<Path>],
        dest: &Location,
        options: &Options,
        control: &Control,
    ) -> Result<Report, Error> {
        let (remote, mut wire) = (dest.resolve(&self.config, options)?, options.to_wire()?);
        let paths = options.expand(sources.iter().map(bytes_of).collect())?;
        if remote.host == Host::Local {
            check_overlap(&paths, &remote.path, options, &wire)?;
        }
        if options.source_is_implied {
            wire.guard = Guard::ImpliedSource;
        }
        self.run(self.dirs.clone().or_temporary_state(), options, control, |dialler| {
            let (context, sources) =
                (&dialler.context, Sources::open(&Base::Account, &paths, &wire)?);
            control.enter(Phase::Scanning);
            let scan = sources.scan(context, &|| control.stop.is_cancelled());
            let memory =
                wire.remember.then(|| Memory::new(context, ids::mirror_id(&paths, &remote, &wire)));
            control.enter(Phase::Connecting);
            let session =
                dialler.start_push(&remote, sources.begin.clone(), &wire, &control.stop)?;
            finish(session, control, |link| {
                let mut sender_state = SenderState::new(&wire);
                let mut sender =
                    Sender::new(&sources, &wire, context, memory.as_ref(), &mut sender_state);
                Ok(sender.send_tree(link, &scan)?.report)
            })
        })
    }

    /// Fetches files and folders, which must all be on one machine.
    pub fn pull(
        &self,
        sources: &[Location],
        dest: impl AsRef<Path>,
        options: &Options,
        control: &Control,
    ) -> Result<Report, Error> {
        let remotes = sources.iter().map(|source| source.resolve(&self.config, options));
        let remotes = remotes.collect::<protocol::Result<Vec<_>>>()?;
        let host = remotes.first().map_or(Host::Local, |remote| remote.host.clone());
        if remotes.iter().any(|remote| remote.host != host) {
            let why = "the sources of a pull must be on one host, and its destination local";
            return Err(Code::Usage.because(why).into());
        }
        let (dest, mut wire) = (bytes_of(dest), options.to_wire()?);
        if options.source_is_implied {
            wire.guard = Guard::ImpliedSource;
        }
        let paths = options.expand(remotes.into_iter().map(|remote| remote.path).collect())?;
        let within_share = paths.iter().map(|path| match host {
            Host::Peer { .. } => path.splitn(2, |&byte| byte == b'/').nth(1).unwrap_or_default(),
            _ => path,
        });
        let scope = Sources::scope(&Vec::from_iter(within_share), &wire)?;
        if host == Host::Local {
            check_overlap(&paths, &dest, options, &wire)?;
        }
        if paths.is_empty() {
            return Ok(Report::default());
        }
        let job = Job::Pull { sources: paths.into_iter().map(Into::into).collect(), watch: None };
        self.run(self.dirs.clone().or_temporary_state(), options, control, |dialler| {
            control.enter(Phase::Connecting);
            finish(dialler.start(&host, job, &wire, &control.stop)?, control, |link| {
                let pull = Pull::begin(link, &dest, &scope, &wire, &dialler.context)?;
                receive_all(link, pull)
            })
        })
    }

    /// Makes one two-way pass between a local `folder` and `other`. The first pass merges them.
    /// Where both sides have changed a file, both versions are kept.
    pub fn sync(
        &self,
        folder: impl AsRef<Path>,
        other: &Location,
        options: &Options,
        control: &Control,
    ) -> Result<Report, Error> {
        let (mut remote, wire) =
            (other.resolve(&self.config, options)?, options.to_two_way_wire()?);
        let folder = [&bytes_of(folder)[..], b"/"].concat();
        if folder == b"/" {
            return Err(Code::Usage.because("a path is empty").into());
        }
        while remote.path.len() > 1 && remote.path.pop_if(|last| *last == b'/').is_some() {}
        remote
            .check_mirror(&folder, Mode::TwoWay, &wire, "a two-way pass")
            .map_err(|why| Code::Usage.because(why))?;
        if !options.dry_run {
            self.dirs.check_lasting(&self.dirs.state, "the two-way history")?;
        }
        Sources::open(&Base::Account, &[&folder], &wire)?;
        let job = Job::Sync { folder: remote.path.clone().into(), watch: None };
        self.run(self.dirs.clone(), options, control, |dialler| {
            control.enter(Phase::Connecting);
            finish(dialler.start(&remote.host, job, &wire, &control.stop)?, control, |link| {
                let route = ids::route(&folder, &remote, &wire);
                Leader::new(&folder, route, &wire, &dialler.context, false)?.full_pass(link)
            })
        })
    }

    pub(crate) fn dialler(&self, dirs: Dirs, options: &Options) -> Dialler {
        let runtime = self.runtime.as_ref().expect("the client has not been dropped");
        Dialler::new(dirs, runtime.handle().clone(), options.state_cap.or(self.config.state_cap))
    }

    fn run(
        &self,
        dirs: Dirs,
        options: &Options,
        control: &Control,
        transfer: impl FnOnce(&Dialler) -> Result<Report, Error> + Send,
    ) -> Result<Report, Error> {
        let mut dialler = self.dialler(dirs, options);
        dialler.context = dialler.context.for_run(options.dry_run);
        dialler.context.progress = control.restart();
        // A transfer blocks on our runtime, which tokio forbids on a thread of the caller's own.
        let result = match tokio::runtime::Handle::try_current() {
            Ok(_) => std::thread::scope(|scope| scope.spawn(|| transfer(&dialler)).join())
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            Err(_) => transfer(&dialler),
        };
        control.enter(Phase::Idle);
        result
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        // A name lookup that hangs must not hold up the caller.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

fn bytes_of(path: impl AsRef<Path>) -> Vec<u8> {
    path.as_ref().as_os_str().as_bytes().into()
}

fn check_overlap(
    sources: &[Vec<u8>],
    dest: &[u8],
    options: &Options,
    wire: &protocol::Options,
) -> protocol::Result<()> {
    overlap::check_sources_survive(sources, dest, wire, options.delete_flag())
        .map_err(|why| Code::Usage.because(why))
}

/// Does the `work` of a session, and ends it.
fn finish(
    mut session: Session,
    control: &Control,
    work: impl FnOnce(&mut Link) -> protocol::Result<report::Report>,
) -> Result<Report, Error> {
    control.enter(Phase::Transferring);
    let result = session.link.check_open().and_then(|()| work(&mut session.link));
    let cost = session.end(result.as_ref().err());
    result.map(|done| Report::new(done, cost)).map_err(|failure| Error { failure, cost })
}

fn receive_all(link: &mut Link, mut pull: Pull) -> protocol::Result<report::Report> {
    // What went wrong here counts, whatever the sender makes of it.
    let mut problems = Vec::new();
    for _ in 0..PASSES {
        match pull.next(link)? {
            Pulled::Pass(stats) => problems.extend(stats.problems),
            Pulled::Report(mut report) => {
                report.stats.add(Stats { problems, ..Stats::default() });
                return Ok(report);
            }
        }
    }
    Err(Failure::peer(format_args!("passes beyond the limit of {PASSES}")))
}
