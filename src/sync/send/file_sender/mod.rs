//! The sender's side of a pass after the offer: all files share each round trip.

mod deliver;
mod receive_turn;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use rayon::prelude::*;

use super::patch_cache::Prepared;
use super::rounds::Stage;
use super::{PassResult, Sender};
use crate::delta::{Delta, compress};
use crate::edit::{ReadAt, read_range};
use crate::net::Link;
use crate::protocol::limits::{MAX_ATTEMPTS, MAX_TURNS, ROUND_TRIPS};
use crate::protocol::listing::chunks;
use crate::protocol::states::Delivery;
use crate::protocol::{Failure, Result};
use crate::sketch::Seed;
use crate::sketch::one_sided::RoundBudget;
use crate::store::LiveFile;
use crate::sync::lists::MemoryBudget;
use crate::sync::{check, sketch_seed, to_gaps};
use crate::tree::{Entry, Ownership};

/// The most sketch rounds in an attempt. Chosen: more save too few bytes to be worth the wait.
const MAX_ROUNDS: u32 = 5;

/// The unmatched bytes are compressed on trial only if their number is in this range. Chosen: fewer
/// say little about how they compress, and more take too long.
const TRIAL_COMPRESSION_BYTES: Range<u64> = 4 << 10..8 << 20;

struct FileState {
    stage: Stage,
    /// The file's size when the rounds began. If the file grows, the rounds ignore the new bytes.
    size: Option<u64>,
    frozen: Option<Box<LiveFile>>,
}

pub struct FileSender<'a> {
    sender: &'a Sender<'a>,
    link: &'a mut Link,
    listing: &'a [Entry],
    seed: Seed,
    attempt: u8,
    /// The link's count of round trips when this attempt began.
    start: u32,
    whole: Vec<u32>,
    file_states: BTreeMap<u32, FileState>,
    arrived: HashMap<u32, (u64, [u8; 8])>,
    /// Patches from memory that are too large to send before the receiver asks.
    reserved: HashMap<u32, Arc<Prepared>>,
    /// The files that were delivered as deltas from rounds.
    built: HashSet<u32>,
    passed: PassResult,
    memory_budget: MemoryBudget,
    /// What an unmatched byte costs after compression. `None` until a trial has been made.
    byte_cost: Option<f64>,
}

enum Turn {
    Ours,
    Done(Ownership),
    NeedsCompleteListing,
}

impl<'a> FileSender<'a> {
    pub fn new(
        sender: &'a Sender,
        link: &'a mut Link,
        listing: &'a [Entry],
        seed: Seed,
        start: u32,
    ) -> Self {
        let (whole, file_states, arrived, reserved, built, passed) = Default::default();
        let (attempt, memory_budget) = (0, MemoryBudget::new());
        Self {
            sender,
            link,
            listing,
            seed,
            attempt,
            start,
            whole,
            file_states,
            arrived,
            reserved,
            built,
            passed,
            memory_budget,
            byte_cost: None,
        }
    }

    /// Serves the receiver's attempts until it reports the outcome. A file that fails its hash
    /// check there is asked for again in the next attempt. `None` if the receiver needs the
    /// complete listing.
    pub fn run(
        mut self,
        unasked: Vec<(u32, Arc<Prepared>)>,
        reserved: Vec<(u32, Arc<Prepared>)>,
    ) -> Result<Option<(PassResult, Ownership)>> {
        self.reserved.extend(reserved);
        self.deliver(unasked)?;
        for attempt in 1..=MAX_ATTEMPTS + 1 {
            self.attempt = attempt;
            match self.receive_turn()? {
                Turn::Done(ownership) => {
                    let failed =
                        self.passed.failed.iter().map(|&file| self.listing[file as usize].clone());
                    self.passed.failed_entries = failed.collect();
                    return Ok(Some((self.passed, ownership)));
                }
                Turn::NeedsCompleteListing if attempt == 1 => return Ok(None),
                Turn::NeedsCompleteListing => break,
                Turn::Ours => {}
            }
            let mut turns = 0;
            while self.ask()? {
                turns += 1;
                if turns > MAX_TURNS || !matches!(self.receive_turn()?, Turn::Ours) {
                    return Err(Failure::peer("no answer to a request for buckets"));
                }
            }
            self.deliver(Vec::new())?;
            self.start = self.link.round_trips;
        }
        Err(Failure::peer(format_args!("needs beyond the limit of {MAX_ATTEMPTS} attempts")))
    }

    fn advance(&mut self, batch: Vec<(u32, FileState, Option<Vec<u8>>)>) {
        // One more round trip goes to the delivery.
        let rounds =
            (ROUND_TRIPS - 1).saturating_sub(self.link.round_trips - self.start).min(MAX_ROUNDS);
        let budget = RoundBudget {
            rounds,
            link_rate: self.link.rate(),
            byte_cost: self.byte_cost.unwrap_or(RoundBudget::USUAL_BYTE_COST),
        };
        let Self { sender, listing, seed, attempt, ref built, .. } = *self;
        // Each patch from memory is tried only once. If it fails, the memory is wrong.
        let reserved = HashMap::<_, _>::from_iter(
            batch.iter().filter_map(|state| self.reserved.remove_entry(&state.0)),
        );
        let advance = |(file, FileState { stage, mut size, frozen }, bytes): (
            u32,
            FileState,
            Option<Vec<u8>>,
        )| {
            let advanced = || {
                let new = frozen
                    .as_deref()
                    .cloned()
                    .map_or_else(|| sender.open_file(&listing[file as usize]), Ok)?;
                let new = new.cut_to(size.unwrap_or(u64::MAX));
                if *size.get_or_insert(new.file_size) != new.file_size {
                    return Ok(Stage::Postponed);
                }
                let hash = || sender.context.index.hash(&new);
                let stage = match (stage, bytes) {
                    (Stage::Suspect { check: Some(theirs), may_send }, _) => match hash()? {
                        own if check(&seed, attempt, &own) == theirs => Stage::Same(own),
                        _ if may_send => Stage::Unopened,
                        _ => Stage::Postponed,
                    },
                    (Stage::Opening, Some(bytes))
                        if !bytes.is_empty()
                            && reserved.get(&file).is_some_and(|patch| patch.fits(&new)) =>
                    {
                        Stage::Ready(reserved[&file].delta.clone())
                    }
                    (stage, Some(bytes)) => {
                        let seed = sketch_seed(&seed, file, attempt);
                        stage.absorb(
                            &bytes,
                            &new,
                            sender.options.sketching,
                            &seed,
                            budget,
                            built.contains(&file),
                        )?
                    }
                    (_, None) => Stage::Same(hash()?),
                };
                // A file reported as the same gets the size and time of the listing, so those
                // must still be right.
                let entry = &listing[file as usize];
                let is_as_listed = (new.file_size, new.mtime) == (entry.size(), entry.attrs.mtime);
                match stage {
                    Stage::Ready(delta)
                        if delta.is_identity() && is_as_listed && frozen.is_none() =>
                    {
                        hash().map(Stage::Same)
                    }
                    Stage::Same(_) if !is_as_listed => {
                        Ok(Stage::Ready(Delta::identity(new.size())))
                    }
                    stage => io::Result::Ok(stage),
                }
            };
            (file, FileState { stage: advanced().unwrap_or_else(Stage::after_error), size, frozen })
        };
        self.file_states.extend(batch.into_par_iter().map(advance).collect::<Vec<_>>());
    }

    /// Requests sketches or more buckets for all files that need them. Returns whether any did.
    fn ask(&mut self) -> Result<bool> {
        let requests =
            self.file_states.iter_mut().filter_map(|(&file, state)| match &state.stage {
                Stage::Unopened => {
                    state.stage = Stage::Opening;
                    Some((file, None))
                }
                Stage::Asking(asked) => Some((file, Some(asked.1.clone()))),
                _ => None,
            });
        let requests = Vec::from_iter(requests);
        if requests.is_empty() {
            return Ok(false);
        }
        let gaps = Vec::from_iter(to_gaps(requests.iter().map(|request| request.0)));
        let requests = gaps.into_iter().zip(requests).map(|(gap, request)| (gap, request.1));
        self.link.send_all(chunks(requests, Delivery::Requests).chain([Delivery::Over]))?;
        // The receiver works on its answer meanwhile.
        self.link.flush()?;
        self.byte_cost = self.byte_cost.or_else(|| self.estimate_byte_cost());
        Ok(true)
    }

    /// Compresses the unmatched bytes of all files together, since they often repeat each other.
    fn estimate_byte_cost(&self) -> Option<f64> {
        let unmatched = || {
            self.file_states.iter().filter_map(|(&file, state)| match &state.stage {
                Stage::Asking(asked) => Some((file, asked.0.unmatched(state.size?))),
                _ => None,
            })
        };
        let len: u64 =
            unmatched().flat_map(|file| file.1).map(|range| range.end - range.start).sum();
        TRIAL_COMPRESSION_BYTES.contains(&len).then_some(())?;
        let mut bytes = Vec::with_capacity(len as usize);
        for (file, ranges) in unmatched() {
            let new = self.sender.open_file(&self.listing[file as usize]).ok()?;
            for range in ranges {
                bytes.extend(read_range(&new, range).ok()?);
            }
        }
        compress::byte_cost(&bytes).ok()
    }
}
