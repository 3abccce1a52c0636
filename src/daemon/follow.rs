//! Keeping a receiver in step with a feed, for as long as one link lasts.

use std::collections::BTreeSet;
use std::pin::pin;

use super::feed::Inbox;
use crate::net::{Link, Woken};
use crate::protocol::report::Report;
use crate::protocol::{Code, Failure, Message, Options, Result};
use crate::store::Scan;
use crate::sync::{
    Backlog, Changes, Context, Coverage, Memory, News, NewsSource, Passed, Sender, Sources,
    Standing, offer, unexpected,
};
use crate::tree::{self, PathSet, RelPath};

pub fn replaced() -> Failure {
    Code::Guard.because(
        "the source is not the folder that it was: it is unmounted or replaced, so nothing was \
         changed",
    )
}

/// A pass that has been made.
pub struct Pass {
    /// With every problem that still stands.
    pub report: Report,
    pub coverage: Coverage,
    /// The problems are not those that stood before it.
    pub has_other_problems: bool,
}

pub struct Follow<'a> {
    pub inbox: &'a Inbox,
    /// Of the folder that the receiver mirrors.
    pub origin: [u8; 8],
    pub options: &'a Options,
    pub context: &'a Context,
    pub memory: &'a Memory,
}

/// What is kept from pass to pass.
struct State {
    standing: Standing,
    backlog: Backlog,
    needs_whole_pass: bool,
    /// Files whose contents have yet to be compared with what was sent.
    suspects: BTreeSet<RelPath>,
}

impl Follow<'_> {
    /// Returns when `leave` resolves. `passed` hears of each pass.
    pub fn run(
        &self,
        link: &mut Link,
        leave: impl Future<Output = ()>,
        mut passed: impl FnMut(&mut Link, Pass) -> Result<()>,
    ) -> Result<()> {
        self.inbox.wait_for_first_scan(link)?;
        let (standing, mut leave) = (Standing::new(self.options), pin!(leave));
        let mut state = State {
            standing,
            backlog: Backlog::default(),
            needs_whole_pass: true,
            suspects: BTreeSet::new(),
        };
        loop {
            let problems = Vec::from_iter(state.backlog.problems().cloned());
            if let Some((done, coverage)) = self.pass(link, &mut state, self.inbox.take())? {
                let mut report = done.report;
                state.backlog.note(done.failed_entries, &report.tally, coverage);
                state.backlog.add_problems_to(&mut report.tally);
                let has_other_problems = !state.backlog.problems().eq(&problems);
                passed(link, Pass { report, coverage, has_other_problems })?;
            }
            if state.backlog.is_empty() && !state.needs_whole_pass {
                self.inbox.delivered();
            }
            let woken = link.wait(async {
                tokio::select! {
                    () = self.inbox.ready() => true,
                    () = state.backlog.due() => true,
                    () = &mut leave => false,
                }
            })?;
            match woken {
                Woken::Local(true) => state.backlog.release_due(),
                Woken::Local(false) => return Ok(()),
                Woken::Peer => match link.next_or_end()? {
                    Some(Message::Wake) => state.backlog.release_all(),
                    Some(other) => return Err(unexpected(&other)),
                    None => return Err(unexpected(&link.receive()?)),
                },
            }
        }
    }

    /// Makes the pass that is called for, if any.
    fn pass(
        &self,
        link: &mut Link,
        state: &mut State,
        mut news: News,
    ) -> Result<Option<(Passed, Coverage)>> {
        let sources = self.inbox.sources()?;
        if sources.origin(self.context)? != self.origin {
            return Err(replaced());
        }
        state.needs_whole_pass |= news.check || news.trouble_changed;
        state.suspects.append(&mut news.suspects);
        // Without a listing, the feed has yet to see that the folder is back.
        let Some(touched) = self.inbox.listing(self.origin, Some(&news.paths)) else {
            return Ok(None);
        };
        news.paths
            .iter()
            .for_each(|path| state.backlog.review(path, tree::find(&touched.entries, path)));
        if news.trouble_changed {
            state.backlog.release_all();
        }
        let mut paths = news.paths;
        paths.extend(state.backlog.released_paths().chain(&state.suspects).cloned());
        paths.retain(|path| !state.backlog.holds(path));
        let Some(touched) = self.inbox.listing(self.origin, Some(&paths)) else { return Ok(None) };

        let mut sender = Sender::new(
            &sources,
            self.options,
            self.context,
            Some(self.memory),
            &mut state.standing,
        );
        let mut changes = self.changes(&paths, &state.suspects, &touched);
        sender.drop_unchanged(&mut changes)?;
        state.needs_whole_pass |= state.backlog.needs_whole_pass()
            || !changes.is_cheap()
            || (self.options.max_delete.is_some() && !changes.removed.is_empty())
            || (state.backlog.is_halted() && !changes.is_empty());
        if state.needs_whole_pass {
            let Some(mut scan) = self.inbox.listing(self.origin, None) else { return Ok(None) };
            if state.backlog.held_paths().next().is_some() {
                scan = sender.without(&scan, state.backlog.held_paths());
            }
            // A whole pass goes by times, so the suspects wait for the next.
            state.needs_whole_pass = false;
            return Ok(Some((sender.send_tree(link, &scan)?, Coverage::WholeTree)));
        }
        state.suspects.clear();
        let coverage = Coverage::Changes { deletions: !changes.removed.is_empty() };
        if changes.is_empty() {
            return Ok(state.backlog.has_released().then(|| (Passed::default(), coverage)));
        }
        let offer = offer_of(&changes, touched, &sources);
        Ok(Some((sender.send_changes(link, &changes, offer, None)?, coverage)))
    }

    fn changes(
        &self,
        paths: &BTreeSet<RelPath>,
        suspects: &BTreeSet<RelPath>,
        touched: &Scan,
    ) -> Changes {
        let mut changes = Changes::default();
        for path in paths {
            match (tree::find(&touched.entries, path), self.memory.entry(path)) {
                (Some(entry), Some(before))
                    if suspects.contains(path) && before.kind.hash().is_some() =>
                {
                    changes.push(entry.clone(), Some(before))
                }
                (Some(entry), before) => changes.note(path, Some(entry), before),
                (None, _) => changes.removed.push(path.clone()),
            }
        }
        changes
    }
}

fn offer_of(changes: &Changes, touched: Scan, sources: &Sources) -> crate::protocol::Offer {
    let hollow = if changes.removed.is_empty() { PathSet::default() } else { sources.hollow(&[]) };
    let removed = changes.removed_tops();
    let unread = touched.unread.iter().filter(|path| removed.covers(path)).cloned().collect();
    offer(&Scan { unread, ..touched }, hollow)
}
