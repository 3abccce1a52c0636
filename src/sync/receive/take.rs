//! Taking an offer: from the two listings to a plan, and from its outcome to the sender's report.

use super::apply::{Applied, Apply};
use super::destination::Destination;
use super::hear::Stated;
use super::intake::Intake;
use super::{Preconditions, Received, Receiver};
use crate::net::Link;
use crate::protocol::listing::chunks;
use crate::protocol::{Code, Extent, Failure, Feature, Message, Outcome, Result};
use crate::sketch::Seed;
use crate::store::{Scan, Target};
use crate::sync::to_gaps;
use crate::tree::plan::{Policy, plan};
use crate::tree::{self, Digest, PathSet, RelPath};

impl Receiver<'_> {
    #[allow(clippy::too_many_arguments)]
    pub(super) fn take(
        &self,
        link: &mut Link,
        dest: &Destination,
        mut target: Target,
        Stated { entries: new, mut removed, offer, moved }: Stated,
        surveyed: Option<Scan>,
        seed: Seed,
        preconditions: Option<&dyn Preconditions>,
    ) -> Result<Received> {
        self.vet(&new, &removed, &offer.extent)?;
        // A folder on the way to the scope may leave the listing, but is never deleted.
        removed.retain(|path| self.begin.scope.covers(path));
        let partial = matches!(offer.extent, Extent::Partial { .. });
        if self.options.two_way && !partial {
            return Err(Failure::peer("a whole listing in a two-way pass"));
        }
        let (scan, colliding) = match partial {
            true => {
                let scan = self.look_up(dest, &new, &removed);
                let misspelled = self.misspelled(dest, &scan);
                (scan, misspelled)
            }
            false => {
                let mut scan = surveyed.unwrap_or_else(|| self.scan(dest, None, Some(&new)));
                self.open_up(dest, &mut target, &new, &mut scan);
                let colliding = self.uncover(dest, &mut target, &new, &mut scan);
                (scan, colliding)
            }
        };
        let old = &scan.entries;
        let policy = Policy { update: self.options.update, distrust_times: partial };
        let mut plan = plan(&new, old, &offer.unread, &moved, policy);
        let mut doomed = std::mem::take(&mut plan.extras);
        doomed.retain(|&at| {
            self.options.delete && self.begin.scope.covers(&old[at].path) && !old[at].path.is_root()
        });

        // What is to go may be the other spelling of what stays. A whole pass sorts that out.
        let undecided = partial && !colliding.is_empty();
        doomed.retain(|_| !undecided);

        let mut apply = Apply::new(self, target, &new, old, &plan.steps, dest.created);
        apply.preconditions = preconditions;
        apply.is_checked = matches!(offer.extent, Extent::Partial { check: Some(_) });
        scan.problems.iter().for_each(|problem| apply.tally.trouble(problem.clone()));
        let all_was_read = offer.sound && scan.problems.is_empty();
        if !doomed.is_empty() && !all_was_read {
            apply
                .tally
                .trouble(Code::Partial.because("nothing was deleted, since not all could be read"));
            doomed.clear();
        }
        let halt = self.halt(&offer, old, &doomed);
        if let Some(why) = halt.clone().or_else(|| self.too_many(&doomed)) {
            apply.tally.trouble(why);
            doomed.clear();
        }
        let colliding = PathSet::from(colliding);
        let refused = preconditions.map(|check| check.refused(&new, &removed, old));
        let refused = refused.transpose()?.unwrap_or_default();
        if preconditions.is_some() {
            apply.refuse_open_databases(|_| false);
        } else if link.revision.has(Feature::Snapshots) {
            apply.refuse_open_databases(|log| {
                tree::find(&new, log).is_some() || doomed.iter().any(|&at| old[at].path == *log)
            });
        }
        apply.refuse(|new| {
            halt.is_some()
                || colliding.covers(&new.path)
                || dest.is_backup(&new.path)
                || refused.contains(&new.path)
        });
        let spared = doomed.extract_if(.., |&mut at| refused.contains(&old[at].path)).count();

        apply.begin(doomed)?;
        let fetched = Intake::new(self, &mut apply, seed).run(link);
        // What has arrived whole is kept, whatever became of the rest.
        let committed = apply.commit();
        if let Err(failure) = fetched.and(committed) {
            apply.save_aliases();
            return Err(failure);
        }
        let mut applied = apply.finish(if halt.is_none() { &scan.litter } else { &[] }, &moved)?;
        self.obstacles.lock().note(
            dest,
            std::mem::take(&mut applied.refusals),
            self.options.sparse,
        );

        let (mut failed, mut concerned) = Default::default();
        if self.options.two_way {
            failed = applied.failed.iter().map(|&file| new[file as usize].clone()).collect();
            concerned = new
                .iter()
                .chain(old)
                .map(|entry| entry.path.clone())
                .chain(removed.clone())
                .collect();
        }
        if self.options.two_way && halt.is_none() && scan.problems.is_empty() {
            // What both sides deleted is to be forgotten too.
            let is_absent =
                |path: &RelPath| tree::find(old, path).is_none() && !refused.contains(path);
            applied.deleted.extend(removed.into_iter().filter(is_absent));
        }

        let in_step = match &offer.extent {
            _ if undecided => false,
            Extent::Partial { check: Some(digest) } => {
                let scan = self.scan(dest, None, None);
                self.sweep(dest, &scan.litter);
                Digest::of(&scan.entries, &seed).agrees(digest, self.rights.ownership())
            }
            _ => {
                applied.failed.is_empty()
                    && applied.all_deleted
                    && spared == 0
                    && applied.tally.troubled == 0
            }
        };
        Ok(Received { failed, concerned, ..self.report(link, applied, in_step)? })
    }

    fn report(&self, link: &mut Link, applied: Applied, in_step: bool) -> Result<Received> {
        let changed =
            to_gaps(applied.changed.iter().map(|changed| changed.0)).zip(&applied.changed);
        link.send_all(chunks(
            changed.map(|(gap, changed)| (gap, changed.1, changed.2)),
            Message::Changed,
        ))?;
        link.send_all(chunks(to_gaps(applied.failed), Message::Failed))?;
        link.send_all(chunks(applied.deletions, Message::Items))?;
        link.send(&Message::Outcome(Outcome {
            ownership: self.rights.ownership(),
            tally: applied.tally.clone(),
            in_step,
        }))?;
        link.flush()?;
        self.context.index.save_hashes();
        Ok(Received {
            tally: applied.tally,
            in_step,
            taken: applied.taken,
            deleted: applied.deleted,
            ..Received::default()
        })
    }

    fn sweep(&self, dest: &Destination, litter: &[RelPath]) {
        if !self.options.dry_run {
            Target::new(&dest.root, &self.sight, self.rights, None, &self.begin.scope).sweep(
                litter,
                &self.begin.scope,
                &Default::default(),
            );
        }
    }
}
