//! `push` and `pull`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use clap::ArgMatches;

use super::{Run, local_path};
use crate::cli::lists::read_list;
use crate::cli::{App, args, location};
use crate::daemon::dial::{Host, resolved};
use crate::daemon::mirror::mirror_id;
use crate::protocol::limits::PASSES;
use crate::protocol::report::{Report, Tally};
use crate::protocol::{Code, Failure, Guard, Job, Message, Options, Result};
use crate::sync::{Base, Memory, Receiver, Sender, Sources, Standing, hear_report, unexpected};
use crate::tree::{escape, filter};

impl Run<'_> {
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
        let source_is_implied = given.is_empty();
        let given = if source_is_implied { &here } else { given };
        let given = given
            .iter()
            .map(|source| local_path(source, "`edsync pull` fetches"))
            .collect::<Result<Vec<_>>>()?;
        let (remote, paths) = (run.locate(dest)?, run.expand(given, args)?);
        match remote.host {
            Host::Local => check_not_within(&paths, &remote.path, &run.options)?,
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
        let id =
            || mirror_id(&Vec::from_iter(paths.iter().map(Vec::as_slice)), &remote, &run.options);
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
