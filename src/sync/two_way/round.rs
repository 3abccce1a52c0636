//! One round of a full pass, at the leader: list both folders, decide, send and fetch.

use std::collections::{BTreeMap, BTreeSet};

use super::Leader;
use super::admission::Decided;
use super::ancestor::LocalState;
use super::listing::RemoteListing;
use super::participant::Listed;
use crate::net::Link;
use crate::protocol::report::{Report, Stats};
use crate::protocol::states::Command;
use crate::protocol::states::{EndOfTurn, out_of_turn};
use crate::protocol::{Code, Failure, Feature, Result};
use crate::sync::lists::{receive_claims, send_paths};
use crate::sync::{guards, receive_report};
use crate::tree::two_way::{
    Change, Claim, Claims, Decision, Side, decide, differences, is_conflict, newer,
};
use crate::tree::{self, Entry, PathSet, RelPath};

/// A folder that is listed as empty and cannot be deleted holds something that is excluded, and has
/// to stay. One failure may be a race with a user, so that is concluded only after two.
const TRIES_AT_EMPTY_FOLDER: usize = 2;

type Decisions = BTreeMap<RelPath, Decision>;

/// The results so far of the rounds of one full pass.
#[derive(Default)]
pub struct Rounds {
    pub count: usize,
    pub report: Report,
    /// Entries that could not be written, in either direction. Later rounds leave them alone.
    pub failed: Vec<Entry>,
    /// The paths of the last round that differ or were not read, and that no pass was about.
    pub unsettled: Vec<RelPath>,
    pub listed: Listed,
    /// How often each folder was to be deleted while it was listed as empty.
    tries: BTreeMap<RelPath, usize>,
    /// The last round could read all of both folders.
    pub scan_ok: bool,
}

impl Rounds {
    fn add_problems(&mut self, problems: impl IntoIterator<Item = Failure>) {
        self.report
            .stats
            .add(Stats { problems: problems.into_iter().collect(), ..Stats::default() });
    }

    fn halt(&mut self, why: Failure) -> bool {
        self.report.stats.trouble(why);
        false
    }
}

impl Leader<'_> {
    /// Returns whether nothing is left to do.
    pub(super) fn round(&mut self, link: &mut Link, rounds: &mut Rounds) -> Result<bool> {
        rounds.unsettled = vec![RelPath::default()];
        let (remote, halt) = self.list_both(link, &mut rounds.listed)?;
        let listed = std::mem::take(&mut rounds.listed);
        rounds.add_problems(
            listed.state.view.scan.problems.iter().chain(&remote.scan.problems).cloned(),
        );
        let is_done = match halt {
            Some(why) => Ok(rounds.halt(why)),
            None => self.reconcile(link, &listed.state, &remote, rounds),
        };
        rounds.listed = listed;
        is_done
    }

    /// Lists both folders. Also returns the failure of a guard that refuses the whole pass, if any.
    fn list_both(
        &mut self,
        link: &mut Link,
        local: &mut Listed,
    ) -> Result<(RemoteListing, Option<Failure>)> {
        let (root_id, route) = (self.participant.open()?, self.participant.route.id);
        let index = &self.participant.context.index;
        // The root ids of the two folders when this route was last used.
        let known =
            index.root_id(route).and_then(|both| <[[u8; 8]; 2]>::try_from(both.as_chunks().0).ok());
        if let Some([own, other]) = known {
            self.participant.pair_with(other, own == root_id)?;
        }
        link.send(Command::List)?;
        if link.revision.has(Feature::Claims) {
            link.send(EndOfTurn::Over)?;
            link.flush()?;
            *local = self.participant.list()?;
        } else {
            *local = self.participant.list()?;
            send_paths(link, &self.changed_ancestors(&local.state))?;
        }
        let mut remote = RemoteListing::receive_header(link)?;
        let root_ids = [root_id, remote.root_id];
        if known != Some(root_ids) {
            self.participant.pair_with(remote.root_id, false)?;
            if index.has_entries(self.participant.ancestors.memory.id) {
                // The two folders have been synced by another route. Their marks affect the
                // listing, so list again.
                *local = self.participant.list()?;
            }
        }
        let ancestors =
            local.state.agreement.entries.iter().filter(|entry| !self.participant.hides(entry));
        let ancestors = Vec::from_iter(ancestors.cloned());
        remote.receive_entries(
            link,
            if ancestors.is_empty() { &local.state.view.scan.entries } else { &ancestors },
        )?;

        let is_replaced = known.is_some_and(|known| known != root_ids);
        let halt = ((is_replaced || !ancestors.is_empty()) && !self.confirmed).then(|| {
            let is_empty = [&local.empty_roots, &remote.empty_roots].map(|roots| !roots.is_empty());
            let counts = [&local.state.view.scan, &remote.scan].map(|scan| scan.entries.len());
            let emptied = guards::side_is_empty(self.participant.options, is_empty, counts);
            emptied.or((is_replaced && self.halts_if_replaced).then(guards::folder_replaced))
        });
        let halt = halt.flatten();
        if halt.is_none() && known != Some(root_ids) {
            index.set_root_id(route, root_ids.as_flattened());
        }
        Ok((remote, halt))
    }

    /// The agreed files whose contents have changed here. A broken pass may have sent them, so a
    /// follower without claims is asked whether it has had another version meanwhile.
    fn changed_ancestors(&self, local: &LocalState) -> Vec<RelPath> {
        let files = local
            .agreement
            .entries
            .iter()
            .filter(|entry| !entry.is_folder() && !self.participant.hides(entry));
        let changed =
            files.filter(|entry| local.claim(&entry.path).claim.change == Change::Contents);
        changed.map(|entry| entry.path.clone()).collect()
    }

    fn reconcile(
        &mut self,
        link: &mut Link,
        local: &LocalState,
        remote: &RemoteListing,
        rounds: &mut Rounds,
    ) -> Result<bool> {
        let view = &local.view;
        let unread =
            PathSet::from_iter(view.scan.unread.iter().chain(&remote.scan.unread).cloned());
        let scan_ok = view.scan.is_scan_ok() && remote.scan.is_scan_ok();
        rounds.scan_ok = scan_ok;
        let listings = [&view.scan.entries[..], &remote.scan.entries[..]];
        let blocked = self
            .blocked(listings, &unread)
            .filter(|_| view.scan.problems.is_empty() && remote.scan.problems.is_empty());
        let differing = BTreeSet::from_iter(differences(listings[0], listings[1]).cloned());
        self.participant.agree(local, |path| differing.contains(path) || unread.covers(path))?;

        let failed = BTreeSet::from_iter(rounds.failed.iter().map(|entry| &entry.path));
        let is_held = |path: &RelPath| self.backlog.holds(path) || failed.contains(path);
        let open = differing.iter().filter(|path| !unread.covers(path) && !is_held(path));
        let mut claims = guess_claims(local, remote, open);
        let asked = self.ask_where_needed(link, &mut claims, listings, rounds)?;
        let mut decisions = self.decide(&mut claims, listings, rounds);
        for (path, &decision) in &decisions {
            tracing::debug!(
                "{path}: {decision:?} in round {}, from {:?}",
                rounds.count,
                claims[path]
            );
            if removes_empty_folder(path, decision, listings) {
                *rounds.tries.entry(path.clone()).or_default() += 1;
            }
        }
        let survives = |path: &RelPath, decision: &Decision| {
            tree::find(listings[usize::from(*decision != Decision::Take(Side::Local))], path)
                .is_some()
        };
        let deletions = [Side::Remote, Side::Local].map(|side| {
            let taken = decisions.iter().filter(|taken| *taken.1 == Decision::Take(side));
            taken.filter(|(path, decision)| scan_ok && !survives(path, decision)).count()
        });
        if let Some(why) = guards::too_many_on_a_side(self.participant.options, deletions)
            .filter(|_| !self.confirmed)
        {
            return Ok(rounds.halt(why));
        }
        if self.participant.set_aside(link, &decisions, &claims, listings, &mut rounds.report)? {
            return Ok(false);
        }
        let kept = listings[0]
            .iter()
            .map(|entry| &entry.path)
            .filter(|path| !decisions.contains_key(path));
        let arriving = decisions.iter().filter(|(path, decision)| survives(path, decision));
        let conflicts = kept.chain(arriving.map(|(path, _)| path)).filter(|path| is_conflict(path));
        self.conflicts = conflicts.cloned().collect();

        // Nothing is deleted after an error in a scan, since the file may only have been moved.
        let withheld =
            decisions.extract_if(.., |path, decision| !scan_ok && !survives(path, decision));
        let withheld = Vec::from_iter(withheld.map(|(path, _)| path));
        if !withheld.is_empty() {
            rounds.add_problems([guards::scan_failed()]);
        }
        rounds.unsettled = withheld.into_iter().chain(view.scan.unread.clone()).collect();
        let decided = Decided { listed: local, paths: asked.as_ref() };
        let in_step = self.transfer(link, &decisions, decided, scan_ok, rounds)?;
        if let Some(path) = blocked.as_ref().filter(|_| rounds.count > 0) {
            rounds.add_problems([Code::Partial.because(format_args!(
                "{path} is not in step: on one side it is a special file, never holds still, \
                 or is where edsync keeps its own key, configuration or index"
            ))]);
        }
        Ok(in_step && blocked.is_none())
    }

    /// Finds a path that changed on one side and that the other side could not list.
    fn blocked(&self, listings: [&[Entry]; 2], unread: &PathSet) -> Option<RelPath> {
        let mut listed = listings.into_iter().flatten().filter(|entry| unread.covers(&entry.path));
        let is_agreed = |entry: &Entry| {
            self.participant
                .ancestors
                .memory
                .entry(&entry.path)
                .is_some_and(|known| known.looks_like(entry))
        };
        let is_expected = |entry: &Entry| {
            [entry.path.clone()]
                .into_iter()
                .chain(entry.path.ancestors())
                .any(|path| path.is_lost_and_found())
        };
        listed
            .find(|entry| !is_agreed(entry) && !is_expected(entry))
            .map(|entry| entry.path.clone())
    }

    /// Replaces guesses by the follower's claims. A change that only one side seems to have made
    /// goes without asking in the first round, since its receiver checks it anyway. Returns the
    /// paths that were asked about, or `None` if the follower has no claims.
    fn ask_where_needed(
        &self,
        link: &mut Link,
        claims: &mut Claims,
        listings: [&[Entry]; 2],
        rounds: &Rounds,
    ) -> Result<Option<BTreeSet<RelPath>>> {
        if !link.revision.has(Feature::Claims) {
            return Ok(None);
        }
        let is_plain = |path: &RelPath, decision: Decision| {
            let entries = listings.map(|listing| tree::find(listing, path));
            newer(&claims[path], entries).map(Decision::Take) == Some(decision)
        };
        let asks_all = rounds.count > 0 || self.participant.options.dry_run;
        let guessed = self.decide(&mut claims.clone(), listings, rounds).into_iter();
        let unclear = guessed.filter(|(path, decision)| asks_all || !is_plain(path, *decision));
        // A folder and what is in it are decided together.
        let unclear = PathSet::from_iter(unclear.map(|(path, _)| path));
        let asked =
            claims.keys().filter(|path| unclear.covers(path) || unclear.leads_through(path));
        let asked = BTreeSet::from_iter(asked.cloned());
        if asked.is_empty() {
            return Ok(Some(asked));
        }
        link.send(Command::Ask)?;
        send_paths(link, &asked)?;
        let answers = receive_claims(link)?;
        let end @ EndOfTurn::Over = link.expect()?;
        if answers.len() != asked.len() {
            return Err(out_of_turn(end));
        }
        for (path, answer) in asked.iter().zip(answers) {
            claims.entry(path.clone()).or_default()[1] = answer;
        }
        Ok(Some(asked))
    }

    fn decide(
        &self,
        claims: &mut Claims,
        [local, remote]: [&[Entry]; 2],
        rounds: &Rounds,
    ) -> Decisions {
        // Without claims a path counts as new on the side that has it, so it is not deleted.
        for (path, claims) in claims.iter_mut() {
            let entries = [local, remote].map(|listing| tree::find(listing, path));
            let is_empty_folder =
                |listing| matches!(tree::subtree(listing, path), [folder] if folder.is_folder());
            let folder_stays = rounds.tries.get(path) >= Some(&TRIES_AT_EMPTY_FOLDER)
                && [local, remote].into_iter().any(is_empty_folder);
            let is_deletion = entries.iter().any(Option::is_none);
            if folder_stays || (is_deletion && !self.participant.options.delete) {
                *claims = Default::default();
            }
        }
        decide(claims, local, remote)
    }

    /// Returns whether every change was taken.
    fn transfer(
        &mut self,
        link: &mut Link,
        decisions: &Decisions,
        decided: Decided,
        scan_ok: bool,
        rounds: &mut Rounds,
    ) -> Result<bool> {
        let taken_from = |side| {
            decisions
                .iter()
                .filter(move |taken| *taken.1 == Decision::Take(side))
                .map(|taken| taken.0)
        };
        let mut in_step = true;
        let outgoing =
            self.participant.outgoing(decided.listed, taken_from(Side::Local), decided.paths);
        if !outgoing.changes.is_empty() {
            let mut passed = self.participant.send(link, &outgoing, scan_ok)?;
            passed.report.items.iter_mut().for_each(|item| item.outgoing = true);
            if passed.report.stats.has_failures() {
                rounds.failed.extend(passed.failed_entries);
            }
            in_step &= passed.in_step;
            rounds.report.add(passed.report);
        }
        if rounds.report.stats.halt().is_some() {
            rounds.unsettled = vec![RelPath::default()];
        } else if taken_from(Side::Remote).next().is_some() {
            link.send(Command::Fetch)?;
            send_paths(link, taken_from(Side::Remote))?;
            let received = self.participant.receive(link, Some(decided))?;
            let report = receive_report(link)?;
            if report.stats.has_failures() {
                rounds.failed.extend(received.failed);
            }
            in_step &= received.in_step;
            rounds.report.add(report);
        }
        Ok(in_step)
    }
}

/// Our own claims for `paths`, with the follower's claims guessed from its listing.
fn guess_claims<'p>(
    local: &LocalState,
    remote: &RemoteListing,
    paths: impl Iterator<Item = &'p RelPath>,
) -> Claims {
    let claims = paths.map(|path| {
        let own = local.claim(path);
        let mut theirs = Claim::guess(own.ancestor, tree::find(&remote.scan.entries, path));
        if remote.suspects.binary_search(path).is_ok() {
            theirs.change = Change::Contents;
        }
        (path.clone(), [own.claim, theirs])
    });
    claims.collect()
}

/// Whether `decision` removes a folder at `path` that is listed as empty.
fn removes_empty_folder(
    path: &RelPath,
    decision: Decision,
    [local, remote]: [&[Entry]; 2],
) -> bool {
    let (winner, loser) = match decision {
        Decision::Take(Side::Local) => (local, remote),
        Decision::Take(Side::Remote) => (remote, local),
        Decision::SetAside(_) => return false,
    };
    matches!(tree::subtree(loser, path), [folder] if folder.is_folder())
        && !tree::find(winner, path).is_some_and(Entry::is_folder)
}
