//! Taking an offer: from the two listings to a plan, and from its outcome to the sender's report.

use super::apply::{Applied, Apply};
use super::destination::Destination;
use super::hear::Stated;
use super::intake::Intake;
use super::{Received, Receiver, Wariness};
use crate::net::Link;
use crate::protocol::listing::chunks;
use crate::protocol::{Code, Extent, Failure, Message, Outcome, Result};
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
        wariness: Option<Wariness>,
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
        let is_unexpected = |path: &RelPath, found| {
            wariness.is_some_and(|wary| !self.is_still(dest, (wary.expected)(path), found))
        };
        apply.refuse(|new, old| {
            halt.is_some()
                || colliding.covers(&new.path)
                || dest.is_backup(&new.path)
                || is_unexpected(&new.path, old)
        });
        let spared =
            doomed.extract_if(.., |&mut at| is_unexpected(&old[at].path, Some(&old[at]))).count();

        if let Some(wary) = wariness {
            let open = (0..plan.steps.len()).filter(|&step| apply.is_open(step));
            let written = open.map(|step| apply.entries(step).0).map(|new| (&new.path, Some(new)));
            let deleted = doomed.iter().map(|&at| (&old[at].path, None));
            (wary.announce)(&Vec::from_iter(written.chain(deleted)))?;
        }
        apply.begin(doomed)?;
        let fetched = Intake::new(self, &mut apply, seed).run(link);
        // What has arrived whole is kept, whatever became of the rest.
        let committed = apply.commit();
        fetched.and(committed)?;
        let mut applied = apply.finish(if halt.is_none() { &scan.litter } else { &[] }, &moved)?;

        if self.options.two_way && halt.is_none() && scan.problems.is_empty() {
            // What both sides deleted is to be forgotten too.
            applied
                .deleted
                .extend(removed.into_iter().filter(|path| tree::find(old, path).is_none()));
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
        self.report(link, applied, in_step)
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
