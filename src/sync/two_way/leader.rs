//! The participant that dials, and makes the decisions.

use std::collections::BTreeSet;

use super::participant::{Participant, Route};
use super::round::Rounds;
use crate::net::{Link, Woken};
use crate::protocol::report::{Report, Stats};
use crate::protocol::states::Command;
use crate::protocol::states::{EndOfTurn, Idle, Start, TurnAnswer};
use crate::protocol::{Begin, Code, Feature, Guard, Options, Result};
use crate::sync::lists::send_paths;
use crate::sync::{Backlog, Base, Context, Coverage, NewsSource};
use crate::tree::two_way::is_conflict;
use crate::tree::{self, Entry, PathSet, RelPath};

/// The most rounds in a full pass: the first, one for a wrong guess, one for a conflict, and two
/// for a folder that has to stay. That makes five, and one is spare. Users who keep changing files
/// could need any number.
const MAX_ROUNDS: usize = 6;

/// The local events that end a wait.
enum WakeReason {
    News,
    RetryDue,
    ObstacleGone,
    Leave,
}

pub struct Leader<'a> {
    pub(super) participant: Participant<'a>,
    pub(super) backlog: Backlog,
    /// Changes may be sent without a full pass.
    settled: bool,
    has_begun: bool,
    pub(super) confirmed: bool,
    /// Halt, rather than merge, when either folder was replaced by another.
    pub(super) halts_if_replaced: bool,
    /// The last full pass could read all of both folders, so deletions may be sent.
    scan_ok: bool,
    /// The files with conflict names.
    pub conflicts: BTreeSet<RelPath>,
}

impl<'a> Leader<'a> {
    pub fn new(
        folder: &[u8],
        route: Route,
        options: &'a Options,
        context: &'a Context,
        halts_if_replaced: bool,
    ) -> Result<Self> {
        Ok(Self {
            participant: Participant::new(Base::Account, folder, route, options, context)?,
            backlog: Backlog::default(),
            settled: false,
            has_begun: false,
            confirmed: options.guard == Guard::Confirmed,
            halts_if_replaced,
            scan_ok: true,
            conflicts: BTreeSet::new(),
        })
    }

    /// Whether the two folders were equal after the last pass.
    pub fn is_in_step(&self) -> bool {
        self.settled && self.backlog.is_empty()
    }

    /// Waits for a change on either side, and carries it across. The report has every problem that
    /// still stands. `None` if `leave` resolves first.
    pub fn next_pass(
        &mut self,
        link: &mut Link,
        news: &dyn NewsSource,
        leave: impl Future<Output = ()>,
    ) -> Result<Option<Report>> {
        let woken = link.wait(async {
            tokio::select! {
                () = news.ready() => WakeReason::News,
                () = self.backlog.due() => WakeReason::RetryDue,
                () = self.participant.receiver.obstacle_gone() => WakeReason::ObstacleGone,
                () = leave => WakeReason::Leave,
            }
        })?;
        let mut report = match woken {
            Woken::Local(WakeReason::Leave) => return Ok(None),
            Woken::Local(reason) => {
                match reason {
                    WakeReason::ObstacleGone => self.backlog.release_all(),
                    _ => self.backlog.release_due(),
                }
                let news = news.take();
                if news.trouble_changed {
                    self.backlog.release_all();
                }
                match news {
                    news if news.trouble_changed || news.check || !self.settled => {
                        self.full_pass(link)?
                    }
                    news => self.send_changes(link, news.into_all_paths())?,
                }
            }
            Woken::Peer => {
                let Idle::Wake = link.expect_after_idle()?;
                self.receive_changes(link)?
            }
        };
        self.backlog.add_problems_to(&mut report.stats);
        Ok(Some(report))
    }

    /// Sends what has changed at these paths.
    fn send_changes(&mut self, link: &mut Link, paths: BTreeSet<RelPath>) -> Result<Report> {
        let (state, mut changed) = self.participant.changed(paths.clone())?;
        let view = &state.view;
        for path in paths.iter().chain(view.records.keys()) {
            self.backlog.review(path, tree::find(&view.scan.entries, path));
        }
        changed.retain(|path| !self.backlog.holds(path));
        let outgoing = self.participant.outgoing(&state, &changed, None);
        let changes = &outgoing.changes;
        self.note_conflicts(&changes.entries, &changes.removed);
        let may_go =
            self.participant.is_simple(changes) && (self.scan_ok || changes.removed.is_empty());
        let is_unreadable =
            view.scan.problems.iter().any(|new| !self.backlog.problems().any(|old| old == new));
        if self.backlog.has_released() || !may_go || is_unreadable {
            return self.full_pass(link);
        }
        if changes.is_empty() {
            return Ok(Report::default());
        }
        let passed = self.participant.send(link, &outgoing, true)?;
        self.conclude(link, passed.report, passed.failed_entries, passed.in_step)
    }

    /// Gives the follower the turn that it asked for.
    fn receive_changes(&mut self, link: &mut Link) -> Result<Report> {
        if !self.settled {
            link.send(Command::Finish)?;
            return self.full_pass(link);
        }
        link.send(Command::Yield)?;
        match link.take_if()? {
            Some(TurnAnswer::NoChanges) => Ok(Report::default()),
            Some(TurnAnswer::NeedsFullPass) => {
                self.backlog.release_all();
                self.full_pass(link)
            }
            None => {
                let received = self.participant.receive(link, None)?;
                self.note_conflicts(&received.taken, &received.deleted);
                let taken = received.taken.iter().map(|entry| &entry.path);
                self.backlog.forget(taken.chain(&received.deleted));
                let report = Report { stats: received.stats, items: Vec::new() };
                self.conclude(link, report, received.failed, received.in_step)
            }
        }
    }

    /// Follows up a pass of changes. Paths that failed wait for a retry, and changes that were
    /// turned down lead to a full pass.
    fn conclude(
        &mut self,
        link: &mut Link,
        mut report: Report,
        failed: Vec<Entry>,
        in_step: bool,
    ) -> Result<Report> {
        if in_step {
            return Ok(report);
        }
        if report.stats.has_failures()
            && report.stats.halt().is_none()
            && link.revision.has(Feature::Claims)
        {
            self.backlog.forget(failed.iter().map(|entry| &entry.path));
            self.backlog.note(failed, &report.stats, Coverage::Changes { deletions: true });
            return Ok(report);
        }
        // The full pass reports whatever is still wrong.
        report.stats = Stats { troubled: 0, problems: Vec::new(), ..report.stats };
        report.add(self.full_pass(link)?);
        Ok(report)
    }

    fn note_conflicts(&mut self, written: &[Entry], removed: &[RelPath]) {
        self.conflicts.extend(written.iter().map(|entry| entry.path.clone()).filter(is_conflict));
        removed.iter().for_each(|path| _ = self.conflicts.remove(path));
    }

    pub fn full_pass(&mut self, link: &mut Link) -> Result<Report> {
        if !std::mem::replace(&mut self.has_begun, true) {
            // The follower has ancestors for each folder that it is mirrored with.
            let root_id = Some(self.participant.open()?);
            link.send(Start::Begin(Begin { scope: PathSet::everything(), lone: false, root_id }))?;
        }
        let (mut rounds, mut is_done) = (Rounds::default(), false);
        while !is_done && rounds.count < MAX_ROUNDS {
            is_done = self.round(link, &mut rounds)?;
            let stats = &rounds.report.stats;
            // What is left after a failure and a second round waits for a retry.
            let is_hopeless = rounds.count > 0 && stats.has_failures();
            if self.participant.options.dry_run || stats.halt().is_some() || is_hopeless {
                break;
            }
            rounds.count += 1;
        }
        let Rounds { mut report, failed, unsettled, listed, scan_ok, .. } = rounds;
        let has_claims = link.revision.has(Feature::Claims);
        // Without claims, changes are safe only while both sides remember the same ancestors.
        self.settled = match report.stats.has_failures() {
            true => has_claims && report.stats.halt().is_none(),
            false => is_done,
        };
        self.scan_ok = scan_ok;
        if !is_done && report.stats.troubled == 0 && !self.participant.options.dry_run {
            let why = "some paths kept changing on both sides, and are not in step yet";
            report.stats.trouble(Code::Partial.because(why));
        }
        if report.stats.halt().is_none() {
            self.confirmed = false;
            self.participant.receiver.end_first_pass();
        }
        report.stats.problems.iter().for_each(|problem| tracing::debug!("{problem}"));
        self.backlog.note(failed, &report.stats, Coverage::WholeTree);
        self.participant.sweep(&listed)?;
        if has_claims && !unsettled.is_empty() {
            link.send(Command::Unsettled)?;
            send_paths(link, &unsettled)?;
        }
        link.send(Command::Finish)?;
        link.expect().map(|EndOfTurn::Over| report)
    }
}
