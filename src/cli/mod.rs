//! Arguments and output. Help, manual pages and completions all come from the types in `args`.

mod args;
mod diff;
mod flags;
mod json;
mod lists;
mod location;
mod logging;
mod manuals;
mod offline;
mod output;
mod parse;
mod progress;
mod setup;
mod status;
mod transfer;

use std::ffi::OsString;
use std::process::ExitCode;

use args::{Command, Edsync, Edsyncd};
use clap::ArgMatches;
use parse::parse;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::daemon::config::Config;
use crate::daemon::dial::Dialler;
use crate::daemon::serve::{Access, Server};
use crate::daemon::{Dirs, service};
use crate::protocol::{Code, Result};
use crate::sync::Context;

/// `edsync diff` exits as `diff` does.
const DIFF_TROUBLE: u8 = 2;

/// What a command that may use the network runs in.
struct App {
    dirs: Dirs,
    runtime: Runtime,
    /// Cancelled by Ctrl-C and its like.
    stop: CancellationToken,
}

impl App {
    fn new(system: bool) -> Result<Self> {
        let app = Self {
            dirs: Dirs::find(system)?,
            runtime: runtime(1)?,
            stop: CancellationToken::new(),
        };
        let _within = app.runtime.enter();
        // SIGHUP stays as it is, so that `nohup` works.
        for mut signals in
            [SignalKind::interrupt(), SignalKind::terminate()].into_iter().flat_map(signal)
        {
            let stop = app.stop.clone();
            tokio::spawn(async move {
                signals.recv().await;
                crate::store::interrupt();
                stop.cancel();
                // A second signal does not wait for the cleaning up. The next run does that.
                signals.recv().await;
                std::process::exit(Code::Signal as i32);
            });
        }
        Ok(app)
    }

    fn dialler(&self, state_cap: Option<u64>) -> Dialler {
        Dialler::new(self.dirs.clone(), self.runtime.handle().clone(), state_cap)
    }
}

fn runtime(threads: usize) -> Result<Runtime> {
    // Many sources, many peers and many mirrors each take descriptors.
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    let built =
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build();
    built.map_err(|error| Code::FileIo.of("cannot start", &error))
}

pub fn edsync() -> ExitCode {
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let is_diff = arguments.get(1).is_some_and(|command| command == "diff");
    let (args, matches) =
        match parse::<Edsync>(arguments, if is_diff { DIFF_TROUBLE } else { Code::Usage as u8 }) {
            Ok(parsed) => parsed,
            Err(code) => return code.into(),
        };
    let matches = matches.subcommand().map_or(&matches, |(_, inner)| inner);
    logging::to_terminal(matches!(matches.try_get_one("quiet"), Ok(Some(true))));
    run(args, matches)
        .unwrap_or_else(|failure| {
            let failure = if crate::store::is_interrupted() {
                Code::Signal.because("interrupted")
            } else {
                failure
            };
            tracing::error!("{failure}");
            if is_diff { DIFF_TROUBLE } else { failure.code as u8 }
        })
        .into()
}

fn run(Edsync { system, command }: Edsync, matches: &ArgMatches) -> Result<u8> {
    let with_app = |command: &dyn Fn(&App) -> Result<u8>| {
        let app = App::new(system)?;
        let result = command(&app);
        // A read of standard input or a name lookup must not hold up the exit.
        app.runtime.shutdown_background();
        result
    };
    let done = |result: Result<()>| result.map(|()| 0);
    match command {
        Command::Push(args) => with_app(&|app| transfer::push(app, &args, matches)),
        Command::Pull(args) => with_app(&|app| transfer::pull(app, &args, matches)),
        Command::Watch(args) => with_app(&|app| transfer::watch(app, &args, matches)),
        Command::Sync(args) => with_app(&|app| transfer::sync(app, &args, matches)),
        Command::Status(args) => status::status(&Dirs::find(system)?, &args),
        Command::Confirm { mirrors } => done(status::confirm(&Dirs::find(system)?, &mirrors)),
        Command::Sketch(args) => with_app(&|_| done(offline::sketch(&args))),
        Command::Delta(args) => with_app(&|_| done(offline::delta(&args))),
        Command::Patch(args) => with_app(&|_| done(offline::patch(&args))),
        Command::Diff(args) => with_app(&|app| diff::diff(app, &args)),
        Command::Id => {
            done(Dirs::find(system)?.identity().map(|identity| output::say(identity.id())))
        }
        Command::Peer(command) => done(setup::peer(&Dirs::find(system)?, command)),
        Command::Share(command) => done(setup::share(&Dirs::find(system)?, command)),
        Command::Pair(args) => with_app(&|app| done(setup::pair(app, &args))),
        Command::AcceptPair { name, id } => {
            done(setup::accept_pair(&Dirs::find(system)?, &name, id))
        }
        Command::Completions { shell } => done(manuals::completions(shell)),
        Command::Manuals { folder } => done(manuals::write(&folder)),
        Command::Serve => with_app(&serve),
    }
}

/// The far end of a transfer over ssh.
fn serve(app: &App) -> Result<u8> {
    let accepted = app.runtime.block_on(app.stop.run_until_cancelled(crate::net::ssh::accept()));
    let link = accepted.ok_or_else(|| Code::Signal.because("interrupted"))??;
    let (carrier, stop, signalled) = (link.carrier.clone(), link.stop.clone(), app.stop.clone());
    let ended = stop.clone();
    app.runtime.spawn(async move {
        signalled.run_until_cancelled(ended.cancelled()).await;
        crate::store::interrupt();
        ended.cancel();
    });
    // Only the cap is needed of the configuration, and an ssh host need not have a good one.
    let state_cap = Config::load(&app.dirs.config).ok().and_then(|config| config.state_cap);
    let client = std::env::var("SSH_CLIENT").unwrap_or_default();
    let peer = format!("ssh {}", client.split(' ').next().unwrap_or_default());
    // The client is told of a failure, and tells the user.
    let _ = Server {
        access: Access::Account,
        context: Context::new(app.dirs.index(), state_cap),
        peer,
    }
    .serve(link);
    app.runtime.block_on(stop.run_until_cancelled(carrier.closed()));
    Ok(0)
}

pub fn edsyncd() -> ExitCode {
    // Before any thread starts, since it changes the environment.
    let inherited = listenfd::ListenFd::from_env().take_udp_socket(0);
    let args: Edsyncd = match parse(std::env::args_os().collect(), Code::Usage as u8) {
        Ok((args, _)) => args,
        Err(code) => return code.into(),
    };
    logging::to_journal(args.verbose);
    let run = || {
        let mut dirs = Dirs::find_for_daemon()?;
        dirs.config = args.config.clone().unwrap_or(dirs.config);
        let config = Config::load_existing(&dirs.config)?;
        for (name, share) in config.shares.iter().filter(|(_, share)| !share.path.is_dir()) {
            tracing::warn!(
                "the share {name} is at {}, which is not a folder now",
                share.path.display()
            );
        }
        if args.check {
            let (peers, shares, mirrors) =
                (config.peers.len(), config.shares.len(), config.mirrors.len());
            output::say(format_args!(
                "{} is valid (peers: {peers}, shares: {shares}, mirrors: {mirrors})",
                dirs.config.display()
            ));
            return Ok(());
        }
        let inherited = inherited.map_err(|error| {
            Code::Network.of("the socket from systemd is not a UDP socket", &error)
        })?;
        let runtime = runtime(2)?;
        let result = runtime.block_on(service::run(dirs, config, inherited));
        runtime.shutdown_background();
        result
    };
    run()
        .inspect_err(|failure| tracing::error!("{failure}"))
        .map_or_else(|failure| (failure.code as u8).into(), |()| ExitCode::SUCCESS)
}
