//! Receives the receiver's turn: its needs and sketches, or the outcome of the pass.

use super::{FileSender, FileState, Search, Turn};
use crate::delta::{Delta, Method};
use crate::protocol::limits::SKETCH_BYTES;
use crate::protocol::report::{Differences, How, Item, type_letter};
use crate::protocol::states::Demand;
use crate::protocol::states::out_of_turn;
use crate::protocol::{Failure, Need, Result};
use crate::sync::after_gap;
use crate::sync::lists::resolve_basis;
use crate::sync::send::rounds::Stage;

/// The most sketches that are decoded in one parallel batch. This limit and the next are chosen:
/// they trade keeping all cores busy against memory and starting early.
const MAX_BATCH_SKETCHES: usize = 256;
/// A batch also ends once its files and sketches add up to this many bytes.
const MAX_BATCH_BYTES: u64 = 8 << 20;
/// Private copies of changing files are made only while fewer files than this are in progress.
/// Chosen to bound descriptors and scratch space.
const MAX_FROZEN: usize = 32;
/// What each message, and each changed file in it, is charged to the memory budget. A rough
/// estimate in bytes, which keeps a peer from sending without end.
const MESSAGE_COST: usize = 64;
/// The same for each need.
const NEED_COST: usize = 32;
/// The most signatures in an attempt: this many, and this many more for each spare file at the
/// receiver. Chosen: they bound the bytes that are wasted if none is similar.
const MIN_SIGNATURES: usize = 16;
const SIGNATURES_PER_SPARE: usize = 4;
/// A file that gets a better basis has as many rounds left as after this many round trips. Chosen:
/// that leaves three.
const REBASED_AFTER: u32 = 4;

impl FileSender<'_> {
    pub(super) fn receive_turn(&mut self) -> Result<Turn> {
        let (mut last_needed, mut last_sketched, mut last_changed, mut last_failed) = (0, 0, 0, 0);
        let (mut batch, mut batch_bytes) = (Vec::new(), 0);
        let (count, mut last_rebased, mut last_built) = (self.listing.len(), 0, 0);
        // Each changed file with the number of its item.
        let mut items = Vec::new();
        loop {
            let message = self.link.expect()?;
            match &message {
                Demand::Deleted(items) => {
                    self.memory_budget.spend_on(items.iter().map(|item| &item.path))
                }
                Demand::Needs(needs, _) => {
                    self.memory_budget.spend(MESSAGE_COST + NEED_COST * needs.len())
                }
                Demand::Changed(changed) => {
                    self.memory_budget.spend(MESSAGE_COST * (1 + changed.len()))
                }
                _ => self.memory_budget.spend(MESSAGE_COST),
            }?;
            match message {
                Demand::Needs(needs, checks) => {
                    let mut checks = checks.into_iter();
                    for (gap, need) in needs {
                        let check = matches!(need, Need::Check | Need::CheckOnly)
                            .then(|| checks.next())
                            .flatten();
                        self.note_need(after_gap(&mut last_needed, gap, count)?, need, check)?;
                    }
                }
                Demand::Arrived(file, len, hash) if (file as usize) < count => {
                    _ = self.arrived.insert(file, (len, hash))
                }
                Demand::Spares(spares) if self.sender.may_choose_bases(self.link.revision) => {
                    let spares = (spares as usize).saturating_mul(SIGNATURES_PER_SPARE);
                    self.signatures_left = spares.saturating_add(MIN_SIGNATURES);
                }
                Demand::Spares(_) => {}
                Demand::Rebased(gaps) => {
                    for gap in gaps {
                        self.note_rebased(after_gap(&mut last_rebased, gap, count)?)?;
                    }
                    // The rounds begin anew for these files.
                    self.start =
                        self.start.max(self.link.round_trips.saturating_sub(REBASED_AFTER));
                }
                Demand::Sketches(lens) => {
                    self.begin_search();
                    for (gap, len) in lens {
                        let file = after_gap(&mut last_sketched, gap, count)?;
                        let (state, bytes) = self.receive_sketch(file, len)?;
                        batch_bytes += self.listing[file as usize].size() + u64::from(len);
                        batch.push((file, state, Some(bytes)));
                        if batch.len() >= MAX_BATCH_SKETCHES || batch_bytes >= MAX_BATCH_BYTES {
                            self.advance(std::mem::take(&mut batch));
                            batch_bytes = 0;
                        }
                    }
                }
                Demand::Over => {
                    self.begin_search();
                    batch.extend(self.files_to_place());
                    let suspects = self
                        .file_states
                        .extract_if(.., |_, state| matches!(state.stage, Stage::Suspect { .. }));
                    batch.extend(suspects.map(|(file, state)| (file, state, None)));
                    self.advance(batch);
                    return Ok(Turn::Ours);
                }
                Demand::Changed(changed) => {
                    for (gap, differences, renamed) in changed {
                        let file = after_gap(&mut last_changed, gap, count)?;
                        items.push((file, self.passed.report.items.len()));
                        self.itemise(file, differences, renamed);
                    }
                }
                Demand::Bases(names) => {
                    for (gap, name) in names {
                        let file = after_gap(&mut last_built, gap, count)?;
                        let basis = resolve_basis(&name, &self.listing[file as usize].path)?;
                        self.memory_budget.spend_on([&basis].into_iter())?;
                        if let Ok(at) = items.binary_search_by_key(&file, |item| item.0) {
                            self.passed.report.items[items[at].1].basis = Some(basis);
                        }
                    }
                }
                Demand::Failed(gaps) => {
                    for gap in gaps {
                        self.passed.failed.insert(after_gap(&mut last_failed, gap, count)?);
                    }
                }
                Demand::Deleted(items) => self.passed.report.items.extend(items),
                Demand::Outcome(outcome) => {
                    self.passed.report.stats.add(outcome.stats);
                    self.passed.in_step = outcome.in_step;
                    self.sender.context.index.save_hashes();
                    return Ok(Turn::Done(outcome.ownership));
                }
                Demand::SendCompleteListing => return Ok(Turn::NeedsCompleteListing),
                other => return Err(out_of_turn(other)),
            }
        }
    }

    fn note_rebased(&mut self, file: u32) -> Result<()> {
        let state = self.file_states.get_mut(&file).filter(|state| state.search == Search::Over);
        let state = state.ok_or_else(|| Failure::peer("another basis that was not asked for"))?;
        state.stage = Stage::Opening;
        Ok(())
    }

    fn receive_sketch(&mut self, file: u32, len: u32) -> Result<(FileState, Vec<u8>)> {
        if u64::from(len) > SKETCH_BYTES {
            return Err(Failure::peer(format_args!(
                "a sketch above the limit of {SKETCH_BYTES} bytes"
            )));
        }
        let asked = |state: &FileState| matches!(state.stage, Stage::Opening | Stage::Asking(_));
        let state = self.file_states.remove(&file).filter(asked);
        let state = state.ok_or_else(|| Failure::peer("a sketch that was not asked for"))?;
        let mut bytes = vec![0; len as usize];
        self.link.receive_bytes(&mut bytes)?;
        Ok((state, bytes))
    }

    fn note_need(&mut self, file: u32, need: Need, check: Option<[u8; 3]>) -> Result<()> {
        let entry = &self.listing[file as usize];
        let repeated = self
            .whole
            .last()
            .max(self.file_states.keys().next_back())
            .is_some_and(|&last| last >= file);
        if !entry.is_file() || repeated {
            return Err(Failure::peer(
                "a need for something that is no file, or the same need twice",
            ));
        }
        self.sender.context.progress.expect(entry.size());
        // A receiver that is short of room holds needs back, so what it has is unknown.
        if need == Need::CheckOnly {
            (self.versions, self.finder) = (None, None);
        }
        // A file that changed during an earlier attempt is likely to change again, so work from a
        // private copy.
        let may_freeze =
            self.attempt > 1 && self.file_states.len() < MAX_FROZEN && !self.sender.options.sparse;
        let busy = may_freeze.then(|| self.sender.open_file(entry).ok()).flatten();
        let busy = busy.filter(|file| !file.stamp.unchanged_since(&entry.stamp));
        let frozen = busy
            .and_then(|file| file.frozen(&self.sender.context.index.scratch()).ok())
            .map(Box::new);
        let stage = match need {
            Need::Whole if frozen.is_none() => {
                self.whole.push(file);
                return Ok(());
            }
            Need::Whole => Stage::Ready(Delta::whole(false)),
            Need::Sketch => Stage::Opening,
            Need::Check | Need::Confirm => Stage::Suspect { check, may_send: true },
            Need::CheckOnly => Stage::Suspect { check, may_send: false },
        };
        self.file_states.insert(file, FileState { frozen, ..FileState::new(stage) });
        Ok(())
    }

    fn itemise(&mut self, file: u32, differences: Differences, renamed: bool) {
        let entry = &self.listing[file as usize];
        let (how, large) = match self.passed.sent.get(file).and_then(|sent| sent.method) {
            Some((method, large)) => (How::Contents(method), large),
            None if renamed => (How::Renamed, false),
            None if !entry.is_file() && differences.in_contents() => {
                (How::Contents(Method::Whole), false)
            }
            None => (How::Metadata, false),
        };
        let (path, type_letter) = (entry.path.clone(), type_letter(&entry.kind));
        self.passed.report.items.push(Item {
            path,
            type_letter,
            how,
            large,
            differences,
            outgoing: false,
            basis: None,
        });
    }
}
