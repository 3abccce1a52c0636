//! The end that was dialled.

use std::collections::BTreeSet;

use super::admission::Decided;
use super::end::{End, Listed, Outgoing, Route};
use crate::net::{Link, Woken};
use crate::protocol::listing::{chunks, path_messages};
use crate::protocol::report::{Report, Tally};
use crate::protocol::survey::Description;
use crate::protocol::{Begin, Failure, Feature, Message, Offer, Options, Result};
use crate::sync::allowance::{Allowance, hear_paths};
use crate::sync::send::survey;
use crate::sync::{Backlog, Base, Context, Coverage, NewsSource, offer, unexpected};
use crate::tree::two_way::Change;
use crate::tree::{self, Ownership, PathSet, RelPath};

/// One round of a full pass, as the follower sees it.
struct Round {
    /// What the leader was told.
    listed: Listed,
    /// The paths whose claims it asked for.
    asked: BTreeSet<RelPath>,
    /// The paths that were sent or received since.
    passed: BTreeSet<RelPath>,
    /// The paths that it left as they are.
    unsettled: PathSet,
    /// For all those paths.
    allowance: Allowance,
}

pub struct Follower<'a> {
    end: End<'a>,
    /// The origin of the leader's folder.
    counterpart: [u8; 8],
    round: Option<Round>,
    /// Paths that may have changed here.
    touched: BTreeSet<RelPath>,
    /// What the leader could not take. It waits until the leader fetches it.
    backlog: Backlog,
    /// Only a full pass can do what there is to do.
    wants_full_pass: bool,
    asked_for_turn: bool,
    /// The last listing had no errors, so deletions may go.
    sound: bool,
    /// What the leader was told could not be read.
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
            end: End::new(base, folder, route, options, context)?,
            counterpart,
            round: None,
            touched: BTreeSet::new(),
            backlog: Backlog::default(),
            wants_full_pass: false,
            asked_for_turn: false,
            sound: true,
            problems: Vec::new(),
        })
    }

    /// Creates the folder, as a push would.
    pub fn make_folder(&self, link: &Link) -> Result<()> {
        self.end.receiver.make_destination(link)
    }

    /// Whether the leader's folder has ever been mirrored with one at this path.
    pub fn has_history(&self) -> bool {
        let (index, route) = (&self.end.context.index, self.end.route.id);
        index.origin(route).is_some() || index.has_entries(route)
    }

    /// Serves the leader until it hangs up, and asks for a turn when `news` has changes.
    pub fn run(&mut self, link: &mut Link, news: &impl NewsSource) -> Result<()> {
        let origin = self.end.open()?;
        self.end.pair_with(self.counterpart, true)?;
        if !self.end.options.dry_run && !self.has_history() {
            self.end.context.index.set_origin(self.end.route.id, &origin);
        }
        loop {
            let woken = link.wait(async {
                tokio::select! {
                    () = news.ready() => false,
                    () = self.end.receiver.obstacle_gone() => true,
                }
            })?;
            match woken {
                Woken::Local(obstacle_gone) => {
                    // This fails if the folder is missing or was replaced.
                    self.end.folder()?.sources()?;
                    let news = news.take();
                    self.wants_full_pass |=
                        news.overflowed || news.trouble_changed || obstacle_gone;
                    self.touched.extend(news.into_all_paths());
                }
                Woken::Peer => match link.next_or_end()? {
                    Some(message) => self.obey(link, message)?,
                    None => return Ok(()),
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
            link.send(&Message::Wake)?;
        }
        Ok(())
    }

    fn take_changes(&mut self) -> Result<Outgoing> {
        let touched = std::mem::take(&mut self.touched);
        let (state, mut changed) = self.end.changed(touched.clone())?;
        let view = &state.view;
        for path in touched.iter().chain(view.records.keys()) {
            self.backlog.review(path, tree::find(&view.scan.entries, path));
        }
        // The leader keeps the list of problems, so it must hear of a change to one.
        self.wants_full_pass |= self.backlog.has_released()
            || view.scan.problems.iter().any(|new| !self.problems.contains(new));
        changed.retain(|path| !self.backlog.holds(path));
        Ok(self.end.outgoing(&state, &changed, None))
    }

    /// Does what the leader's next message asks for.
    fn obey(&mut self, link: &mut Link, message: Message) -> Result<()> {
        match (message, &mut self.round) {
            (Message::List, _) => self.tell(link)?,
            (Message::Unclear, Some(round)) => {
                describe(link, &round.listed, &Description::Complete)?
            }
            (Message::Ask, Some(round)) => {
                let paths = hear_request(link, &mut round.allowance)?;
                let claims = chunks(
                    paths.iter().map(|path| round.listed.state.claim(path).claim),
                    Message::Claims,
                );
                link.send_all(claims.chain([Message::Over]))?;
                round.asked.extend(paths);
            }
            (Message::SetAside(renames), Some(round)) => {
                let listed = &round.listed.state.view.scan.entries;
                let tally = self.end.receiver.set_aside(link, &renames, listed)?;
                link.send(&Message::Done(tally))?;
            }
            (Message::Fetch, Some(round)) => {
                let paths = hear_request(link, &mut round.allowance)?;
                let outgoing = self.end.outgoing(&round.listed.state, &paths, Some(&round.asked));
                self.backlog.forget(&paths);
                round.passed.extend(paths);
                let Report { items, tally } = self.send(link, &outgoing)?;
                link.send_all(chunks(items, Message::Items).chain([Message::Done(tally)]))?;
            }
            (Message::Unsettled, Some(round)) => {
                round.unsettled = hear_request(link, &mut round.allowance)?.into_iter().collect();
            }
            (Message::Over, Some(Round { listed, passed, unsettled, .. })) => {
                self.end.agree(&listed.state, |path| {
                    passed.contains(path) || unsettled.covers(path) || self.backlog.holds(path)
                })?;
                self.end.sweep(listed)?;
                self.round = None;
                self.end.receiver.end_first_pass();
                link.send(&Message::Over)?;
            }
            // The turn that we asked for is declined, since a full pass follows.
            (Message::Over, None) => {
                (self.asked_for_turn, self.wants_full_pass, self.touched) = Default::default()
            }
            (Message::Yield, None) => self.take_turn(link)?,
            (
                first @ (Message::Claims(_)
                | Message::Entries(_)
                | Message::Paths(_)
                | Message::Offer(_)),
                round,
            ) => {
                let has_claims = link.revision.has(Feature::Claims);
                let decided = round.as_ref().map(|round| Decided {
                    listed: &round.listed.state,
                    paths: has_claims.then_some(&round.asked),
                });
                let received = self.end.receive(link, first, decided)?;
                if let Some(round) = round {
                    round.passed.extend(received.concerned);
                }
            }
            (other, _) => return Err(unexpected(&other)),
        }
        Ok(())
    }

    fn take_turn(&mut self, link: &mut Link) -> Result<()> {
        self.asked_for_turn = false;
        let outgoing = self.take_changes()?;
        let changes = &outgoing.changes;
        let may_go = self.end.is_simple(changes) && (self.sound || changes.removed.is_empty());
        if std::mem::take(&mut self.wants_full_pass) || !may_go {
            // The leader then tries all that has failed.
            self.backlog = Backlog::default();
            link.send(&Message::Unclear)
        } else if changes.is_empty() {
            link.send(&Message::Equal)
        } else {
            self.send(link, &outgoing).map(drop)
        }
    }

    fn send(&mut self, link: &mut Link, outgoing: &Outgoing) -> Result<Report> {
        let passed =
            self.end.send(link, outgoing, self.sound || outgoing.changes.removed.is_empty())?;
        let failed = passed.failed_entries;
        if !failed.is_empty() && passed.report.tally.halt().is_none() {
            self.backlog.note(failed, &passed.report.tally, Coverage::Changes { deletions: false });
        }
        Ok(passed.report)
    }

    fn tell(&mut self, link: &mut Link) -> Result<()> {
        let mut allowance = Allowance::new();
        let unconfirmed = hear_request(link, &mut allowance)?;
        let (listed, seed, mut tally) = (self.end.list()?, link.next_seed(), Tally::default());
        let scan = &listed.state.view.scan;
        (self.sound, self.problems) = (scan.is_sound(), scan.problems.clone());
        scan.problems.iter().for_each(|problem| tally.trouble(problem.clone()));
        link.send(&Message::Done(tally))?;
        if !link.revision.has(Feature::Claims) {
            link.send_all(path_messages(&self.suspects(&listed, &unconfirmed)))?;
        }
        let origin = Some(self.end.open()?);
        link.send(&Message::Begin(Begin { scope: PathSet::everything(), lone: false, origin }))?;
        if let Some(description) = survey(link, &scan.entries, &seed, &mut Ownership::Neither)? {
            describe(link, &listed, &description)?;
        }
        let (asked, passed, unsettled) = Default::default();
        self.round = Some(Round { listed, asked, passed, unsettled, allowance });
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

/// The paths that the rest of the leader's turn names.
fn hear_request(link: &mut Link, allowance: &mut Allowance) -> Result<BTreeSet<RelPath>> {
    match hear_paths(link)? {
        (paths, Message::Over) => {
            allowance.spend_on(paths.iter()).map(|()| paths.into_iter().collect())
        }
        (_, other) => Err(unexpected(&other)),
    }
}

fn describe(link: &mut Link, listed: &Listed, description: &Description) -> Result<()> {
    let scan = &listed.state.view.scan;
    link.send_all(description.messages(&scan.entries, Ownership::Neither))?;
    let offer = Offer { extent: description.extent(), ..offer(scan, listed.hollow.clone()) };
    link.send_all([Message::Offer(offer), Message::Commit])
}
