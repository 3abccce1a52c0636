//! Keeps a receiver in step with a watched source, for as long as one link lasts.

use std::collections::BTreeSet;
use std::pin::pin;

use crate::net::{Link, Woken};
use crate::protocol::report::Report;
use crate::protocol::states::Idle;
use crate::protocol::{Options, Result};
use crate::store::Scan;
use crate::sync::{
    Backlog, Changes, Context, Coverage, Memory, News, PassResult, Sender, SenderState, Sources,
    WatchedSource, guards, offer,
};
use crate::tree::{self, PathSet, RelPath};

/// A pass that has been made.
pub struct FinishedPass {
    /// The report includes unresolved problems from earlier passes.
    pub report: Report,
    pub coverage: Coverage,
    /// Whether this pass changed the list of unresolved problems.
    pub has_other_problems: bool,
}

pub struct Follow<'a> {
    pub subscription: &'a dyn WatchedSource,
    /// The root id of the folder that the receiver mirrors.
    pub root_id: [u8; 8],
    pub options: &'a Options,
    pub context: &'a Context,
    pub memory: &'a Memory,
}

/// What is kept from pass to pass.
struct FollowState {
    sender_state: SenderState,
    backlog: Backlog,
    needs_whole_pass: bool,
    /// Files whose contents have yet to be compared with what was sent.
    suspects: BTreeSet<RelPath>,
}

impl Follow<'_> {
    /// Makes passes until `leave` resolves, and calls `on_pass` after each.
    pub fn run(
        &self,
        link: &mut Link,
        leave: impl Future<Output = ()>,
        mut on_pass: impl FnMut(&mut Link, FinishedPass) -> Result<()>,
    ) -> Result<()> {
        self.subscription.wait_for_first_scan(link)?;
        let (sender_state, mut leave) = (SenderState::new(self.options), pin!(leave));
        let mut state = FollowState {
            sender_state,
            backlog: Backlog::default(),
            needs_whole_pass: true,
            suspects: BTreeSet::new(),
        };
        loop {
            let problems = Vec::from_iter(state.backlog.problems().cloned());
            if let Some((done, coverage)) = self.pass(link, &mut state, self.subscription.take())? {
                let mut report = done.report;
                state.backlog.note(done.failed_entries, &report.stats, coverage);
                state.backlog.add_problems_to(&mut report.stats);
                let has_other_problems = !state.backlog.problems().eq(&problems);
                on_pass(link, FinishedPass { report, coverage, has_other_problems })?;
            }
            if state.backlog.is_empty() && !state.needs_whole_pass {
                self.subscription.delivered();
            }
            let woken = link.wait(async {
                tokio::select! {
                    () = self.subscription.ready() => true,
                    () = state.backlog.due() => true,
                    () = &mut leave => false,
                }
            })?;
            match woken {
                Woken::Local(true) => state.backlog.release_due(),
                Woken::Local(false) => return Ok(()),
                Woken::Peer => {
                    let Idle::Wake = link.expect_after_idle()?;
                    state.backlog.release_all();
                }
            }
        }
    }

    /// Makes the pass that is called for, if any.
    fn pass(
        &self,
        link: &mut Link,
        state: &mut FollowState,
        mut news: News,
    ) -> Result<Option<(PassResult, Coverage)>> {
        let sources = self.subscription.sources()?;
        if sources.root_id(self.context)? != self.root_id {
            return Err(guards::source_replaced());
        }
        state.needs_whole_pass |= news.check || news.trouble_changed;
        state.suspects.append(&mut news.suspects);
        // There is no listing until the watcher has seen that the folder is back.
        let Some(touched) = self.subscription.listing(self.root_id, Some(&news.paths)) else {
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
        let Some(touched) = self.subscription.listing(self.root_id, Some(&paths)) else {
            return Ok(None);
        };

        let mut sender = Sender::new(
            &sources,
            self.options,
            self.context,
            Some(self.memory),
            &mut state.sender_state,
        );
        let mut changes = self.changes(&paths, &state.suspects, &touched);
        sender.drop_unchanged(&mut changes)?;
        state.needs_whole_pass |= state.backlog.needs_whole_pass()
            || !changes.is_cheap(link.revision)
            || (self.options.max_delete.is_some() && !changes.removed.is_empty())
            || (state.backlog.is_halted() && !changes.is_empty());
        if state.needs_whole_pass {
            let Some(mut scan) = self.subscription.listing(self.root_id, None) else {
                return Ok(None);
            };
            if state.backlog.held_paths().next().is_some() {
                scan = sender.without(&scan, state.backlog.held_paths());
            }
            // A whole pass compares times and not contents, so the suspects wait for the next pass.
            state.needs_whole_pass = false;
            return Ok(Some((sender.send_tree(link, &scan)?, Coverage::WholeTree)));
        }
        state.suspects.clear();
        let coverage = Coverage::Changes { deletions: !changes.removed.is_empty() };
        if changes.is_empty() {
            return Ok(state.backlog.has_released().then(|| (PassResult::default(), coverage)));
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
    let empty_roots =
        if changes.removed.is_empty() { PathSet::default() } else { sources.empty_roots(&[]) };
    let removed = changes.removed_tops();
    let unread = touched.unread.iter().filter(|path| removed.covers(path)).cloned().collect();
    offer(&Scan { unread, ..touched }, empty_roots)
}
