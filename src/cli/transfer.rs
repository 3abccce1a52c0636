//! `push`, `pull`, `watch` and `sync`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use clap::ArgMatches;
use parking_lot::Mutex;

use super::flags::{Flags, read_list};
use super::location::{self, locate};
use super::output::Printer;
use super::progress::Bar;
use super::{App, args};
use crate::daemon::config::{Config, Mode};
use crate::daemon::control;
use crate::daemon::dial::{Dialler, Host, Remote, resolved};
use crate::daemon::mirror::{Mirrors, Plan, Watching, mirror_id};
use crate::net::{Cost, Link};
use crate::protocol::limits::{PASSES, PROBLEMS};
use crate::protocol::report::Report;
use crate::protocol::{Code, Failure, Job, Message, Options, Result};
use crate::sync::two_way::Leader;
use crate::sync::{Base, Memory, Receiver, Sender, Sources, Standing, hear_report, unexpected};
use crate::tree::{escape, filter};

/// One run, from its flags to its exit code.
struct Run<'a> {
    app: &'a App,
    flags: &'a Flags,
    config: Config,
    dialler: Dialler,
    options: Options,
    printer: Printer,
    cost: Cost,
}

impl<'a> Run<'a> {
    /// Prints what `work` reports. With `--json` a failure is printed as an object too.
    fn report(
        app: &'a App,
        flags: &'a Flags,
        matches: &ArgMatches,
        work: impl FnOnce(&mut Self) -> Result<Report>,
    ) -> Result<u8> {
        let mut run = Self::new(app, flags, matches)?;
        let report = work(&mut run).inspect_err(|failure| {
            if flags.output.json {
                let mut report = Report::default();
                report.tally.trouble(failure.clone());
                run.printer.print(&report, run.cost);
            }
        })?;
        report.tally.problems.iter().for_each(|problem| tracing::error!("{problem}"));
        if report.tally.troubled > PROBLEMS as u64 {
            tracing::error!(
                "and trouble with {} more paths",
                report.tally.troubled - PROBLEMS as u64
            );
        }
        run.printer.print(&report, run.cost);
        Ok(report.tally.code().map_or(0, |code| code as u8))
    }

    fn new(app: &'a App, flags: &'a Flags, matches: &ArgMatches) -> Result<Self> {
        let (config, options) = (Config::load(&app.dirs.config)?, flags.options(matches)?);
        let dialler = app.dialler(flags.state_cap.or(config.state_cap));
        let printer = Printer { flags: flags.output, dry_run: flags.dry_run, direction: '>' };
        Ok(Self { app, flags, config, dialler, options, printer, cost: Cost::default() })
    }

    fn locate(&self, argument: &OsStr) -> Result<Remote> {
        locate(argument, &self.config, &self.flags.ssh)
    }

    fn bar(&self) -> Option<Bar> {
        (!self.flags.output.quiet)
            .then(|| Bar::show(self.dialler.context.progress.clone(), self.flags.output.progress))
    }

    fn connected(
        &mut self,
        host: &Host,
        job: Job,
        work: impl FnOnce(&Self, &mut Link) -> Result<Report>,
    ) -> Result<Report> {
        let (mut link, line) = self.dialler.dial(host, job, &self.options, &self.app.stop)?;
        // Not before, since ssh may be asking for a password.
        let bar = self.bar();
        let result = work(self, &mut link);
        drop(bar);
        self.cost = Cost {
            round_trips: link.round_trips,
            wire: self.dialler.hang_up(link, line, result.as_ref().err()),
        };
        result
    }

    /// With `--files-from`, the listed paths beneath the one source.
    fn expand(&mut self, sources: Vec<Vec<u8>>, args: &args::Transfer) -> Result<Vec<Vec<u8>>> {
        let Some(list) = &args.files_from else { return Ok(sources) };
        let [folder] = &sources[..] else {
            return Err(Code::Usage.because("--files-from takes one source, a folder"));
        };
        (self.options.relative, self.options.listed) = (true, true);
        let folder = if folder.is_empty() { b"." } else { &folder[..] };
        let listed = |line: &[u8]| match line.windows(3).position(|three| three == b"/./") {
            Some(_) => [folder, b"/", line].concat(),
            None => [folder, b"/./", line].concat(),
        };
        Ok(filter::lines(&read_list(list)?).map(listed).collect())
    }
}

fn local_path(argument: &OsStr, hint: &str) -> Result<Vec<u8>> {
    let shown = escape(argument.as_bytes());
    match location::split(argument) {
        None if argument.is_empty() => Err(Code::Usage.because("a path is empty")),
        None => Ok(argument.as_bytes().into()),
        Some(_) => Err(Code::Usage.because(format_args!(
            "{shown} must be local: {hint}, or write ./{shown} for a name with a colon"
        ))),
    }
}

/// With `--delete`, a source within what it is mirrored to would be deleted itself.
fn check_not_within(sources: &[Vec<u8>], dest: &[u8], options: &Options) -> Result<()> {
    let dest = resolved(dest);
    let scope = Sources::scope(sources, options)?;
    let mirrored: Vec<_> = scope
        .tops()
        .filter(|_| options.delete)
        .map(|top| dest.join(OsStr::from_bytes(top.bytes())))
        .collect();
    let is_within = |source: &&Vec<u8>| {
        mirrored
            .iter()
            .any(|top| resolved(source).parent().is_some_and(|above| above.starts_with(top)))
    };
    match sources.iter().take(100).find(is_within) {
        Some(source) => Err(Code::Usage.because(format_args!(
            "{} lies within the destination, so --delete would remove it",
            escape(source)
        ))),
        None => Ok(()),
    }
}

pub fn push(app: &App, args: &args::Transfer, matches: &ArgMatches) -> Result<u8> {
    Run::report(app, &args.flags, matches, |run| {
        let here = [OsString::from("./")];
        let (dest, given) = args.paths.split_last().unwrap_or((&here[0], &[]));
        let given = if given.is_empty() { &here } else { given };
        let given = given
            .iter()
            .map(|source| local_path(source, "`edsync pull` fetches"))
            .collect::<Result<Vec<_>>>()?;
        let (remote, paths) = (run.locate(dest)?, run.expand(given.clone(), args)?);
        match remote.host {
            Host::Local => check_not_within(&paths, &remote.path, &run.options)?,
            _ => run.printer.direction = '<',
        }
        let sources = Sources::open(&Base::Account, &paths, &run.options)?;
        let bar = run.bar();
        let scan = sources.scan(&run.dialler.context);
        drop(bar);
        let id =
            || mirror_id(&Vec::from_iter(given.iter().map(Vec::as_slice)), &remote, &run.options);
        let memory = run.options.remember.then(|| Memory::new(&run.dialler.context, id()));
        run.connected(&remote.host, Job::Push { dest: remote.path.clone().into() }, |run, link| {
            link.send(&Message::Begin(sources.begin.clone()))?;
            let mut standing = Standing::new(&run.options);
            Sender::new(
                &sources,
                &run.options,
                &run.dialler.context,
                memory.as_ref(),
                &mut standing,
            )
            .send_tree(link, &scan)
        })
    })
}

pub fn pull(app: &App, args: &args::Transfer, matches: &ArgMatches) -> Result<u8> {
    Run::report(app, &args.flags, matches, |run| {
        let (given, dest) = match args.paths.split_last() {
            Some((last, rest @ [_, ..])) if location::split(last).is_none() => {
                (rest, local_path(last, "")?)
            }
            _ => (&args.paths[..], b"./".into()),
        };
        let remotes = given.iter().map(|source| run.locate(source)).collect::<Result<Vec<_>>>()?;
        let host = remotes[0].host.clone();
        if remotes.iter().any(|remote| remote.host != host) {
            return Err(Code::Usage
                .because("the sources of a pull must be on one host, and its destination local"));
        }
        let paths = run.expand(remotes.into_iter().map(|remote| remote.path).collect(), args)?;
        let within_share = |path: &Vec<u8>| match host {
            Host::Peer { .. } => {
                path.splitn(2, |&byte| byte == b'/').nth(1).unwrap_or_default().to_vec()
            }
            _ => path.clone(),
        };
        let scope = Sources::scope(&Vec::from_iter(paths.iter().map(within_share)), &run.options)?;
        if host == Host::Local {
            check_not_within(&paths, &dest, &run.options)?;
        }
        if paths.is_empty() {
            return Ok(Report::default());
        }
        run.connected(
            &host,
            Job::Pull { sources: paths.into_iter().map(Into::into).collect(), watch: None },
            |run, link| {
                let mut receiver = match link.receive()? {
                    Message::Begin(begin) if begin.scope == scope => Receiver::new(
                        Base::Account,
                        &dest,
                        begin,
                        &run.options,
                        &run.dialler.context,
                    )?,
                    Message::Begin(_) => {
                        return Err(Failure::peer("other paths than were asked for"));
                    }
                    other => return Err(unexpected(&other)),
                };
                // What happened here counts, whatever the sender makes of it.
                let mut problems = Vec::new();
                for _ in 0..PASSES {
                    match link.receive()? {
                        first @ (Message::Items(_) | Message::Done(_)) => {
                            let mut report = hear_report(link, first)?;
                            report.tally.add(crate::protocol::report::Tally {
                                problems,
                                ..Default::default()
                            });
                            return Ok(report);
                        }
                        first => problems.extend(receiver.pass(link, first, None)?.tally.problems),
                    }
                }
                Err(Failure::peer(format_args!("passes beyond the limit of {PASSES}")))
            },
        )
    })
}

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
    let one_way_only = [
        (flags.hard_links, "-H"),
        (flags.copy_links, "-L"),
        (flags.relative, "-R"),
        (flags.update, "-u"),
        (flags.owner, "-o"),
        (flags.group, "-g"),
        (flags.numeric_ids, "--numeric-ids"),
        (flags.delete_excluded, "--delete-excluded"),
    ];
    refuse("sync", &one_way_only)?;
    Run::report(app, flags, matches, |run| {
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
        remote.check_apart(&folder).map_err(|why| Code::Usage.because(why))?;
        Sources::open(&Base::Account, &[&folder], &run.options)?;
        let id = mirror_id(&[&folder], &remote, &run.options);
        run.connected(
            &remote.host,
            Job::Sync { folder: remote.path.clone().into(), watch: None },
            |run, link| {
                Leader::new(&folder, id, &run.options, &run.dialler.context, false)?.full_pass(link)
            },
        )
    })
}

pub fn watch(app: &App, args: &args::Watch, matches: &ArgMatches) -> Result<u8> {
    refuse("watch", &[(args.flags.dry_run, "-n; try `edsync push -n` first")])?;
    let run = Run::new(app, &args.flags, matches)?;
    let (local, mut remote) = (
        local_path(&args.src, "a mirror with mode = \"receive\" follows a peer")?,
        run.locate(&args.dest)?,
    );
    remote.check_apart(&local).map_err(|why| Code::Usage.because(why))?;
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
    let _socket =
        control::listen(&app.dirs.sockets, &format!("watch-{}.sock", std::process::id()), boards)?;
    mirrors.join();
    Err(fatal.lock().take().unwrap_or_else(|| Code::Signal.because("interrupted")))
}
