//! What `push`, `pull`, `watch` and `sync` share.

mod confirm;
mod mirror;
mod once;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use clap::ArgMatches;
pub use mirror::{sync, watch};
pub use once::{pull, push};

use super::App;
use super::flags::Flags;
use super::location::{self, locate};
use super::output::Printer;
use super::progress::Bar;
use crate::daemon::config::Config;
use crate::daemon::dial::{Dialler, Host, Remote};
use crate::net::{Cost, Link};
use crate::protocol::limits::PROBLEMS;
use crate::protocol::report::Report;
use crate::protocol::{Code, Failure, Job, Options, Result};
use crate::tree::escape;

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
        sources: &[OsString],
        work: impl FnOnce(&mut Self) -> Result<Report>,
    ) -> Result<u8> {
        let print = |failure: &Failure, cost| {
            if flags.output.json {
                let mut report = Report::default();
                report.tally.trouble(failure.clone());
                Printer::new(flags).print(&report, cost);
            }
        };
        let mut run = Self::new(app, flags, matches, sources)
            .inspect_err(|failure| print(failure, Cost::default()))?;
        let report = work(&mut run).inspect_err(|failure| print(failure, run.cost))?;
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

    fn new(
        app: &'a App,
        flags: &'a Flags,
        matches: &ArgMatches,
        sources: &[OsString],
    ) -> Result<Self> {
        // With -R, names keep the whole path of their source.
        let roots = if flags.relative { Vec::new() } else { location::roots(sources) };
        let config = Config::load_and_warn(&app.dirs.config)?;
        let options = flags.options(matches, &roots)?;
        let dialler = app.dialler(flags.state_cap.or(config.state_cap));
        let printer = Printer::new(flags);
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
        self.printer.over_ssh = matches!(host, Host::Ssh(..));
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
