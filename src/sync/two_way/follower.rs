//! The participant that was dialled. It does what the leader asks.

use std::collections::BTreeSet;

use super::admission::Decided;
use super::participant::{Listed, Outgoing, Participant, Route};
use crate::net::{Link, Woken};
use crate::protocol::listing::{chunks, path_messages};
use crate::protocol::reconcile::Description;
use crate::protocol::report::{Report, Stats};
use crate::protocol::states::Command;
use crate::protocol::states::{
    ClaimList, Delivery, EndOfTurn, Idle, Listing, RunReport, Start, TurnAnswer, out_of_turn,
};
use crate::protocol::{Begin, Failure, Feature, Offer, Options, Result};
use crate::sync::lists::{MemoryBudget, receive_paths};
use crate::sync::send::reconcile;
use crate::sync::{Backlog, Base, Context, Coverage, NewsSource, offer, send_report};
use crate::tree::two_way::Change;
use crate::tree::{self, Ownership, PathSet, RelPath};

/// One round of a full pass, as the follower sees it.
struct Round {
    /// The listing that the leader was sent.
    listed: Listed,
    /// The paths whose claims the leader asked for.
    asked: BTreeSet<RelPath>,
    /// The paths that were sent or received since.
    passed: BTreeSet<RelPath>,
    /// The paths that the leader left unsettled.
    unsettled: PathSet,
    /// Bounds the memory for the paths that the leader names.
    memory_budget: MemoryBudget,
}

pub struct Follower<'a> {
    participant: Participant<'a>,
    /// The root id of the leader's folder.
    counterpart: [u8; 8],
    round: Option<Round>,
    /// Paths that may have changed here.
    touched: BTreeSet<RelPath>,
    /// The changes that the leader could not take. They wait until the leader fetches them.
    backlog: Backlog,
    /// Something has happened that only a full pass can handle.
    wants_full_pass: bool,
    asked_for_turn: bool,
    /// The last listing had no errors, so deletions may be sent.
    scan_ok: bool,
    /// The read errors that the leader was told about.
    problems: Vec<Failure>,
}

impl<'a> Follower<'a> {
    pub fn new(
        base: Base,
        folder: &[u8],
        route: Route,
        counterpart: [u8; 8],
        options: &'a Options,
        context: &'a Context,
    ) -> Result<Self> {
        Ok(Self {
            participant: Participant::new(base, folder, route, options, context)?,
            counterpart,
            round: None,
            touched: BTreeSet::new(),
            backlog: Backlog::default(),
            wants_full_pass: false,
            asked_for_turn: false,
            scan_ok: true,
            problems: Vec::new(),
        })
    }

    /// Creates the folder, as a push would.
    pub fn make_folder(&self, link: &Link) -> Result<()> {
        self.participant.receiver.make_destination(link)
    }

    /// Whether the leader's folder has ever been mirrored with one at this path.
    pub fn has_history(&self) -> bool {
        let (index, route) = (&self.participant.context.index, self.participant.route.id);
        index.root_id(route).is_some() || index.has_entries(route)
    }

    /// Serves the leader until it hangs up, and asks for a turn when `news` has changes.
    pub fn run(&mut self, link: &mut Link, news: &dyn NewsSource) -> Result<()> {
        let root_id = self.participant.open()?;
        self.participant.pair_with(self.counterpart, true)?;
        if !self.has_history() {
            self.participant.context.index.set_root_id(self.participant.route.id, &root_id);
        }
        loop {
            let woken = link.wait(async {
                tokio::select! {
                    () = news.ready() => false,
                    () = self.participant.receiver.obstacle_gone() => true,
                }
            })?;
            match woken {
                Woken::Local(obstacle_gone) => {
                    // This fails if the folder is missing or was replaced.
                    self.participant.folder()?.sources()?;
                    let news = news.take();
                    self.wants_full_pass |=
                        news.overflowed || news.trouble_changed || obstacle_gone;
                    self.touched.extend(news.into_all_paths());
                }
                Woken::Peer if !link.wait_for_message()? => return Ok(()),
                Woken::Peer => match link.take_if()? {
                    Some(command) => self.handle(link, command)?,
                    None => self.receive_pass(link)?,
                },
            }
            self.ask_for_turn(link)?;
        }
    }

    /// Asks for a turn if any touched path differs from its ancestor.
    fn ask_for_turn(&mut self, link: &mut Link) -> Result<()> {
        if self.round.is_some() || self.asked_for_turn {
            return Ok(());
        }
        if !self.touched.is_empty() {
            let changes = self.take_changes()?.changes;
            let entries = changes.entries.into_iter().map(|entry| entry.path);
            self.touched.extend(entries.chain(changes.removed));
        }
        if self.wants_full_pass || !self.touched.is_empty() {
            self.asked_for_turn = true;
            link.send(Idle::Wake)?;
        }
        Ok(())
    }

    fn take_changes(&mut self) -> Result<Outgoing> {
        let touched = std::mem::take(&mut self.touched);
        let (state, mut changed) = self.participant.changed(touched.clone())?;
        let view = &state.view;
        for path in touched.iter().chain(view.records.keys()) {
            self.backlog.review(path, tree::find(&view.scan.entries, path));
        }
        // The leader keeps the list of problems, so any change to them needs a full pass.
        self.wants_full_pass |= self.backlog.has_released()
            || view.scan.problems.iter().any(|new| !self.problems.contains(new));
        changed.retain(|path| !self.backlog.holds(path));
        Ok(self.participant.outgoing(&state, &changed, None))
    }

    /// Does what the leader's next message asks for.
    fn handle(&mut self, link: &mut Link, command: Command) -> Result<()> {
        match (command, &mut self.round) {
            (Command::List, _) => self.send_listing(link)?,
            (Command::SendCompleteListing, Some(round)) => {
                describe(link, &round.listed, &Description::Complete)?
            }
            (Command::Ask, Some(round)) => {
                let paths = receive_request(link, &mut round.memory_budget)?;
                let claims = chunks(
                    paths.iter().map(|path| round.listed.state.claim(path).claim),
                    ClaimList::Claims,
                );
                link.send_all(claims)?;
                link.send(EndOfTurn::Over)?;
                round.asked.extend(paths);
            }
            (Command::SetAside(renames), Some(round)) => {
                let listed = &round.listed.state.view.scan.entries;
                let stats = self.participant.receiver.set_aside(link, &renames, listed)?;
                link.send(RunReport::Done(stats))?;
            }
            (Command::Fetch, Some(round)) => {
                let paths = receive_request(link, &mut round.memory_budget)?;
                let outgoing =
                    self.participant.outgoing(&round.listed.state, &paths, Some(&round.asked));
                self.backlog.forget(&paths);
                round.passed.extend(paths);
                let report = self.send(link, &outgoing)?;
                send_report(link, report)?;
            }
            (Command::Unsettled, Some(round)) => {
                round.unsettled =
                    receive_request(link, &mut round.memory_budget)?.into_iter().collect();
            }
            (Command::Finish, Some(Round { listed, passed, unsettled, .. })) => {
                self.participant.agree(&listed.state, |path| {
                    passed.contains(path) || unsettled.covers(path) || self.backlog.holds(path)
                })?;
                self.participant.sweep(listed)?;
                self.round = None;
                self.participant.receiver.end_first_pass();
                link.send(EndOfTurn::Over)?;
            }
            // The turn that we asked for is declined, since a full pass follows.
            (Command::Finish, None) => {
                (self.asked_for_turn, self.wants_full_pass, self.touched) = Default::default()
            }
            (Command::Yield, None) => self.take_turn(link)?,
            (other, _) => return Err(out_of_turn(other)),
        }
        Ok(())
    }

    fn receive_pass(&mut self, link: &mut Link) -> Result<()> {
        let has_claims = link.revision.has(Feature::Claims);
        let decided = self.round.as_ref().map(|round| Decided {
            listed: &round.listed.state,
            paths: has_claims.then_some(&round.asked),
        });
        let received = self.participant.receive(link, decided)?;
        if let Some(round) = &mut self.round {
            round.passed.extend(received.concerned);
        }
        Ok(())
    }

    fn take_turn(&mut self, link: &mut Link) -> Result<()> {
        self.asked_for_turn = false;
        let outgoing = self.take_changes()?;
        let changes = &outgoing.changes;
        let may_go =
            self.participant.is_simple(changes) && (self.scan_ok || changes.removed.is_empty());
        if std::mem::take(&mut self.wants_full_pass) || !may_go {
            // The leader then tries all that has failed.
            self.backlog = Backlog::default();
            link.send(TurnAnswer::NeedsFullPass)
        } else if changes.is_empty() {
            link.send(TurnAnswer::NoChanges)
        } else {
            self.send(link, &outgoing).map(drop)
        }
    }

    fn send(&mut self, link: &mut Link, outgoing: &Outgoing) -> Result<Report> {
        let passed = self.participant.send(
            link,
            outgoing,
            self.scan_ok || outgoing.changes.removed.is_empty(),
        )?;
        let failed = passed.failed_entries;
        if !failed.is_empty() && passed.report.stats.halt().is_none() {
            self.backlog.note(failed, &passed.report.stats, Coverage::Changes { deletions: false });
        }
        Ok(passed.report)
    }

    fn send_listing(&mut self, link: &mut Link) -> Result<()> {
        let mut memory_budget = MemoryBudget::new();
        let unconfirmed = receive_request(link, &mut memory_budget)?;
        let (listed, seed, mut stats) =
            (self.participant.list()?, link.next_seed(), Stats::default());
        let scan = &listed.state.view.scan;
        (self.scan_ok, self.problems) = (scan.is_scan_ok(), scan.problems.clone());
        scan.problems.iter().for_each(|problem| stats.trouble(problem.clone()));
        link.send(RunReport::Done(stats))?;
        if !link.revision.has(Feature::Claims) {
            link.send_all(path_messages(&self.suspects(&listed, &unconfirmed)))?;
        }
        let root_id = Some(self.participant.open()?);
        link.send(Start::Begin(Begin { scope: PathSet::everything(), lone: false, root_id }))?;
        if let Some(description) = reconcile(link, &scan.entries, &seed, &mut Ownership::Neither)? {
            describe(link, &listed, &description)?;
        }
        let (asked, passed, unsettled) = Default::default();
        self.round = Some(Round { listed, asked, passed, unsettled, memory_budget });
        Ok(())
    }

    /// For a leader without claims: the paths at which an old version may have been put back.
    /// `unconfirmed` are those whose last change it may have sent.
    fn suspects(&self, listed: &Listed, unconfirmed: &BTreeSet<RelPath>) -> Vec<RelPath> {
        let entries = listed.state.view.scan.entries.iter().filter(|entry| !entry.is_folder());
        let suspects = entries.filter(|entry| {
            let own = listed.state.claim(&entry.path);
            let looks_agreed = own.ancestor.is_some_and(|known| known.kind == entry.kind);
            own.claim.change == Change::Contents
                && (looks_agreed || unconfirmed.contains(&entry.path))
        });
        suspects.map(|entry| entry.path.clone()).collect()
    }
}

/// Receives the paths in the rest of the leader's turn.
fn receive_request(link: &mut Link, memory_budget: &mut MemoryBudget) -> Result<BTreeSet<RelPath>> {
    let paths = receive_paths(link)?;
    let EndOfTurn::Over = link.expect()?;
    memory_budget.spend_on(paths.iter()).map(|()| paths.into_iter().collect())
}

fn describe(link: &mut Link, listed: &Listed, description: &Description) -> Result<()> {
    let scan = &listed.state.view.scan;
    link.send_all(description.messages(&scan.entries, Ownership::Neither))?;
    let offer = Offer { extent: description.extent(), ..offer(scan, listed.empty_roots.clone()) };
    link.send(Listing::Offer(offer))?;
    link.send(Delivery::Commit)
}
