//! The sender's side of a pass after the offer: all files share each round trip.

mod advance;
mod deliver;
mod receive_turn;
mod twins;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use super::basis_finder::{BasisFinder, Versions};
use super::prepared::Prepared;
use super::rounds::Stage;
use super::{PassResult, Sender};
use crate::delta::basis::Signature;
use crate::delta::compress;
use crate::edit::read_range;
use crate::net::Link;
use crate::protocol::limits::{MAX_ATTEMPTS, MAX_TURNS};
use crate::protocol::listing::chunks;
use crate::protocol::states::Delivery;
use crate::protocol::{Failure, Result};
use crate::sketch::Seed;
use crate::store::LiveFile;
use crate::sync::lists::MemoryBudget;
use crate::sync::to_gaps;
use crate::tree::{Entry, Ownership};

/// The unmatched bytes are compressed on trial only if their number is in this range. Chosen: fewer
/// say little about how they compress, and more are too varied for a sample.
const TRIAL_COMPRESSION_BYTES: Range<u64> = 4 << 10..8 << 20;
/// The trial takes the first so many of them. Chosen: it then takes a few milliseconds.
const TRIAL_SAMPLE_BYTES: u64 = 1 << 20;

struct FileState {
    stage: Stage,
    /// The file's size when the rounds began. If the file grows, the rounds ignore the new bytes.
    size: Option<u64>,
    frozen: Option<Box<LiveFile>>,
    search: Search,
}

/// How far the search for a better basis has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Search {
    NotBegun,
    /// The sender has found none, and the receiver is to try with this signature.
    ToAsk(Signature),
    Over,
}

impl FileState {
    fn new(stage: Stage) -> Self {
        Self { stage, size: None, frozen: None, search: Search::NotBegun }
    }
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
    /// The files for which the sender has chosen a basis. That is done only once, since it may be
    /// wrong about what the receiver has.
    guessed: HashSet<u32>,
    /// What is remembered, if bases are yet to be sought in this pass.
    versions: Option<&'a Versions>,
    finder: Option<BasisFinder<'a>>,
    /// How many more signatures the receiver's spare files are worth in this attempt.
    signatures_left: usize,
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
        versions: Option<&'a Versions>,
    ) -> Self {
        let (whole, file_states, arrived, reserved, built, passed) = Default::default();
        let versions = versions.filter(|_| sender.may_choose_bases(link.revision));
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
            guessed: HashSet::new(),
            versions,
            finder: None,
            signatures_left: 0,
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
            (self.attempt, self.signatures_left) = (attempt, 0);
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

    /// Requests sketches or more buckets for all files that need them. Returns whether any did.
    fn ask(&mut self) -> Result<bool> {
        let (mut requests, mut signatures) = (Vec::new(), Vec::new());
        for (&file, state) in &mut self.file_states {
            let mut is_seeking = false;
            if let Search::ToAsk(signature) = state.search {
                (state.search, is_seeking) =
                    (Search::Over, signatures.len() < self.signatures_left);
                signatures.extend(is_seeking.then_some((file, signature)));
            }
            match &state.stage {
                Stage::Unopened => {
                    state.stage = Stage::Opening;
                    requests.push((file, None));
                }
                Stage::Asking(asked) => requests.push((file, Some(asked.1.clone()))),
                _ => requests.extend(is_seeking.then_some((file, None))),
            }
        }
        if requests.is_empty() {
            return Ok(false);
        }
        self.signatures_left -= signatures.len();
        let (files, signatures): (Vec<u32>, Vec<_>) = signatures.into_iter().unzip();
        self.link.send_all(chunks(to_gaps(files).zip(signatures), Delivery::Signatures))?;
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
        let mut bytes = Vec::new();
        for (file, ranges) in unmatched() {
            if bytes.len() as u64 == TRIAL_SAMPLE_BYTES {
                break;
            }
            let new = self.sender.open_file(&self.listing[file as usize]).ok()?;
            for range in ranges {
                let end = range.end.min(range.start + TRIAL_SAMPLE_BYTES - bytes.len() as u64);
                bytes.extend(read_range(&new, range.start..end).ok()?);
            }
        }
        compress::byte_cost(&bytes).ok()
    }
}
