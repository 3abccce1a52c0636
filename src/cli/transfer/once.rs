//! `push`, `pull` and `sync`.

use std::ffi::{OsStr, OsString};
use std::io::{IsTerminal, stdin};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::ArgMatches;

use super::printer::Printer;
use super::{confirm, local_path, options, refuse};
use crate::cli::lists::read_list;
use crate::cli::progress::Bar;
use crate::cli::{App, args};
use crate::client::{Error, Location, Options, Phase, Report, split_host};
use crate::config::lint;
use crate::protocol::Result;
use crate::tree::filter;

pub fn push(app: &App, args: &args::Transfer, matches: &ArgMatches) -> Result<u8> {
    let here = [OsString::from("./")];
    let (dest, given) = args.paths.split_last().unwrap_or((&here[0], &[]));
    let sources = if given.is_empty() { &here } else { given };
    report(Printer::new(&args.flags), |printer| {
        let (client, mut options) = (app.client()?, options(&args.flags, matches, sources)?);
        let sources = sources.iter().map(|source| local_path(source, "`edsync pull` fetches"));
        let sources = sources.collect::<Result<Vec<_>>>()?;
        let location = client.locate(dest)?;
        options.files_from = listed_paths(args, sources.first().map(PathBuf::as_path))?;
        printer.over_ssh = matches!(location, Location::Ssh { .. });
        let Location::Local(path) = &location else {
            printer.direction = '<';
            return with_bar(app, printer, || {
                client.push(&sources, &location, &options, &app.control)
            });
        };
        if let Some(name) = dest.to_str().filter(|name| client.config.peers.contains_key(*name)) {
            tracing::warn!("{name} is taken as a local path; the peer is {name}:SHARE");
        }
        options.source_is_implied = given.is_empty();
        let push = |options: &Options| {
            with_bar(app, printer, || client.push(&sources, &location, options, &app.control))
        };
        if options.source_is_implied && !options.dry_run && stdin().is_terminal() {
            let preview = Options { dry_run: true, list_changes: true, ..options.clone() };
            confirm::implied_source(app, path, &push(&preview)?)?;
        }
        push(&options)
    })
}

pub fn pull(app: &App, args: &args::Transfer, matches: &ArgMatches) -> Result<u8> {
    report(Printer::new(&args.flags), |printer| {
        let (given, dest) = match args.paths.split_last() {
            Some((last, rest @ [_, ..])) if split_host(last).is_none() => {
                (rest, local_path(last, "")?)
            }
            _ => (&args.paths[..], "./".into()),
        };
        let (client, mut options) = (app.client()?, options(&args.flags, matches, given)?);
        let sources =
            given.iter().map(|source| client.locate(source)).collect::<Result<Vec<_>, _>>()?;
        let local =
            if let [Location::Local(folder)] = &sources[..] { Some(&**folder) } else { None };
        options.files_from = listed_paths(args, local)?;
        printer.over_ssh = matches!(sources.first(), Some(Location::Ssh { .. }));
        with_bar(app, printer, || client.pull(&sources, dest, &options, &app.control))
    })
}

pub fn sync(app: &App, args: &args::Sync, matches: &ArgMatches) -> Result<u8> {
    refuse("sync", &args::ONE_WAY_ONLY.map(|(id, flag)| (matches.get_flag(id), flag)))?;
    let mut contents = args.dir.clone();
    contents.push("/");
    report(Printer { two_way: true, ..Printer::new(&args.flags) }, |printer| {
        let (client, options) = (app.client()?, options(&args.flags, matches, &[contents])?);
        // Of `-a`, only `-D` applies.
        let options = Options { delete: !args.no_delete, owner: false, group: false, ..options };
        let folder = local_path(&args.dir, "name the other side second")?;
        let other = client.locate(&args.dest)?;
        printer.over_ssh = matches!(other, Location::Ssh { .. });
        with_bar(app, printer, || client.sync(folder, &other, &options, &app.control))
    })
}

/// The paths of `--files-from`. `folder` is their source, if that is on this machine.
fn listed_paths(args: &args::Transfer, folder: Option<&Path>) -> Result<Option<Vec<PathBuf>>> {
    let Some(list) = &args.files_from else { return Ok(None) };
    let warning = |line: &[u8]| {
        let beneath = |folder: &Path| [folder.as_os_str().as_bytes(), b"/", line].concat();
        let exists =
            |folder| Path::new(OsStr::from_bytes(&beneath(folder))).symlink_metadata().is_ok();
        lint::listed_path(line).filter(|_| !folder.is_some_and(exists))
    };
    let text = read_list(list, warning)?;
    Ok(Some(filter::lines(&text).map(|line| OsStr::from_bytes(line).into()).collect()))
}

fn with_bar<T>(app: &App, printer: &Printer, transfer: impl FnOnce() -> T) -> T {
    let control = app.control.clone();
    let progress = move || {
        let now = control.progress();
        // Draw no bar while connecting, since ssh may be asking for a password.
        matches!(now.phase, Phase::Scanning | Phase::Transferring).then_some((now.done, now.total))
    };
    let _bar = (!printer.flags.quiet).then(|| Bar::show(progress, printer.flags.progress));
    transfer()
}

/// Prints what `transfer` reports, and returns the exit code. With `--json` a failure is printed
/// as an object too.
fn report(
    mut printer: Printer,
    transfer: impl FnOnce(&mut Printer) -> Result<Report, Error>,
) -> Result<u8> {
    let report = transfer(&mut printer).inspect_err(|error| {
        if printer.flags.json {
            printer.print(&error.clone().into());
        }
    })?;
    report.problems().for_each(|problem| tracing::error!("{problem}"));
    if let more @ 1.. = report.problem_count().saturating_sub(report.problems().len() as u64) {
        tracing::error!("and trouble with {more} more paths");
    }
    printer.print(&report);
    Ok(report.failure().map_or(0, |kind| kind as u8))
}
