//! Telling the sender what each file needs, and what has arrived of it before.

use super::{Intake, RESUMABLE};
use crate::net::Link;
use crate::protocol::limits::ATTEMPTS;
use crate::protocol::{Message, Need, Result, Sketching};
use crate::store::Draft;
use crate::sync::{check, to_gaps};
use crate::tree::plan::Likeness;

/// Rounds cannot beat sending so few bytes.
const SMALLEST_SKETCHED: u64 = 48;
/// So few files of unchanged size get a sketch at once. More are likely just touched, and get a
/// short hash first.
const FEW_SUSPECTS: usize = 8;
/// Each file in the rounds takes the sender some kilobytes. Past this many, small ones go whole.
const MANY_SKETCHES: usize = 50_000;
const SMALL_FILE: u64 = 64 << 10;
const MOST_RESUMED: usize = 64;

impl Intake<'_, '_> {
    pub(super) fn state_needs(&mut self, link: &mut Link) -> Result<()> {
        let sketching = self.receiver.options.sketching;
        let bases = || self.wanted.keys().filter_map(|&file| self.basis(file));
        let few_suspects =
            bases().filter(|basis| basis.0.likeness == Likeness::Possible).count() <= FEW_SUSPECTS;
        let (mut needs, mut sketches) = (Vec::new(), 0);
        for &file in self.wanted.keys() {
            let basis = self.basis(file).filter(|_| self.attempt < ATTEMPTS);
            let smaller =
                basis.map_or(0, |basis| basis.1.size().min(self.apply.new[file as usize].size()));
            let worth_a_sketch = match sketching {
                Sketching::Rounds => {
                    smaller >= if sketches < MANY_SKETCHES { SMALLEST_SKETCHED } else { SMALL_FILE }
                }
                _ => true,
            };
            let need = match basis.map(|basis| basis.0.likeness) {
                Some(Likeness::Presumed) if self.attempt == 1 => Need::Confirm,
                _ if sketching == Sketching::Off => Need::Whole,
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
        self.hash_bases(&Vec::from_iter(
            needs.iter().filter(|need| need.1 == Need::Check).map(|need| need.0),
        ));
        needs
            .iter_mut()
            .filter(|need| need.1 == Need::Check && !self.hashes.contains_key(&need.0))
            .for_each(|need| need.1 = Need::Whole);

        let gaps = Vec::from_iter(to_gaps(needs.iter().map(|need| need.0)));
        for (needs, gaps) in needs.chunks(1 << 16).zip(gaps.chunks(1 << 16)) {
            let checks = needs
                .iter()
                .filter_map(|need| Some(check(&self.seed, self.attempt, self.hashes.get(&need.0)?)))
                .collect();
            let needs = gaps.iter().zip(needs).map(|(&gap, need)| (gap, need.1)).collect();
            link.send(&Message::Needs { needs, checks })?;
        }
        self.offer_to_resume(link)?;
        self.answer(
            link,
            needs
                .into_iter()
                .filter(|need| need.1 == Need::Sketch)
                .map(|need| (need.0, None))
                .collect(),
        )
    }

    fn offer_to_resume(&mut self, link: &mut Link) -> Result<()> {
        let large = self
            .wanted
            .keys()
            .map(|&file| (file, &self.apply.new[file as usize]))
            .filter(|large| large.1.size() >= RESUMABLE);
        for (file, entry) in large.filter(|_| self.attempt == 1 && !self.receiver.options.dry_run) {
            if let Some(draft) = Draft::resume(self.apply.target.root, &entry.path, entry.size())
                .filter(|_| self.resumed.len() < MOST_RESUMED)
            {
                let (len, hash) = draft.progress();
                link.send(&Message::Arrived {
                    file,
                    len,
                    hash: check(&self.seed, self.attempt, &hash),
                })?;
                self.resumed.insert(file, draft);
            }
        }
        Ok(())
    }
}
