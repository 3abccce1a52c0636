//! Telling the sender what each file needs, and what has arrived of it before.

use super::{FileReceiver, MIN_RESUMABLE_SIZE, PartialFile};
use crate::net::Link;
use crate::protocol::limits::MAX_ATTEMPTS;
use crate::protocol::states::Demand;
use crate::protocol::{Feature, Need, Result, Sketching};
use crate::store::TempFile;
use crate::sync::{check, to_gaps};
use crate::tree::plan::Likeness;

/// A smaller file is sent whole, since sketch rounds cannot beat sending so few bytes.
const MIN_SKETCHED_SIZE: u64 = 48;
/// Up to this many files of unchanged size get a sketch at once. If there are more, they were
/// probably only touched, and get a short hash first. Chosen: trades a round trip against bytes.
const FEW_SUSPECTS: usize = 8;
/// Each sketched file takes some kilobytes of the sender's memory. Beyond this many sketches, files
/// below `SMALL_FILE` are sent whole. Both are chosen: they trade that memory against bytes.
const MANY_SKETCHES: usize = 50_000;
const SMALL_FILE: u64 = 64 << 10;
/// The most files that are resumed at once. Chosen: each holds a descriptor.
const MAX_RESUMED: usize = 64;
/// Chosen to bound the size of a message.
const NEEDS_PER_MESSAGE: usize = 1 << 16;

impl FileReceiver<'_, '_> {
    pub(super) fn state_needs(&mut self, link: &mut Link) -> Result<()> {
        let sketching = self.receiver.options.sketching;
        // The last attempt sends whole files, in case the sketches are to blame.
        self.partial_files
            .retain(|_, partial| partial.was_withdrawn || self.attempt < MAX_ATTEMPTS);
        let bases = || self.wanted.keys().filter_map(|&file| self.basis(file));
        let few_suspects =
            bases().filter(|basis| basis.likeness == Likeness::Possible).count() <= FEW_SUSPECTS;
        let (mut needs, mut sketches) = (Vec::new(), 0);
        for &file in self.wanted.keys() {
            let basis = self.basis(file).filter(|_| self.attempt < MAX_ATTEMPTS);
            let smaller = basis
                .as_ref()
                .map_or(0, |basis| basis.entry.size().min(self.apply.new[file as usize].size()));
            let worth_a_sketch = match sketching {
                Sketching::Rounds => {
                    smaller >= if sketches < MANY_SKETCHES { MIN_SKETCHED_SIZE } else { SMALL_FILE }
                }
                _ => true,
            };
            let need = match basis.map(|basis| basis.likeness) {
                Some(_) if self.check_only.contains(&file) => {
                    if link.revision.has(Feature::Refusals) {
                        Need::CheckOnly
                    } else {
                        Need::Confirm
                    }
                }
                Some(Likeness::Presumed) if self.attempt == 1 => Need::Confirm,
                _ if sketching == Sketching::Off => Need::Whole,
                _ if self.partial_files.contains_key(&file) => Need::Sketch,
                Some(Likeness::Possible)
                    if few_suspects && worth_a_sketch && sketching == Sketching::Rounds =>
                {
                    Need::Sketch
                }
                Some(Likeness::Possible | Likeness::Presumed) => Need::Check,
                Some(Likeness::Different) if worth_a_sketch => Need::Sketch,
                _ => Need::Whole,
            };
            sketches += usize::from(need == Need::Sketch);
            needs.push((file, need));
        }
        self.hashes.clear();
        let is_checked = |need: Need| matches!(need, Need::Check | Need::CheckOnly);
        self.hash_bases(&Vec::from_iter(
            needs.iter().filter(|need| is_checked(need.1)).map(|need| need.0),
        ));
        for (file, need) in needs.iter_mut().filter(|need| is_checked(need.1)) {
            if !self.hashes.contains_key(file) {
                // The basis cannot be read. Confirming it will fail, and makes the sender send no
                // contents.
                *need = if *need == Need::Check { Need::Whole } else { Need::Confirm };
            }
        }

        let gaps = Vec::from_iter(to_gaps(needs.iter().map(|need| need.0)));
        for (needs, gaps) in needs.chunks(NEEDS_PER_MESSAGE).zip(gaps.chunks(NEEDS_PER_MESSAGE)) {
            let checks = needs
                .iter()
                .filter_map(|need| Some(check(&self.seed, self.attempt, self.hashes.get(&need.0)?)))
                .collect();
            let needs = gaps.iter().zip(needs).map(|(&gap, need)| (gap, need.1)).collect();
            link.send(Demand::Needs(needs, checks))?;
        }
        self.offer_to_resume(link)?;
        self.announce_spares(link)?;
        self.answer(
            link,
            needs
                .into_iter()
                .filter(|need| need.1 == Need::Sketch)
                .map(|need| (need.0, None))
                .collect(),
        )
    }

    /// Finds the temporary files that earlier runs have left of the wanted files.
    pub(super) fn find_resumable(&mut self) {
        for &file in self.wanted.keys() {
            let entry = &self.apply.new[file as usize];
            let is_new =
                !self.resumed.contains_key(&file) && !self.partial_files.contains_key(&file);
            if entry.size() >= MIN_RESUMABLE_SIZE
                && is_new
                && self.resumed.len() < MAX_RESUMED
                && !self.check_only.contains(&file)
                && let Some(temp_file) =
                    TempFile::resume(self.apply.target.root, &entry.path, entry.size())
            {
                // If the file has changed since, most of what arrived is still of use.
                if let (None, Ok(contents)) = (self.basis(file), temp_file.contents()) {
                    self.partial_files.insert(
                        file,
                        PartialFile { contents, temp_file: None, was_withdrawn: false },
                    );
                }
                self.resumed.insert(file, temp_file);
            }
        }
    }

    fn offer_to_resume(&self, link: &mut Link) -> Result<()> {
        for (&file, temp_file) in
            self.resumed.iter().filter(|(file, _)| self.wanted.contains_key(file))
        {
            let (len, hash) = temp_file.progress();
            link.send(Demand::Arrived(file, len, check(&self.seed, self.attempt, &hash)))?;
        }
        Ok(())
    }
}
