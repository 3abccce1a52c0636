//! The end that dials, and decides.

use std::collections::BTreeSet;

use super::End;
use super::listing::hear_listing;
use super::outdated::unconfirmed;
use crate::net::Link;
use crate::protocol::listing::path_messages;
use crate::protocol::report::Report;
use crate::protocol::{Begin, Code, Guard, Message, Options, Result};
use crate::store::MirrorId;
use crate::sync::{Base, Context, hear_report, unexpected};
use crate::tree::two_way::{Decision, Side, decide, is_conflict};
use crate::tree::{self, PathSet, RelPath};

/// A conflict takes two rounds, and users who keep working may take more.
const ROUNDS: usize = 4;

pub struct Leader<'a> {
    pub(super) end: End<'a>,
    /// The last full pass left nothing undone, so both ends agree on what was agreed.
    pub settled: bool,
    pub(super) confirmed: bool,
    /// Halt, rather than merge, when either folder was replaced by another.
    pub(super) wary: bool,
    /// The files with conflict names.
    pub conflicts: BTreeSet<RelPath>,
}

impl<'a> Leader<'a> {
    pub fn new(
        folder: &[u8],
        id: MirrorId,
        options: &'a Options,
        context: &'a Context,
        wary: bool,
    ) -> Result<Self> {
        let end = End::new(Base::Account, folder, id, options, context)?;
        Ok(Self {
            end,
            settled: false,
            confirmed: options.guard == Guard::Confirmed,
            wary,
            conflicts: BTreeSet::new(),
        })
    }

    /// Sends what has changed at these paths.
    pub fn send_changes(&mut self, link: &mut Link, paths: BTreeSet<RelPath>) -> Result<Report> {
        let changes = self.end.changes(paths)?;
        self.conflicts
            .extend(changes.entries.iter().map(|entry| entry.path.clone()).filter(is_conflict));
        changes.removed.iter().for_each(|path| _ = self.conflicts.remove(path));
        if changes.is_empty() {
            return Ok(Report::default());
        }
        let mut report = Report::default();
        if self.settled && self.end.is_simple(&changes) {
            let passed = self.end.send(link, &changes, true)?;
            if passed.in_step {
                return Ok(passed.report);
            }
            report.items = passed.report.items;
        }
        report.add(self.full_pass(link)?);
        Ok(report)
    }

    /// Gives the follower the turn that it asked for.
    pub fn receive_changes(&mut self, link: &mut Link) -> Result<Report> {
        if !self.settled {
            link.send(&Message::Over)?;
            return self.full_pass(link);
        }
        link.send(&Message::Yield)?;
        match link.receive()? {
            Message::Equal => return Ok(Report::default()),
            Message::Unclear => {}
            first => {
                let received = self.end.receive(link, first, None)?;
                self.conflicts
                    .extend(received.taken.into_iter().map(|entry| entry.path).filter(is_conflict));
                received.deleted.iter().for_each(|path| _ = self.conflicts.remove(path));
                if received.in_step {
                    return Ok(Report { tally: received.tally, items: Vec::new() });
                }
            }
        }
        self.full_pass(link)
    }

    pub fn full_pass(&mut self, link: &mut Link) -> Result<Report> {
        let mut report = Report::default();
        self.settled = false;
        if self.end.origin.is_none() {
            // The follower keeps a memory for each folder that it is mirrored with.
            let origin = Some(self.end.sources()?.origin()?);
            link.send(&Message::Begin(Begin {
                scope: PathSet::everything(),
                lone: false,
                origin,
            }))?;
        }
        for round in 0..ROUNDS {
            let troubled = report.tally.troubled;
            if self.round(link, round, &mut report)? {
                self.settled = report.tally.troubled == 0;
                break;
            }
            if self.end.options.dry_run
                || report.tally.halt().is_some()
                || (round > 0 && report.tally.troubled > troubled)
            {
                break;
            }
        }
        if !self.settled && report.tally.troubled == 0 && !self.end.options.dry_run {
            report.tally.trouble(
                Code::Partial
                    .because("some paths kept changing on both sides, and are not in step yet"),
            );
        }
        if report.tally.halt().is_none() {
            self.confirmed = false;
            self.end.receiver.end_first_pass();
        }
        self.end.sweep()?;
        link.send(&Message::Over)?;
        match link.receive()? {
            Message::Over => Ok(report),
            other => Err(unexpected(&other)),
        }
    }

    /// Returns whether nothing is left to do.
    fn round(&mut self, link: &mut Link, round: usize, report: &mut Report) -> Result<bool> {
        let mut agreed = self.end.memory.listing();
        agreed.retain(|entry| !self.end.receiver.hides(entry));
        link.send(&Message::List)?;
        link.send_all(path_messages(unconfirmed(&agreed)).chain([Message::Over]))?;
        link.flush()?;
        let mut local = self.end.list()?;
        local.scan.problems.iter().for_each(|problem| report.tally.trouble(problem.clone()));
        let (mut remote, suspects) = hear_listing(
            link,
            if agreed.is_empty() { &local.scan.entries } else { &agreed },
            report,
        )?;
        if let Some(halt) = self.recall(&local, &remote, &mut agreed, suspects)? {
            report.tally.trouble(halt);
            return Ok(false);
        }
        let unread: PathSet =
            local.scan.unread.iter().chain(&remote.scan.unread).cloned().collect();
        // A change that the other side's listing is silent about is neither taken nor agreed on.
        let mut listed = local.scan.entries.iter().chain(&remote.scan.entries);
        let blocked = listed.find(|entry| {
            unread.covers(&entry.path)
                && !tree::find(&agreed, &entry.path).is_some_and(|known| known.looks_like(entry))
        });
        let blocked = blocked.map(|entry| entry.path.clone());
        for listing in [&mut local.scan.entries, &mut remote.scan.entries, &mut agreed] {
            listing.retain(|entry| !unread.covers(&entry.path));
        }
        let sound = local.scan.problems.is_empty() && remote.scan.problems.is_empty();
        let (local, remote) = (&local.scan.entries, &remote.scan.entries);
        // What is not remembered cannot have been deleted. A folder that is still there by the
        // third round holds something that is excluded, and has to stay.
        agreed.retain(|entry| {
            let both = tree::find(local, &entry.path).zip(tree::find(remote, &entry.path));
            match entry.is_folder() && round >= 2 {
                true => both.is_some_and(|(here, there)| here.is_folder() && there.is_folder()),
                false => both.is_some() || self.end.options.delete,
            }
        });

        let mut decisions = decide(&agreed, local, remote);
        self.end.agree(local, |path| decisions.contains_key(path) || unread.covers(path))?;
        let survives = |(path, decision): &(&RelPath, &Decision)| {
            tree::find(if **decision == Decision::Take(Side::Local) { local } else { remote }, path)
                .is_some()
        };
        let deletions = [Side::Remote, Side::Local].map(|side| {
            let taken = decisions.iter().filter(|taken| *taken.1 == Decision::Take(side));
            taken.filter(|taken| sound && !survives(taken)).count()
        });
        if let Some(halt) = self.limit_deletions(deletions) {
            report.tally.trouble(halt);
            return Ok(false);
        }
        if self.end.set_aside(link, &decisions, [local, remote, &agreed], report)? {
            return Ok(false);
        }
        let kept =
            local.iter().map(|entry| &entry.path).filter(|path| !decisions.contains_key(path));
        self.conflicts = kept
            .chain(decisions.iter().filter(survives).map(|kept| kept.0))
            .filter(|path| is_conflict(path))
            .cloned()
            .collect();
        if !sound {
            decisions.retain(|path, decision| survives(&(path, decision)));
        }
        let taken_from = |side| {
            decisions
                .iter()
                .filter(move |taken| *taken.1 == Decision::Take(side))
                .map(|taken| taken.0)
        };

        let mut in_step = true;
        let outgoing = self.end.changes_at(taken_from(Side::Local), local);
        if !outgoing.is_empty() {
            let mut passed = self.end.send(link, &outgoing, sound)?;
            passed.report.items.iter_mut().for_each(|item| item.outgoing = true);
            in_step &= passed.in_step;
            report.add(passed.report);
        }
        if taken_from(Side::Remote).next().is_some() && report.tally.halt().is_none() {
            link.send_all(
                [Message::Fetch]
                    .into_iter()
                    .chain(path_messages(taken_from(Side::Remote)))
                    .chain([Message::Over]),
            )?;
            let first = link.receive()?;
            in_step &= self.end.receive(link, first, Some(local))?.in_step;
            let first = link.receive()?;
            report.add(hear_report(link, first)?);
        }
        if let Some(path) = blocked.filter(|_| sound) {
            in_step = false;
            if round > 0 {
                report.tally.trouble(Code::Partial.because(format_args!(
                    "{path} is not in step: on one side it is a special file, never holds still, \
                     or is where edsync keeps its own key, configuration or index"
                )));
            }
        }
        Ok(in_step)
    }
}
