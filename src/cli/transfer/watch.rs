//! `watch`.

use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

use clap::ArgMatches;
use parking_lot::Mutex;

use super::printer::Printer;
use super::{local_path, options, refuse};
use crate::cli::{App, allocator, args};
use crate::client;
use crate::config::{Host, MirrorSpec, Mode, Watching};
use crate::daemon::control;
use crate::daemon::mirror::Mirrors;
use crate::net::Cost;
use crate::protocol::report::Report;
use crate::protocol::{Code, Failure, Options, Result};
use crate::sync::{Base, Sources};

pub fn watch(app: &App, args: &args::Watch, matches: &ArgMatches) -> Result<u8> {
    allocator::return_freed_memory();
    refuse("watch", &[(args.flags.dry_run, "-n; try `edsync push -n` first")])?;
    let (client, given) =
        (app.client()?, options(&args.flags, matches, std::slice::from_ref(&args.src))?);
    let local = local_path(&args.src, "a mirror with mode = \"receive\" follows a peer")?;
    let local = local.into_os_string().into_vec();
    let mut remote = client.locate(&args.dest)?.resolve(&client.config, &given)?;
    let options = Options { remember: true, ..given.to_wire()? };
    remote
        .check_mirror(&local, Mode::Send, &options, given.delete_flag())
        .map_err(|why| Code::Usage.because(why))?;
    let printer =
        Printer { over_ssh: matches!(remote.host, Host::Ssh(..)), ..Printer::new(&args.flags) };
    Sources::open(&Base::Account, &[&local], &options)?;
    if let (Some(timing), Some(every)) = (remote.host.timing(), args.keep_alive) {
        timing.keep_alive = Some(every).filter(|every| !every.is_zero());
    }
    let watching = Watching::new(args.rescan, args.poll);
    let spec = MirrorSpec {
        local,
        remotes: vec![remote],
        mode: Mode::Send,
        options,
        watching,
        cautious: false,
    };

    // Before the first pass, a failure such as a refusal is fatal, since the user must fix it.
    // Afterwards every failure may be temporary, so the mirror retries.
    let (fatal, has_passed) = (Arc::new(Mutex::new(None)), Mutex::new(false));
    let failed = fatal.clone();
    let observer = Arc::new(move |event: Result<(&Report, Cost), &Failure>| match event {
        Ok((report, cost)) => {
            let stats = &report.stats;
            if !std::mem::replace(&mut *has_passed.lock(), true)
                || stats.created + stats.updated + stats.deleted > 0
            {
                printer.print(&client::Report::new(report.clone(), cost));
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
    let _runtime_guard = app.runtime.enter();
    let status_handles = control::StatusHandles::default();
    let dialler = client.dialler(client.dirs.clone().or_temporary_state(), &given);
    let mirrors = Mirrors::start(spec, &dialler, &app.control.stop, observer)?;
    status_handles.lock().clone_from(&mirrors.status_handles);
    let folder = app.dirs.clone().or_temporary_sockets().sockets;
    let _socket =
        control::listen(&folder, &format!("watch-{}.sock", std::process::id()), status_handles)
            .inspect_err(|failure| {
                tracing::warn!("{failure}; `edsync status` will not show this watch")
            });
    mirrors.join();
    Err(fatal.lock().take().unwrap_or_else(|| Code::Signal.because("interrupted")))
}
