//! Bases other than the plan's: those that the sender names, and those that its signatures lead to.

use std::collections::BTreeSet;

use rayon::prelude::*;

use super::{FileReceiver, Turns};
use crate::delta::basis::Signature;
use crate::net::Link;
use crate::protocol::listing::chunks;
use crate::protocol::states::Demand;
use crate::protocol::{Failure, Feature, Result};
use crate::sketch::one_sided::BucketRequest;
use crate::sync::lists::resolve_basis;
use crate::sync::receive::apply::{BasisFile, OtherBasis};
use crate::sync::receive::spares::MIN_SPARE_SIZE;
use crate::sync::similar::SimilarFiles;
use crate::sync::{after_gap, to_gaps};
use crate::tree::shortlist::Shortlist;
use crate::tree::{Entry, RelativeName};

impl<'p> FileReceiver<'_, 'p> {
    /// The old file that a wanted one is built from.
    pub(super) fn basis(&self, file: u32) -> Option<BasisFile<'p>> {
        let step = *self.wanted.get(&file).or(self.waiting.get(&file))? as usize;
        let is_usable = self.apply.has_named_basis(step) || !self.partial_files.contains_key(&file);
        self.shown_basis(step).filter(|_| is_usable)
    }

    fn shown_basis(&self, step: usize) -> Option<BasisFile<'p>> {
        self.apply
            .basis(step, self.attempt == 0)
            .filter(|basis| !self.spares.is_private(&basis.entry.path))
    }

    /// The basis of a file that was delivered though it is not wanted, or no longer. The other files
    /// of its bundle depend on that basis too.
    pub(super) fn basis_of_unwanted(&self, file: u32) -> Option<BasisFile<'p>> {
        let new = self.apply.new.get(file as usize).filter(|_| !self.wanted.contains_key(&file))?;
        self.shown_basis(self.apply.step_at(&new.path)?)
    }

    /// Takes one message of the sender's names. With `are_twins`, they name its new files.
    pub(super) fn name_bases(
        &mut self,
        names: Vec<(u32, RelativeName)>,
        are_twins: bool,
    ) -> Result<()> {
        self.memory_budget.spend_on([].into_iter())?;
        let mut last = 0;
        for (gap, name) in names {
            let file = after_gap(&mut last, gap, self.apply.new.len())?;
            let path = resolve_basis(&name, &self.apply.new[file as usize].path)?;
            self.memory_budget.spend_on([&path].into_iter())?;
            // The sender may not know every rule here. Its patch then fails the hash check.
            if !self.spares.may_be_named(&path) {
                continue;
            }
            let basis = match are_twins {
                true => self.apply.step_at(&path).map(OtherBasis::Twin),
                false => self.apply.old_file(&path),
            };
            if let Some((step, basis)) =
                self.apply.step_at(&self.apply.new[file as usize].path).zip(basis)
            {
                self.apply.name_basis(step, basis);
                self.hashes.remove(&file);
            }
        }
        Ok(())
    }

    /// Tells the sender whether signatures could find any basis.
    pub(super) fn announce_spares(&self, link: &mut Link) -> Result<()> {
        let files = self.wanted.keys().copied();
        let mut large =
            files.filter(|&file| self.apply.new[file as usize].size() >= MIN_SPARE_SIZE);
        let Some(first) = large.next().filter(|_| link.revision.has(Feature::Bases)) else {
            return Ok(());
        };
        let only_basis = self.basis(first).filter(|_| large.next().is_none());
        match self.spares.count(only_basis.as_ref().map(|basis| &*basis.entry)) {
            0 => Ok(()),
            count => link.send(Demand::Spares(count.try_into().unwrap_or(u32::MAX))),
        }
    }

    pub(super) fn note_signatures(
        &self,
        more: Vec<(u32, Signature)>,
        turns: &mut Turns,
    ) -> Result<()> {
        let mut last = turns.signatures.last().map_or(0, |last| last.0);
        for (gap, signature) in more {
            turns.signatures.push((after_gap(&mut last, gap, self.apply.new.len())?, signature));
        }
        match turns.signatures.len() > self.wanted.len() {
            true => Err(Failure::peer("more signatures than there are files")),
            false => Ok(()),
        }
    }

    /// Acts on the signatures of a turn. A file that gets a better basis needs a first sketch of that,
    /// whatever was requested. If it gets none, a request for a first sketch is dropped.
    pub(super) fn rebase(
        &mut self,
        link: &mut Link,
        signatures: &[(u32, Signature)],
        requests: &mut Vec<(u32, Option<BucketRequest>)>,
    ) -> Result<()> {
        let rebased = self.seek_bases(signatures);
        let was_sought =
            |file: &u32| signatures.binary_search_by_key(file, |sought| sought.0).is_ok();
        requests.retain_mut(|(file, request)| {
            request.take_if(|_| rebased.contains(file));
            request.is_some() || rebased.contains(file) || !was_sought(file)
        });
        link.send_all(chunks(to_gaps(rebased), Demand::Rebased))
    }

    /// Seeks a better basis for each of these files, and returns those that now have one.
    fn seek_bases(&mut self, signatures: &[(u32, Signature)]) -> BTreeSet<u32> {
        if signatures.is_empty() {
            return BTreeSet::new();
        }
        let (listing, reader) = (self.apply.new, self.reader());
        let wanted = || signatures.iter().map(|(file, _)| &listing[*file as usize]);
        let spares = self.spares.near(wanted());
        let similar = SimilarFiles::new(Shortlist::new(spares.iter().map(|old| &**old), wanted()));
        let read = |old: &Entry| Signature::of(&reader.open(old).ok()?).ok();
        let is_open =
            |file: &u32| self.wanted.contains_key(file) && !self.partial_files.contains_key(file);
        let jobs = signatures.iter().filter(|(file, _)| is_open(file));
        let jobs =
            Vec::from_iter(jobs.map(|(file, signature)| (*file, signature, self.basis(*file))));
        let found =
            Vec::from_par_iter(jobs.into_par_iter().filter_map(|(file, signature, present)| {
                let present = present.and_then(|basis| read(&basis.entry));
                let present =
                    present.map(|present| present.similarity(signature)).unwrap_or_default();
                let candidates = similar.shortlist.candidates(&listing[file as usize]);
                let (best, similarity) = similar.best_of(candidates, signature, read)?;
                similarity.clearly_exceeds(present).then_some((file, best))
            }));
        let rebased = found.into_iter().filter_map(|(file, best)| {
            let basis = self.apply.old_file(&best.path)?;
            self.apply.set_found_basis(self.wanted[&file] as usize, basis);
            self.hashes.remove(&file);
            Some(file)
        });
        rebased.collect()
    }
}
