//! Takes each file one stage on, with what the receiver has said in its turn.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use rayon::prelude::*;

use super::{FileSender, FileState, Search};
use crate::delta::Delta;
use crate::delta::basis::Signature;
use crate::edit::ReadAt;
use crate::protocol::limits::ROUND_TRIPS;
use crate::protocol::{Effort, Revision, Sketching};
use crate::sketch::Seed;
use crate::sketch::one_sided::RoundBudget;
use crate::sketch::one_sided::rounds::Opening;
use crate::store::LiveFile;
use crate::sync::send::Sender;
use crate::sync::send::basis_finder::{BasisFinder, Rival, Versions};
use crate::sync::send::prepared::{self, Prepared};
use crate::sync::send::rounds::Stage;
use crate::sync::{check, sketch_seed};
use crate::tree::Entry;

/// The most sketch rounds in an attempt. Chosen: more save too few bytes to be worth the wait.
const MAX_ROUNDS: u32 = 5;
/// The receiver is not asked to seek a basis for a smaller file. Chosen: a signature is then more than
/// a twentieth of what the file costs.
const MIN_SOUGHT_SIZE: u64 = 2048;

/// A file, its state, and the sketch or buckets that have come for it.
pub type Job = (u32, FileState, Option<Vec<u8>>);

/// What the threads share that advance one batch.
struct Batch<'a> {
    sender: &'a Sender<'a>,
    seed: Seed,
    attempt: u8,
    revision: Revision,
    budget: RoundBudget,
    has_spares: bool,
}

/// What is known of one file beside its state.
struct File<'a, 'f> {
    number: u32,
    entry: &'a Entry,
    /// The patch that memory gave before the receiver was asked.
    reserved: Option<&'a Arc<Prepared>>,
    /// `None` if the sender is not to choose a basis.
    knowledge: Option<(&'a Versions, &'a BasisFinder<'f>)>,
    was_built: bool,
}

impl FileSender<'_> {
    /// Call this once the needs of the first attempt are known. All other files are at the receiver.
    pub(super) fn begin_search(&mut self) {
        let Some(versions) = self.versions.filter(|_| self.finder.is_none()) else { return };
        let listing = self.listing;
        let is_needed = |file: &u32| {
            self.file_states.contains_key(file) || self.whole.binary_search(file).is_ok()
        };
        let (wanted, held): (Vec<u32>, Vec<u32>) = (0..listing.len() as u32).partition(is_needed);
        let entries = |files: Vec<u32>| files.into_iter().map(|file| &listing[file as usize]);
        let wanted = Vec::from_iter(entries(wanted));
        self.finder =
            Some(BasisFinder::new(self.sender, self.seed, versions, entries(held), &wanted));
    }

    /// Takes the files out of `whole` for which a basis may yet be found.
    pub(super) fn files_to_place(&mut self) -> Vec<Job> {
        let may_be_placed = |&mut file: &mut u32| {
            let entry = &self.listing[file as usize];
            let is_sought = self.signatures_left > 0 && entry.size() >= MIN_SOUGHT_SIZE;
            let is_served = self.finder.as_ref().is_some_and(|finder| finder.may_serve(entry));
            self.reserved.contains_key(&file)
                || is_sought
                || (is_served && !self.guessed.contains(&file))
        };
        let files = self.whole.extract_if(.., may_be_placed);
        files.map(|file| (file, FileState::new(Stage::Ready(Delta::whole(false))), None)).collect()
    }

    pub(super) fn advance(&mut self, jobs: Vec<Job>) {
        // One more round trip goes to the delivery.
        let rounds =
            (ROUND_TRIPS - 1).saturating_sub(self.link.round_trips - self.start).min(MAX_ROUNDS);
        let budget = RoundBudget {
            rounds,
            link_rate: if self.sender.options.tagged.effort == Effort::Max {
                0
            } else {
                self.link.rate()
            },
            byte_cost: self.byte_cost.unwrap_or(RoundBudget::USUAL_BYTE_COST),
        };
        let Self { sender, listing, seed, attempt, ref built, ref guessed, .. } = *self;
        let (revision, has_spares) = (self.link.revision, self.signatures_left > 0);
        let batch = Batch { sender, seed, attempt, revision, budget, has_spares };
        // Each patch from memory is tried only once. If it fails, the memory is wrong.
        let reserved = HashMap::<_, _>::from_iter(
            jobs.iter().filter_map(|job| self.reserved.remove_entry(&job.0)),
        );
        let knowledge = self.versions.zip(self.finder.as_ref());
        let advanced =
            Vec::from_par_iter(jobs.into_par_iter().map(|(number, mut state, bytes)| {
                let file = File {
                    number,
                    entry: &listing[number as usize],
                    reserved: reserved.get(&number),
                    knowledge: knowledge
                        .filter(|_| !guessed.contains(&number) && !built.contains(&number)),
                    was_built: built.contains(&number),
                };
                state.stage =
                    batch.next_stage(&file, &mut state, bytes).unwrap_or_else(Stage::after_error);
                (number, state)
            }));
        self.file_states.extend(advanced);
    }
}

impl Batch<'_> {
    fn next_stage(
        &self,
        file: &File,
        state: &mut FileState,
        bytes: Option<Vec<u8>>,
    ) -> io::Result<Stage> {
        let new = state
            .frozen
            .as_deref()
            .cloned()
            .map_or_else(|| self.sender.open_file(file.entry), Ok)?;
        let new = new.cut_to(state.size.unwrap_or(u64::MAX));
        if *state.size.get_or_insert(new.file_size) != new.file_size {
            return Ok(Stage::Postponed);
        }
        let hash = || self.sender.context.index.hash(&new);
        let is_first = matches!(state.stage, Stage::Opening);
        let stage = match (std::mem::replace(&mut state.stage, Stage::Postponed), bytes) {
            (Stage::Suspect { check: Some(theirs), may_send }, _) => match hash()? {
                own if check(&self.seed, self.attempt, &own) == theirs => Stage::Same(own),
                _ if may_send => {
                    self.known_basis(file, state, &new, new.size())?.unwrap_or(Stage::Unopened)
                }
                _ => Stage::Postponed,
            },
            (Stage::Suspect { may_send, .. }, None) => {
                let own = hash()?;
                let finder = file
                    .knowledge
                    .map(|known| known.1)
                    .filter(|finder| may_send && !finder.remembers(&own));
                // One file that differs would fail the check of all that are presumed equal with it.
                let patch = finder
                    .map(|finder| finder.with_size(file.entry, &new, new.size()))
                    .transpose()?;
                let patch = patch.flatten().filter(|patch| !patch.delta.is_identity());
                patch.map_or(Stage::Presumed(own), |patch| Stage::Prepared(patch.into()))
            }
            (Stage::Opening, Some(bytes))
                if let Some(size) = self.basis_size(&bytes, file)
                    && let Some(known) = self.known_basis(file, state, &new, size)? =>
            {
                known
            }
            (stage, Some(bytes)) => {
                let (seed, sketching) = (
                    sketch_seed(&self.seed, file.number, self.attempt),
                    self.sender.options.sketching,
                );
                stage.absorb(&bytes, &new, sketching, &seed, self.budget, file.was_built)?
            }
            (stage, None) => stage,
        };
        // A first sketch finds nothing in a file with scattered edits either.
        let is_early = is_first && matches!(stage, Stage::Asking(_));
        let is_searchable =
            state.search == Search::NotBegun && state.frozen.is_none() && !file.was_built;
        let stage = match is_searchable && !is_early && stage.is_poor(new.size()) {
            true => self.search(file, stage, &mut state.search, &new)?,
            false => stage,
        };
        // A file reported as the same gets the size and time of the listing, so those must still be
        // right.
        let is_as_listed =
            (new.file_size, new.mtime) == (file.entry.size(), file.entry.attrs.mtime);
        Ok(match stage {
            Stage::Ready(delta)
                if delta.is_identity() && is_as_listed && state.frozen.is_none() =>
            {
                Stage::Same(hash()?)
            }
            Stage::Same(_) | Stage::Presumed(_) if !is_as_listed => {
                Stage::Ready(Delta::identity(new.size()))
            }
            stage => stage,
        })
    }

    /// The size of the receiver's basis, from its first sketch.
    fn basis_size(&self, sketch: &[u8], file: &File) -> Option<u64> {
        match self.sender.options.sketching {
            _ if sketch.is_empty() => None,
            Sketching::Rounds => {
                postcard::from_bytes::<Opening>(sketch).ok().map(|opening| opening.size())
            }
            // The other sketches are taken to be of the remembered version.
            _ => Some(file.reserved?.basis.as_ref().map_or(0, Entry::size)),
        }
    }

    /// A patch that needs no rounds, for a file whose basis at the receiver has this `size`.
    fn known_basis(
        &self,
        file: &File,
        state: &FileState,
        new: &LiveFile,
        size: u64,
    ) -> io::Result<Option<Stage>> {
        if state.frozen.is_some() || state.search != Search::NotBegun {
            return Ok(None);
        }
        if let Some(patch) = file.reserved {
            let is_refuted = |old: &Entry| {
                old.path == file.entry.path && old.size() != size && new.packed_len().is_none()
            };
            let holds = patch.fits(new)
                && !patch.is_tentative
                && !patch.basis.as_ref().is_some_and(is_refuted);
            return Ok(holds.then(|| Stage::Prepared(patch.clone())));
        }
        let Some((versions, finder)) = file.knowledge else { return Ok(None) };
        let patch = match versions.at(&file.entry.path).filter(|old| old.size() == size) {
            Some(old) => prepared::from_memory(self.sender, old, new, self.revision, &self.seed)?,
            None => finder.with_size(file.entry, new, size)?,
        };
        // The receiver has asked for this file, so it does not have these contents at this path.
        let is_refuted = |patch: &Prepared| {
            patch.delta.is_identity()
                && patch.basis.as_ref().is_none_or(|old| old.path == file.entry.path)
        };
        Ok(patch.filter(|patch| !is_refuted(patch)).map(|patch| Stage::Prepared(patch.into())))
    }

    /// Seeks a better basis for a file whose `stage` is poor: first here, and then at the receiver.
    fn search(
        &self,
        file: &File,
        mut stage: Stage,
        search: &mut Search,
        new: &LiveFile,
    ) -> io::Result<Stage> {
        *search = Search::Over;
        let has_nothing = matches!(&stage, Stage::Ready(delta) if delta.copies.is_empty());
        let rival = if has_nothing { Rival::Whole } else { Rival::Sketches };
        let is_elsewhere = |old: &Entry| old.path != file.entry.path;
        let found = match (file.reserved, file.knowledge) {
            (Some(patch), _) => Some(patch.clone()).filter(|patch| has_nothing && patch.fits(new)),
            (None, Some((_, finder))) => finder.most_similar(file.entry, new, rival)?.map(Arc::new),
            (None, None) => None,
        };
        if let Some(patch) = found.filter(|patch| patch.basis.as_ref().is_some_and(is_elsewhere)) {
            stage = Stage::Prepared(patch);
        }
        if self.has_spares && new.size() >= MIN_SOUGHT_SIZE && stage.is_poor(new.size()) {
            *search = Search::ToAsk(Signature::of(new)?);
        }
        Ok(stage)
    }
}
