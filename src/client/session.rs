//! The client's side of each job. Commands and mirrors both go through here.

use std::path::Path;

use tokio_util::sync::CancellationToken;

use super::dial::{Dialler, Line};
use crate::config::{Host, Remote};
use crate::net::{Cost, Link};
use crate::protocol::report::{Report, Stats};
use crate::protocol::states::{Greeting, RunReport, Start};
use crate::protocol::{Begin, Failure, Feature, Hello, Job, Options, Result, Revision, VERSION};
use crate::sync::{Base, Context, Receiver, receive_report};
use crate::tree::PathSet;

/// A link whose job has been stated. Only the answer shows whether the server takes it.
pub struct Session<'a> {
    pub link: Link,
    dialler: &'a Dialler,
    line: Line,
}

impl Dialler {
    pub fn start(
        &self,
        host: &Host,
        job: Job,
        options: &Options,
        stop: &CancellationToken,
    ) -> Result<Session<'_>> {
        self.start_with(host, |_| Ok(job), options, stop)
    }

    /// Like [`Self::start`], for a job that depends on what the server can do.
    pub fn start_with(
        &self,
        host: &Host,
        job: impl FnOnce(Revision) -> Result<Job>,
        options: &Options,
        stop: &CancellationToken,
    ) -> Result<Session<'_>> {
        let (link, line) = self.dial(host, stop)?;
        let mut session = Session { link, dialler: self, line };
        let timeout = host.clone().timing().and_then(|timing| timing.timeout);
        let timeout = timeout.map(|time| time.as_secs().try_into().unwrap_or(u32::MAX));
        let options = Options { timeout, ..options.clone() };
        match job(session.link.revision).and_then(|job| greet(&mut session.link, job, options)) {
            Ok(()) => Ok(session),
            Err(failure) => {
                session.end(Some(&failure));
                Err(failure)
            }
        }
    }

    /// The caller then drives the passes, with a `Sender`.
    pub fn start_push(
        &self,
        remote: &Remote,
        begin: Begin,
        options: &Options,
        stop: &CancellationToken,
    ) -> Result<Session<'_>> {
        let mut session = self.start(
            &remote.host,
            Job::Push { dest: remote.path.clone().into() },
            options,
            stop,
        )?;
        session.link.send(Start::Begin(begin)).map(|()| session)
    }
}

impl Session<'_> {
    /// Tells the server of a `failure`, and hangs up. Returns what the session cost.
    pub fn end(self, failure: Option<&Failure>) -> Cost {
        let round_trips = self.link.round_trips;
        Cost { round_trips, wire: self.dialler.hang_up(self.link, self.line, failure) }
    }
}

fn greet(link: &mut Link, job: Job, options: Options) -> Result<()> {
    link.limit_rate(options.bwlimit);
    link.set_effort(options.tagged.effort);
    link.send_bytes(&[VERSION])?;
    let server_writes = matches!(job, Job::Push { .. } | Job::Sync { .. });
    let backup = options.backup_dir.as_ref().map(|folder| String::from_utf8_lossy(folder));
    if server_writes && backup.is_some_and(|folder| Path::new(&*folder).starts_with("~")) {
        link.revision.require(Feature::HomeInBackupFolder, "`~` in --backup-dir")?;
    }
    let tags = options.tagged.to_tags();
    if let Some(tag) = tags.iter().find(|tag| tag.is_required) {
        link.revision.require(Feature::TaggedOptions, &format!("the option `{}`", tag.name))?;
    }
    if !tags.is_empty() && link.revision.has(Feature::TaggedOptions) {
        link.send(Greeting::Tags(tags))?;
    }
    link.send(Greeting::Hello(Box::new(Hello { job, options })))
}

/// The receiving side of a pull.
pub struct Pull<'a> {
    pub receiver: Receiver<'a>,
    /// Of the server's source folder, if it watches that.
    pub root_id: Option<[u8; 8]>,
}

/// What a pull has just received.
pub enum Pulled {
    Pass(Stats),
    /// The server's account of its passes since the last one.
    Report(Report),
}

impl<'a> Pull<'a> {
    /// `scope` is where in `dest` the sources that were asked for arrive.
    pub fn begin(
        link: &mut Link,
        dest: &[u8],
        scope: &PathSet,
        options: &'a Options,
        context: &'a Context,
    ) -> Result<Self> {
        let Start::Begin(begin) = link.expect()?;
        if begin.scope != *scope {
            return Err(Failure::peer("other paths than were asked for"));
        }
        let root_id = begin.root_id;
        Ok(Self { receiver: Receiver::new(Base::Account, dest, begin, options, context)?, root_id })
    }

    pub fn next(&mut self, link: &mut Link) -> Result<Pulled> {
        match link.next_is::<RunReport>()? {
            true => receive_report(link).map(Pulled::Report),
            false => self.receiver.pass(link, None).map(|received| Pulled::Pass(received.stats)),
        }
    }
}
