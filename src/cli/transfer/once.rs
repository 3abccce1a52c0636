//! `push` and `pull`.

use std::ffi::{OsStr, OsString};
use std::io::{IsTerminal, stdin};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use clap::ArgMatches;

use super::{Run, confirm, local_path};
use crate::cli::lists::read_list;
use crate::cli::{App, args, location};
use crate::daemon::config::{lint, overlap};
use crate::daemon::dial::{Host, Remote};
use crate::daemon::mirror::mirror_id;
use crate::protocol::limits::PASSES;
use crate::protocol::report::{Report, Tally};
use crate::protocol::{Code, Failure, Guard, Job, Message, Options, Result};
use crate::store::Scan;
use crate::sync::{Base, Memory, Receiver, Sender, Sources, Standing, hear_report, unexpected};
use crate::tree::filter;

impl Run<'_> {
    /// With `--files-from`, the listed paths beneath the one source.
    fn expand(
        &mut self,
        sources: Vec<Vec<u8>>,
        args: &args::Transfer,
        is_local: bool,
    ) -> Result<Vec<Vec<u8>>> {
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
        let warning = |line: &[u8]| {
            let exists = || Path::new(OsStr::from_bytes(&listed(line))).symlink_metadata().is_ok();
            lint::listed_path(line).filter(|_| !(is_local && exists()))
        };
        Ok(filter::lines(&read_list(list, warning)?).map(listed).collect())
    }

    fn check_sources_survive(&self, sources: &[Vec<u8>], dest: &[u8]) -> Result<()> {
        overlap::check_sources_survive(sources, dest, &self.options, self.flags.delete_flag())
            .map_err(|why| Code::Usage.because(why))
    }

    fn send(
        &mut self,
        sources: &Sources,
        scan: &Scan,
        remote: &Remote,
        memory: Option<&Memory>,
    ) -> Result<Report> {
        self.connected(&remote.host, Job::Push { dest: remote.path.clone().into() }, |run, link| {
            link.send(&Message::Begin(sources.begin.clone()))?;
            let mut standing = Standing::new(&run.options);
            Sender::new(sources, &run.options, &run.dialler.context, memory, &mut standing)
                .send_tree(link, scan)
                .map(|passed| passed.report)
        })
    }

    /// What `send` would change.
    fn preview(&mut self, sources: &Sources, scan: &Scan, remote: &Remote) -> Result<Report> {
        let dry = Options { dry_run: true, itemise: true, remember: false, ..self.options.clone() };
        let real = std::mem::replace(&mut self.options, dry);
        let report = self.send(sources, scan, remote, None);
        (self.options, self.dialler.context.progress) = (real, Default::default());
        report
    }
}

pub fn push(app: &App, args: &args::Transfer, matches: &ArgMatches) -> Result<u8> {
    let here = [OsString::from("./")];
    let (dest, given) = args.paths.split_last().unwrap_or((&here[0], &[]));
    let source_is_implied = given.is_empty();
    let given = if source_is_implied { &here } else { given };
    Run::report(app, &args.flags, matches, given, |run| {
        let given = given
            .iter()
            .map(|source| local_path(source, "`edsync pull` fetches"))
            .collect::<Result<Vec<_>>>()?;
        let (remote, paths) = (run.locate(dest)?, run.expand(given, args, true)?);
        match remote.host {
            Host::Local => run.check_sources_survive(&paths, &remote.path)?,
            _ => run.printer.direction = '<',
        }
        if remote.host == Host::Local {
            run.options.guard =
                if source_is_implied { Guard::ImpliedSource } else { Guard::Normal };
            if dest.to_str().is_some_and(|name| run.config.peers.contains_key(name)) {
                tracing::warn!("{remote} is taken as a local path; the peer is {remote}:SHARE");
            }
        }
        let sources = Sources::open(&Base::Account, &paths, &run.options)?;
        let bar = run.bar();
        let scan = sources.scan(&run.dialler.context);
        drop(bar);
        if run.options.guard == Guard::ImpliedSource
            && !run.options.dry_run
            && stdin().is_terminal()
        {
            confirm::implied_source(app, &remote, &run.preview(&sources, &scan, &remote)?)?;
        }
        let id =
            || mirror_id(&Vec::from_iter(paths.iter().map(Vec::as_slice)), &remote, &run.options);
        let memory = run.options.remember.then(|| Memory::new(&run.dialler.context, id()));
        run.send(&sources, &scan, &remote, memory.as_ref())
    })
}

pub fn pull(app: &App, args: &args::Transfer, matches: &ArgMatches) -> Result<u8> {
    let all_but_last = &args.paths[..args.paths.len().saturating_sub(1).max(1)];
    Run::report(app, &args.flags, matches, all_but_last, |run| {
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
        let paths = run.expand(
            remotes.into_iter().map(|remote| remote.path).collect(),
            args,
            host == Host::Local,
        )?;
        let within_share = |path: &Vec<u8>| match host {
            Host::Peer { .. } => {
                path.splitn(2, |&byte| byte == b'/').nth(1).unwrap_or_default().to_vec()
            }
            _ => path.clone(),
        };
        let scope = Sources::scope(&Vec::from_iter(paths.iter().map(within_share)), &run.options)?;
        if host == Host::Local {
            run.check_sources_survive(&paths, &dest)?;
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
                            report.tally.add(Tally { problems, ..Default::default() });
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
