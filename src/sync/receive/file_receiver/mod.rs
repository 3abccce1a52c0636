//! The receiver's side of a pass after the offer: it says what it has, and answers requests.
//!
//! A file stays in `wanted` until its contents pass a hash check, in `verify_same` or `end_part`.
//! After a failed check, `run_attempts` asks for the file again under a new seed.

mod admit;
mod bases;
mod compare;
mod needs;
mod reuse;
mod unpack;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::time::Duration;

use rayon::prelude::*;
use unpack::Building;

use super::Receiver;
use super::apply::{Apply, ContentProvider};
use super::spares::Spares;
use crate::delta::basis::Signature;
use crate::delta::bundle::BundleHeader;
use crate::delta::coder::{Coding, History};
use crate::net::Link;
use crate::protocol::limits::{MAX_ATTEMPTS, MAX_TURNS};
use crate::protocol::states::{Delivery, Demand, out_of_turn};
use crate::protocol::{Code, Failure, Restate, Result, Revision, Sketching};
use crate::sketch::one_sided::rounds::{self, Opening};
use crate::sketch::one_sided::{self, BucketRequest};
use crate::sketch::{Seed, two_sided};
use crate::store::{LiveFile, Root, TempFile, room_for_lists};
use crate::sync::lists::MemoryBudget;
use crate::sync::{after_gap, sketch_seed, to_gaps};
use crate::tree::Entry;
use crate::tree::plan::Action;

/// An interrupted file of at least this size is kept, so that a later run can resume it. Chosen:
/// trades bytes sent again against temporary files left behind.
const MIN_RESUMABLE_SIZE: u64 = 64 << 10;
/// The most files that are sketched in one parallel batch. This limit and the next are chosen: they
/// trade keeping all cores busy against memory and the sender's wait.
const MAX_BATCH_FILES: usize = 4096;
/// A batch also ends once its bases add up to this many bytes.
const MAX_BATCH_BYTES: u64 = 16 << 20;
/// The slowest expected read rate, in bytes per second. The stall limit grows by the time to read
/// the bases at this rate. Chosen: trades patience with a slow disk against noticing a stall.
const MIN_READ_RATE: u64 = 5 << 20;
/// The requests of one turn may take a quarter of the memory for lists. A chosen share.
const REQUEST_MEMORY_DIVISOR: usize = 4;

/// Gets contents from the sender at the other end of a link.
pub struct PeerContents<'a> {
    pub receiver: &'a Receiver<'a>,
    pub link: &'a mut Link,
    pub seed: Seed,
    pub spares: Spares<'a>,
}

impl ContentProvider for PeerContents<'_> {
    fn fetch(&mut self, apply: &mut Apply) -> Result<()> {
        FileReceiver::new(self.receiver, apply, &self.spares, self.seed, self.link.revision)
            .run(self.link, FileReceiver::run_attempts)
    }

    fn compare(&mut self, apply: &mut Apply) -> Result<()> {
        FileReceiver::new(self.receiver, apply, &self.spares, self.seed, self.link.revision)
            .run(self.link, FileReceiver::compare)
    }
}

/// What the sender has delivered, once its requests are answered.
enum Arrival {
    /// These files are verified to equal their bases.
    Same(Vec<u32>),
    Bundle(BundleHeader, Coding),
}

/// The requests of the sender's present turn, and the turns that it has had in this attempt.
#[derive(Default)]
struct Turns {
    requests: Vec<(u32, Option<BucketRequest>)>,
    signatures: Vec<(u32, Signature)>,
    request_bytes: usize,
    count: u32,
}

struct FileReceiver<'a, 'p> {
    receiver: &'a Receiver<'a>,
    apply: &'a mut Apply<'p>,
    spares: &'a Spares<'a>,
    seed: Seed,
    revision: Revision,
    attempt: u8,
    /// The step of each file whose contents have yet to come.
    wanted: BTreeMap<u32, u32>,
    /// The step of each file that waits for room, and is not asked for in this attempt.
    waiting: BTreeMap<u32, u32>,
    /// Files that cannot be written, and are only compared with their bases.
    check_only: HashSet<u32>,
    partial_files: HashMap<u32, PartialFile>,
    /// The hashes of the bases that have been hashed so far, by file.
    hashes: HashMap<u32, [u8; 32]>,
    resumed: HashMap<u32, TempFile>,
    restated: HashMap<u32, Restate>,
    building: Option<Building>,
    /// The old files that a new one has taken over, by their indexes. Each can serve only one.
    linked: HashSet<usize>,
    history: History,
    /// The sender waits to hear how long the next bundle takes to arrive.
    is_timing: bool,
    memory_budget: MemoryBudget,
}

/// What has arrived of a file that changed on the way. It is the basis of the next attempt.
struct PartialFile {
    contents: LiveFile,
    /// Keeps the contents on the disk for a later pass, until another attempt begins.
    temp_file: Option<TempFile>,
    /// The sender saw the change. Otherwise the fault may lie with the sketches.
    was_withdrawn: bool,
}

/// What the worker threads share while they read bases.
#[derive(Clone, Copy)]
struct BasisReader<'a> {
    receiver: &'a Receiver<'a>,
    root: &'a Root,
    seed: Seed,
    revision: Revision,
    attempt: u8,
}

impl BasisReader<'_> {
    fn open(&self, basis: &Entry) -> io::Result<LiveFile> {
        LiveFile::open(self.root, &basis.path, self.receiver.options.sparse)
    }

    fn hash(&self, basis: &Entry) -> Option<[u8; 32]> {
        self.receiver.context.index.hash(&self.open(basis).ok()?).ok()
    }

    /// A first sketch, or the answer to a request. Empty if there is none to give.
    fn buckets(
        &self,
        file: u32,
        old: Option<LiveFile>,
        request: Option<&BucketRequest>,
    ) -> Vec<u8> {
        let seed = sketch_seed(&self.seed, file, self.attempt);
        let sketch = |old: LiveFile| match (request, self.receiver.options.sketching) {
            (Some(request), _) => rounds::answer(&old, &seed, request).ok(),
            (None, Sketching::Rounds) => postcard::to_stdvec(&Opening::new(&old, &seed).ok()?).ok(),
            (None, Sketching::OneSided { k }) => {
                Some(one_sided::Sketch::new(&old, &seed, k).ok()?.to_bytes())
            }
            (None, Sketching::TwoSided { k }) => {
                let version = self.revision.two_sided_version();
                Some(two_sided::ed_sketch_as(version, &old, &seed, k).ok()?.to_bytes())
            }
            (None, Sketching::Off) => None,
        };
        old.and_then(sketch).unwrap_or_default()
    }
}

impl<'a, 'p> FileReceiver<'a, 'p> {
    fn new(
        receiver: &'a Receiver,
        apply: &'a mut Apply<'p>,
        spares: &'a Spares,
        seed: Seed,
        revision: Revision,
    ) -> Self {
        let fetches = apply
            .steps
            .iter()
            .enumerate()
            .filter(|(at, step)| matches!(step.action, Action::Fetch(_)) && apply.is_open(*at));
        let wanted = fetches.map(|(at, step)| (step.new as u32, at as u32)).collect();
        let (waiting, check_only, partial_files, hashes, resumed, restated, building) =
            Default::default();
        Self {
            receiver,
            apply,
            spares,
            seed,
            revision,
            attempt: 0,
            wanted,
            waiting,
            check_only,
            partial_files,
            hashes,
            resumed,
            restated,
            building,
            linked: HashSet::new(),
            history: History::default(),
            is_timing: false,
            memory_budget: MemoryBudget::new(),
        }
    }

    fn run(
        mut self,
        link: &mut Link,
        exchange: fn(&mut Self, &mut Link) -> Result<()>,
    ) -> Result<()> {
        let sizes = self.wanted.keys().map(|&file| self.apply.new[file as usize].size());
        let wanted = sizes.fold(0, u64::saturating_add);
        self.receiver.context.progress.expect(wanted);
        // The sender may compare each wanted file with its own copy of one that is here.
        let to_compare = wanted.min(self.apply.old.iter().map(Entry::size).sum()).saturating_mul(2);
        let to_read: u64 = self
            .wanted
            .keys()
            .filter_map(|&file| self.basis(file))
            .map(|basis| basis.entry.size())
            .sum();
        let usual_limit = link.stall_limit;
        link.stall_limit = usual_limit.map(|limit| {
            limit + Duration::from_secs(to_read.saturating_add(to_compare) / MIN_READ_RATE)
        });
        let result = exchange(&mut self, link);
        link.stall_limit = usual_limit;
        // Unfinished files are kept after a broken link or a signal, but not after a full disk.
        if result.as_ref().is_err_and(|failure| {
            matches!(failure.code, Code::Network | Code::Timeout | Code::Signal)
        }) {
            let building = self.building.take().and_then(Building::into_temp_file);
            self.resumed
                .drain()
                .map(|resumed| resumed.1)
                .chain(building)
                .for_each(TempFile::abandon);
            self.partial_files
                .drain()
                .filter_map(|(_, partial)| partial.temp_file)
                .for_each(TempFile::abandon);
        }
        self.apply
            .unfinished
            .extend(self.partial_files.into_values().filter_map(|partial| partial.temp_file));
        result
    }

    fn run_attempts(&mut self, link: &mut Link) -> Result<()> {
        // Attempt 0 is what the sender sends unasked. Each later attempt asks for the files that
        // are still wanted, including those that failed a hash check.
        self.receive_turns(link)?;
        while self.attempt < MAX_ATTEMPTS {
            self.attempt += 1;
            self.admit()?;
            if self.wanted.is_empty() {
                break;
            }
            self.find_resumable();
            self.state_needs(link)?;
            self.receive_turns(link)?;
        }
        for step in std::mem::take(&mut self.wanted).into_values() {
            self.apply.settle(
                step as usize,
                false,
                Err(io::Error::other("its source keeps changing, or it fails its hash check")),
            );
        }
        for step in std::mem::take(&mut self.waiting).into_values() {
            self.apply.settle(step as usize, false, Err(rustix::io::Errno::NOSPC.into()));
        }
        Ok(())
    }

    fn reader(&self) -> BasisReader<'a> {
        BasisReader {
            receiver: self.receiver,
            root: self.apply.target.root,
            seed: self.seed,
            revision: self.revision,
            attempt: self.attempt,
        }
    }

    fn hash_bases(&mut self, files: &[u32]) {
        let unhashed = files.iter().filter(|file| !self.hashes.contains_key(file));
        let (reader, bases) = (
            self.reader(),
            Vec::from_iter(unhashed.filter_map(|&file| Some((file, self.basis(file)?.entry)))),
        );
        self.hashes.par_extend(
            bases.par_iter().filter_map(|(file, basis)| Some((*file, reader.hash(basis)?))),
        );
    }

    /// Answers the requests of one turn, and ends ours.
    fn answer(
        &mut self,
        link: &mut Link,
        requests: Vec<(u32, Option<BucketRequest>)>,
    ) -> Result<()> {
        let mut gaps =
            Vec::from_iter(to_gaps(requests.iter().map(|request| request.0))).into_iter();
        let (reader, mut requests) = (self.reader(), requests.into_iter().peekable());
        while requests.peek().is_some() {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while let Some((file, request)) =
                requests.next_if(|_| batch.len() < MAX_BATCH_FILES && bytes < MAX_BATCH_BYTES)
            {
                let basis = self.basis(file).map(|basis| basis.entry);
                let partial = self.partial_files.get(&file).map(|partial| &partial.contents);
                bytes += basis.as_deref().map_or(0, Entry::size)
                    + partial.map_or(0, |partial| partial.file_size);
                batch.push((file, basis, partial, request));
            }
            let answers: Vec<_> = batch
                .par_iter()
                .map(|(file, basis, partial, request)| {
                    let old = partial.cloned().or_else(|| reader.open(basis.as_deref()?).ok());
                    reader.buckets(*file, old, request.as_ref())
                })
                .collect();
            let lens = answers.iter().map(|bytes| bytes.len() as u32);
            link.send(Demand::Sketches(gaps.by_ref().take(answers.len()).zip(lens).collect()))?;
            answers.iter().try_for_each(|bytes| link.send_bytes(bytes))?;
        }
        link.send(Demand::Over)
    }

    /// Receives the sender's turns, up to its commit.
    fn receive_turns(&mut self, link: &mut Link) -> Result<()> {
        let mut turns = Turns::default();
        while let Some(arrival) = self.next_arrival(link, &mut turns)? {
            match arrival {
                Arrival::Same(files) => self.reuse_all(files)?,
                Arrival::Bundle(head, coding) => self.unpack(link, &head, &coding)?,
            }
        }
        Ok(())
    }

    /// Answers the sender's requests until it delivers something. `None` at its commit.
    fn next_arrival(&mut self, link: &mut Link, turns: &mut Turns) -> Result<Option<Arrival>> {
        loop {
            match link.expect()? {
                Delivery::Requests(more) if self.attempt > 0 && !more.is_empty() => {
                    self.note_requests(more, turns)?
                }
                Delivery::Signatures(more) if self.attempt > 0 && !more.is_empty() => {
                    self.note_signatures(more, turns)?
                }
                Delivery::Over if turns.count < MAX_TURNS => {
                    (turns.count, turns.request_bytes) = (turns.count + 1, 0);
                    let mut requests = std::mem::take(&mut turns.requests);
                    self.rebase(link, &std::mem::take(&mut turns.signatures), &mut requests)?;
                    self.answer(link, requests)?;
                }
                Delivery::Over => {
                    return Err(Failure::peer(format_args!(
                        "rounds beyond the limit of {MAX_TURNS}"
                    )));
                }
                Delivery::Same(gaps, hash) => {
                    return Ok(Some(Arrival::Same(self.verify_same(&gaps, hash)?)));
                }
                Delivery::Skip(file) => {
                    if let Some(step) = self.wanted.remove(&file) {
                        self.apply.give_up(step as usize);
                    }
                }
                Delivery::Restate(restate) if restate.is_possible(self.receiver.options.sparse) => {
                    if self.wanted.contains_key(&restate.file) {
                        self.restated.insert(restate.file, restate);
                    }
                }
                Delivery::Bases(names) => self.name_bases(names, false)?,
                Delivery::Twins(names) => self.name_bases(names, true)?,
                Delivery::Time if !self.is_timing => self.is_timing = true,
                Delivery::Bundle(head) => {
                    return Ok(Some(Arrival::Bundle(head, Coding::default())));
                }
                Delivery::CodedBundle(head, coding) => {
                    return Ok(Some(Arrival::Bundle(head, coding)));
                }
                Delivery::Commit => {
                    (self.building, self.restated, self.history) = Default::default();
                    self.apply.forget_named_bases();
                    self.hashes.clear();
                    return Ok(None);
                }
                other => return Err(out_of_turn(other)),
            }
        }
    }

    fn note_requests(
        &self,
        more: Vec<(u32, Option<BucketRequest>)>,
        turns: &mut Turns,
    ) -> Result<()> {
        let Turns { requests, request_bytes, .. } = turns;
        *request_bytes +=
            more.iter().flat_map(|more| &more.1).map(BucketRequest::byte_len).sum::<usize>();
        for (gap, request) in more {
            let mut last = requests.last().map_or(0, |&(file, _)| file);
            requests.push((after_gap(&mut last, gap, self.apply.new.len())?, request));
        }
        if requests.len() > self.wanted.len()
            || *request_bytes > room_for_lists() / REQUEST_MEMORY_DIVISOR
        {
            return Err(Failure::peer("more requests than there are files, or than fit in memory"));
        }
        Ok(())
    }
}
