//! The stages of a pass after the offer: look, plan, guard, apply and report.

use std::collections::BTreeSet;

use super::apply::Apply;
use super::destination::Destination;
use super::file_receiver::PeerContents;
use super::listing::RemoteOffer;
use super::spares::Spares;
use super::{Preconditions, Received, Receiver};
use crate::net::Link;
use crate::protocol::{Extent, Feature, Offer, Result};
use crate::sketch::Seed;
use crate::store::{Scan, TreeWriter};
use crate::tree::plan::{PlanPolicy, plan};
use crate::tree::{self, Entry, PathSet, RelPath};

/// A pass whose destination is open.
pub(super) struct OpenPass<'a> {
    pub dest: &'a Destination,
    pub target: TreeWriter<'a>,
    /// The scan that reconciliation has made already, if any.
    pub scanned: Option<Scan>,
    pub seed: Seed,
    pub preconditions: Option<&'a dyn Preconditions>,
}

impl Receiver<'_> {
    pub(super) fn take(
        &self,
        link: &mut Link,
        mut pass: OpenPass,
        mut offered_listing: RemoteOffer,
    ) -> Result<Received> {
        self.validate(
            &offered_listing.entries,
            &offered_listing.removed,
            &offered_listing.offer.extent,
        )?;
        // A folder on the way to the scope may leave the listing, but is never deleted.
        offered_listing.removed.retain(|path| self.begin.scope.covers(path));
        let (present, colliding) = self.look(&mut pass, &offered_listing);
        let OpenPass { dest, target, seed, preconditions, .. } = pass;
        let RemoteOffer { entries: new, removed, offer, moved } = offered_listing;
        let (old, is_partial) = (&present.entries, offer.extent.is_partial());

        let (update, hides_extras) = (self.options.update, self.hides_extras());
        let policy = PlanPolicy { update, distrust_times: is_partial, hides_extras };
        let mut plan = plan(&new, old, &offer.unread, &moved, policy);
        let spares = Spares::new(self, dest, &plan, old, is_partial);
        // A path to be deleted may be another spelling of one that stays. Only a whole pass can
        // tell, so until then nothing is deleted.
        let needs_whole_pass = is_partial && !colliding.is_empty();
        let extras = if needs_whole_pass { Vec::new() } else { std::mem::take(&mut plan.extras) };
        let mut verdict = self.choose_deletions(&offer, &present, extras);
        let refused = match preconditions {
            Some(preconditions) => preconditions.refused(&new, &removed, old)?,
            None => BTreeSet::new(),
        };
        let spared =
            verdict.to_delete.extract_if(.., |at| refused.contains(&old[*at].path)).count();

        let mut apply = Apply::new(self, target, &new, old, &plan.steps, dest.created);
        (apply.preconditions, apply.to_delete, apply.moved) =
            (preconditions, verdict.to_delete, moved);
        apply.is_checked = matches!(offer.extent, Extent::Partial { check: Some(_) });
        apply.stale_temp_files = if verdict.is_halt { &[] } else { &present.stale_temp_files };
        let problems = present.problems.iter().cloned().chain(verdict.refusal);
        problems.for_each(|problem| apply.stats.trouble(problem));
        // A sender without snapshots sends a database and its log as two plain files.
        if preconditions.is_some() || link.revision.has(Feature::Snapshots) {
            apply.refuse_open_databases();
        }
        apply.refuse(|new| {
            verdict.is_halt
                || colliding.covers(&new.path)
                || dest.is_backup(&new.path)
                || refused.contains(&new.path)
        });
        let mut applied =
            self.executor.apply(apply, &mut PeerContents { receiver: self, link, seed, spares })?;
        self.obstacles.lock().note(
            dest,
            std::mem::take(&mut applied.refusals),
            self.options.sparse,
        );

        let in_step = match &offer.extent {
            _ if needs_whole_pass => false,
            Extent::Partial { check: Some(digest) } => self.has_digest(dest, digest, &seed),
            _ => {
                applied.is_complete()
                    && spared == 0
                    && !self.withholds_deletion(&offer, &removed, old)
            }
        };
        if !self.options.two_way {
            return self.report(link, applied, in_step);
        }
        let failed = Vec::from_iter(applied.failed.iter().map(|&file| new[file as usize].clone()));
        let listed = new.iter().chain(old).map(|entry: &Entry| &entry.path);
        let concerned = Vec::from_iter(listed.chain(&removed).cloned());
        if !verdict.is_halt && present.problems.is_empty() {
            // A path that both sides have deleted must be forgotten too.
            let is_absent =
                |path: &RelPath| tree::find(old, path).is_none() && !refused.contains(path);
            applied.deleted.extend(removed.into_iter().filter(is_absent));
        }
        Ok(Received { failed, concerned, ..self.report(link, applied, in_step)? })
    }

    /// Whether a two-way sender lacks a path that is here, but did not see it deleted. The deletion
    /// is then refused, and the next round must restore the path at the sender.
    fn withholds_deletion(&self, offer: &Offer, removed: &[RelPath], old: &[Entry]) -> bool {
        let is_withheld =
            |path: &RelPath| offer.unread.covers(path) && tree::find(old, path).is_some();
        self.options.two_way && removed.iter().any(is_withheld)
    }

    /// What the destination holds at the paths of the offer, and the offered paths that collide
    /// with another spelling.
    fn look(&self, pass: &mut OpenPass, offered_listing: &RemoteOffer) -> (Scan, PathSet) {
        let (dest, new) = (pass.dest, &offered_listing.entries);
        if offered_listing.offer.extent.is_partial() {
            let scan = self.look_up(dest, new, &offered_listing.removed);
            let misspelled = self.misspelled(dest, &scan);
            return (scan, misspelled.into());
        }
        let mut scan = pass.scanned.take().unwrap_or_else(|| self.scan(dest, None, Some(new)));
        self.open_up(dest, &mut pass.target, new, &mut scan);
        let colliding = self.resolve_case_collisions(dest, &mut pass.target, new, &mut scan);
        (scan, colliding.into())
    }
}
