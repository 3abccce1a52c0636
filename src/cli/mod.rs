//! Arguments and output. Help, manual pages and completions all come from the types in `args`.

mod allocator;
mod args;
mod daemon;
mod diff;
mod files;
mod flags;
mod lists;
mod logging;
mod manuals;
mod offline;
mod output;
mod pair;
mod parse;
mod patch;
mod progress;
mod sections;
mod serve;
mod setup;
mod status;
mod transfer;
mod update;
mod values;

use std::ffi::OsString;
use std::process::ExitCode;

use args::{Command, Edsync};
use clap::ArgMatches;
pub use daemon::edsyncd;
use parse::parse;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};

use crate::client::{Client, Control};
use crate::config::Dirs;
use crate::protocol::{Code, Result};

/// The exit code of `edsync diff` on any error, as in diff(1).
const DIFF_TROUBLE: u8 = 2;

/// The runtime, folders and cancellation for a command that may use the network.
struct App {
    /// Whether `--system` was given.
    system: bool,
    dirs: Dirs,
    runtime: Runtime,
    /// Cancelled by SIGINT (Ctrl-C) and SIGTERM.
    control: Control,
}

impl App {
    fn new(system: bool) -> Result<Self> {
        let app = Self {
            system,
            dirs: Dirs::find(system)?,
            runtime: runtime(1)?,
            control: Control::new(),
        };
        let _runtime_guard = app.runtime.enter();
        // SIGHUP stays as it is, so that `nohup` works.
        for mut signals in
            [SignalKind::interrupt(), SignalKind::terminate()].into_iter().flat_map(signal)
        {
            let control = app.control.clone();
            tokio::spawn(async move {
                signals.recv().await;
                crate::store::interrupt();
                control.cancel();
                // A second signal exits at once, and leaves the clean-up to the next run.
                signals.recv().await;
                std::process::exit(Code::Signal as i32);
            });
        }
        Ok(app)
    }

    fn client(&self) -> Result<Client> {
        Ok(if self.system { Client::system() } else { Client::new() }?)
    }
}

fn runtime(threads: usize) -> Result<Runtime> {
    // Raise the limit on open files, since each source, peer and mirror takes descriptors.
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    crate::net::runtime(threads)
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
    values::warn_of_doubtful(matches);
    let may_lack_rights = args.system && !rustix::process::geteuid().is_root();
    run(args, matches)
        .unwrap_or_else(|failure| {
            let failure = if crate::store::is_interrupted() {
                Code::Signal.because("interrupted")
            } else {
                failure
            };
            let lacks_rights = may_lack_rights && failure.message.contains("ermission denied");
            tracing::error!("{failure}{}", if lacks_rights { "; --system needs root" } else { "" });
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
        Command::Sketch(args) if update::is_wanted(&args) => {
            with_app(&|_| done(update::sketch(&args)))
        }
        Command::Sketch(args) => with_app(&|_| done(offline::sketch(&args))),
        Command::Delta(args) => with_app(&|_| done(offline::delta(&args))),
        Command::Patch(args) => with_app(&|_| done(patch::patch(&args))),
        Command::Diff(args) => with_app(&|app| diff::diff(app, &args)),
        Command::Id => {
            done(Dirs::find(system)?.identity().map(|identity| output::say(identity.id())))
        }
        Command::Peer(command) => done(setup::peer(&Dirs::find(system)?, command)),
        Command::Share(command) => done(setup::share(&Dirs::find(system)?, command)),
        Command::Pair(args) => with_app(&|app| done(pair::pair(app, &args))),
        Command::AcceptPair { name, id } => done(pair::accept(&Dirs::find(system)?, &name, id)),
        Command::Completions { shell } => done(manuals::completions(shell)),
        Command::Manuals { folder } => done(manuals::write(&folder)),
        Command::Serve => with_app(&serve::serve),
    }
}
