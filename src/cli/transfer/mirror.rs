//! `sync` and `watch`.

use std::sync::Arc;

use clap::ArgMatches;
use parking_lot::Mutex;

use super::{Run, local_path};
use crate::cli::{App, args};
use crate::daemon::config::Mode;
use crate::daemon::control;
use crate::daemon::dial::Host;
use crate::daemon::mirror::{Mirrors, Plan, Watching, mirror_id};
use crate::net::Cost;
use crate::protocol::report::Report;
use crate::protocol::{Code, Failure, Job, Options, Result};
use crate::sync::two_way::Leader;
use crate::sync::{Base, Sources};

fn refuse(command: &str, flags: &[(bool, &str)]) -> Result<()> {
    match flags.iter().find(|flag| flag.0) {
        Some((_, flag)) => {
            Err(Code::Usage.because(format_args!("`edsync {command}` does not take {flag}")))
        }
        None => Ok(()),
    }
}

pub fn sync(app: &App, args: &args::Sync, matches: &ArgMatches) -> Result<u8> {
    let flags = &args.flags;
    refuse("sync", &args::ONE_WAY_ONLY.map(|(id, flag)| (matches.get_flag(id), flag)))?;
    let mut contents = args.dir.clone();
    contents.push("/");
    Run::report(app, flags, matches, &[contents], |run| {
        run.printer.two_way = true;
        run.options = Options {
            two_way: true,
            remember: true,
            delete: !args.no_delete,
            owner: false,
            group: false,
            ..run.options.clone()
        };
        let (folder, mut remote) = (
            [&local_path(&args.dir, "name the other side second")?[..], b"/"].concat(),
            run.locate(&args.dest)?,
        );
        while remote.path.len() > 1 && remote.path.pop_if(|last| *last == b'/').is_some() {}
        remote
            .check_mirror(&folder, Mode::TwoWay, &run.options, "a two-way pass")
            .map_err(|why| Code::Usage.because(why))?;
        if !flags.dry_run {
            app.dirs.check_lasting(&app.dirs.state, "the two-way history")?;
        }
        Sources::open(&Base::Account, &[&folder], &run.options)?;
        let id = mirror_id(&[&folder], &remote, &run.options);
        run.connected(
            &remote.host,
            Job::Sync { folder: remote.path.clone().into(), watch: None },
            |run, link| {
                Leader::new(&folder, remote.route(id), &run.options, &run.dialler.context, false)?
                    .full_pass(link)
            },
        )
    })
}

pub fn watch(app: &App, args: &args::Watch, matches: &ArgMatches) -> Result<u8> {
    refuse("watch", &[(args.flags.dry_run, "-n; try `edsync push -n` first")])?;
    let mut run = Run::new(app, &args.flags, matches, std::slice::from_ref(&args.src))?;
    let (local, mut remote) = (
        local_path(&args.src, "a mirror with mode = \"receive\" follows a peer")?,
        run.locate(&args.dest)?,
    );
    remote
        .check_mirror(&local, Mode::Send, &run.options, args.flags.delete_flag())
        .map_err(|why| Code::Usage.because(why))?;
    run.printer.over_ssh = matches!(remote.host, Host::Ssh(..));
    Sources::open(&Base::Account, &[&local], &run.options)?;
    if let (Some(timing), Some(every)) = (remote.host.timing(), args.keep_alive) {
        timing.keep_alive = Some(every).filter(|every| !every.is_zero());
    }
    let (options, watching) =
        (Options { remember: true, ..run.options }, Watching::new(args.rescan, args.poll));
    let plan =
        Plan { local, remotes: vec![remote], mode: Mode::Send, options, watching, cautious: false };

    // Until the first pass, a refusal is the user's to mend. After it, anything may blow over.
    let (fatal, has_passed) = (Arc::new(Mutex::new(None)), Mutex::new(false));
    let (printer, failed) = (run.printer, fatal.clone());
    let observer = Arc::new(move |event: Result<(&Report, Cost), &Failure>| match event {
        Ok((report, cost)) => {
            let tally = &report.tally;
            if !std::mem::replace(&mut *has_passed.lock(), true)
                || tally.created + tally.updated + tally.deleted > 0
            {
                printer.print(report, cost);
            }
            true
        }
        Err(failure)
            if *has_passed.lock()
                || matches!(failure.code, Code::Network | Code::Timeout | Code::Guard) =>
        {
            true
        }
        Err(failure) => {
            *failed.lock() = Some(failure.clone());
            false
        }
    });
    let _within = app.runtime.enter();
    let boards = control::Boards::default();
    let mirrors = Mirrors::start(plan, &run.dialler, &app.stop, observer)?;
    boards.lock().clone_from(&mirrors.boards);
    let folder = app.dirs.clone().or_temporary_sockets().sockets;
    let _socket = control::listen(&folder, &format!("watch-{}.sock", std::process::id()), boards)
        .inspect_err(|failure| {
            tracing::warn!("{failure}; `edsync status` will not show this watch")
        });
    mirrors.join();
    Err(fatal.lock().take().unwrap_or_else(|| Code::Signal.because("interrupted")))
}
