//! The sender's side of a pass after the offer: all files share each round trip.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::Arc;

use rayon::prelude::*;

use super::rounds::Stage;
use super::ship::{Cargo, Shipper};
use super::workshop::Prepared;
use super::{Passed, Sender};
use crate::delta::{Delta, Method};
use crate::net::Link;
use crate::protocol::limits::{ATTEMPTS, ROUND_TRIPS, SKETCH_BYTES, TURN_BYTES, TURNS};
use crate::protocol::listing::chunks;
use crate::protocol::report::{Differences, How, Item, type_letter};
use crate::protocol::{Code, Failure, Message, Need, Result};
use crate::sketch::Seed;
use crate::sketch::one_sided::Budget;
use crate::store::{self, LiveFile};
use crate::sync::{after_gap, check, group_tag, sketch_seed, tag, to_gaps, unexpected};
use crate::tree::{Entry, Ownership, Time};

/// More rounds than this save too little to be worth the wait.
const MOST_ROUNDS: u32 = 5;
/// Sketches are gathered to be decoded on all cores, up to this many or for this much of files.
const BATCH: (usize, u64) = (256, 8 << 20);
const MOST_FROZEN: usize = 32;

/// What went out for a file.
pub struct Sent {
    /// `None` if the receiver had the same contents.
    pub method: Option<(Method, bool)>,
    pub size: u64,
    pub mtime: Time,
    pub hash: Option<[u8; 32]>,
}

struct Work {
    stage: Stage,
    /// The file's size when the rounds began, which they keep to if it grows.
    size: Option<u64>,
    frozen: Option<Box<LiveFile>>,
}

pub struct Contents<'a> {
    sender: &'a Sender<'a>,
    link: &'a mut Link,
    listing: &'a [Entry],
    seed: Seed,
    attempt: u8,
    /// The link's round trips when this attempt's allowance began.
    start: u32,
    whole: Vec<u32>,
    works: BTreeMap<u32, Work>,
    arrived: HashMap<u32, (u64, [u8; 8])>,
    passed: Passed,
}

enum Turn {
    Ours,
    Done(Ownership),
    Unclear,
}

impl<'a> Contents<'a> {
    pub fn new(
        sender: &'a Sender,
        link: &'a mut Link,
        listing: &'a [Entry],
        seed: Seed,
        start: u32,
    ) -> Self {
        let (whole, works, arrived, passed) = Default::default();
        Self { sender, link, listing, seed, attempt: 0, start, whole, works, arrived, passed }
    }

    /// `None` if the receiver could not make sense of the offer.
    pub fn run(
        mut self,
        prepared: Vec<(u32, Arc<Prepared>)>,
    ) -> Result<Option<(Passed, Ownership)>> {
        self.deliver(prepared)?;
        for attempt in 1..=ATTEMPTS + 1 {
            self.attempt = attempt;
            match self.listen()? {
                Turn::Done(ownership) => return Ok(Some((self.passed, ownership))),
                Turn::Unclear if attempt == 1 => return Ok(None),
                Turn::Unclear => break,
                Turn::Ours => {}
            }
            let mut turns = 0;
            while self.ask()? {
                turns += 1;
                if turns > TURNS || !matches!(self.listen()?, Turn::Ours) {
                    return Err(Failure::peer("no answer to a request for buckets"));
                }
            }
            self.deliver(Vec::new())?;
            self.start = self.link.round_trips;
        }
        Err(Failure::peer(format_args!("needs beyond the limit of {ATTEMPTS} attempts")))
    }

    /// Takes in the receiver's turn.
    fn listen(&mut self) -> Result<Turn> {
        let (mut last_needed, mut last_changed, mut last_failed) = (0, 0, 0);
        let (mut batch, mut batch_bytes, mut allowance) = (Vec::new(), 0, TURN_BYTES);
        let count = self.listing.len();
        loop {
            let message = self.link.receive()?;
            let weight = match &message {
                Message::Items(items) => {
                    items.iter().map(|item| item.path.bytes().len() + 64).sum()
                }
                Message::Needs { needs, .. } => 64 * needs.len(),
                Message::Changed(changed) => 64 * changed.len(),
                _ => 0,
            };
            allowance = allowance
                .checked_sub(weight + 64)
                .ok_or_else(|| Failure::peer("a turn without end"))?;
            match message {
                Message::Needs { needs, checks } => {
                    let mut checks = checks.into_iter();
                    for (gap, need) in needs {
                        let check = (need == Need::Check).then(|| checks.next()).flatten();
                        self.note_need(after_gap(&mut last_needed, gap, count)?, need, check)?;
                    }
                }
                Message::Arrived { file, len, hash } if (file as usize) < count => {
                    _ = self.arrived.insert(file, (len, hash))
                }
                Message::Buckets { file, len } if u64::from(len) <= SKETCH_BYTES => {
                    let work = self
                        .works
                        .remove(&file)
                        .filter(|work| matches!(work.stage, Stage::Opening | Stage::Asking(_)));
                    let work =
                        work.ok_or_else(|| Failure::peer("a sketch that was not asked for"))?;
                    let mut bytes = vec![0; len as usize];
                    self.link.receive_bytes(&mut bytes)?;
                    batch_bytes += self.listing[file as usize].size() + u64::from(len);
                    batch.push((file, work, Some(bytes)));
                    if batch.len() >= BATCH.0 || batch_bytes >= BATCH.1 {
                        self.advance(std::mem::take(&mut batch));
                        batch_bytes = 0;
                    }
                }
                Message::Buckets { .. } => {
                    return Err(Failure::peer(format_args!(
                        "a sketch above the limit of {SKETCH_BYTES} bytes"
                    )));
                }
                Message::Over => {
                    let suspects = self
                        .works
                        .extract_if(.., |_, work| matches!(work.stage, Stage::Suspect(_)));
                    batch.extend(suspects.map(|(file, work)| (file, work, None)));
                    self.advance(batch);
                    return Ok(Turn::Ours);
                }
                Message::Changed(changed) => {
                    for (gap, differences, renamed) in changed {
                        self.itemise(
                            after_gap(&mut last_changed, gap, count)?,
                            differences,
                            renamed,
                        );
                    }
                }
                Message::Failed(gaps) => {
                    for gap in gaps {
                        self.passed.failed.insert(after_gap(&mut last_failed, gap, count)?);
                    }
                }
                Message::Items(items) => self.passed.report.items.extend(items),
                Message::Outcome(outcome) => {
                    self.passed.report.tally.add(outcome.tally);
                    self.passed.in_step = outcome.in_step;
                    self.sender.context.index.save_hashes();
                    return Ok(Turn::Done(outcome.ownership));
                }
                Message::Unclear => return Ok(Turn::Unclear),
                other => return Err(unexpected(&other)),
            }
        }
    }

    fn note_need(&mut self, file: u32, need: Need, check: Option<[u8; 3]>) -> Result<()> {
        let entry = &self.listing[file as usize];
        let repeated =
            self.whole.last().max(self.works.keys().next_back()).is_some_and(|&last| last >= file);
        if !entry.is_file() || repeated {
            return Err(Failure::peer(
                "a need for something that is no file, or the same need twice",
            ));
        }
        self.sender.context.progress.expect(entry.size());
        // A file that changed under an earlier attempt is likely to do so again.
        let may_freeze =
            self.attempt > 1 && self.works.len() < MOST_FROZEN && !self.sender.options.sparse;
        let busy = may_freeze.then(|| self.sender.sources.open_file(entry).ok()).flatten();
        let busy = busy.filter(|file| !file.stamp.is_as(&entry.stamp));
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
            Need::Check | Need::Confirm => Stage::Suspect(check),
        };
        self.works.insert(file, Work { stage, size: None, frozen });
        Ok(())
    }

    fn advance(&mut self, batch: Vec<(u32, Work, Option<Vec<u8>>)>) {
        // One more round trip goes to the delivery.
        let rounds =
            (ROUND_TRIPS - 1).saturating_sub(self.link.round_trips - self.start).min(MOST_ROUNDS);
        let budget = Budget { rounds, link_rate: self.link.rate() };
        let Self { sender, listing, seed, attempt, .. } = *self;
        let advance =
            |(file, Work { stage, mut size, frozen }, bytes): (u32, Work, Option<Vec<u8>>)| {
                let advanced = || {
                    let new = frozen
                        .as_deref()
                        .cloned()
                        .map_or_else(|| sender.sources.open_file(&listing[file as usize]), Ok)?;
                    let new = new.cut_to(size.unwrap_or(u64::MAX));
                    if *size.get_or_insert(new.file_size) != new.file_size {
                        return Ok(Stage::Postponed);
                    }
                    let hash = || sender.context.index.hash(&new);
                    let stage = match (stage, bytes) {
                        (Stage::Suspect(Some(theirs)), _) => match hash()? {
                            own if check(&seed, attempt, &own) == theirs => Stage::Same(own),
                            _ => Stage::Unopened,
                        },
                        (stage, Some(bytes)) => {
                            let seed = sketch_seed(&seed, file, attempt);
                            stage.absorb(&bytes, &new, sender.options.sketching, &seed, budget)?
                        }
                        (_, None) => Stage::Same(hash()?),
                    };
                    match stage {
                        Stage::Ready(delta) if delta.is_identity() && frozen.is_none() => {
                            hash().map(Stage::Same)
                        }
                        stage => io::Result::Ok(stage),
                    }
                };
                (file, Work { stage: advanced().unwrap_or_else(Stage::after_error), size, frozen })
            };
        self.works.extend(batch.into_par_iter().map(advance).collect::<Vec<_>>());
    }

    /// Asks for more of all files that need it. Returns whether any did.
    fn ask(&mut self) -> Result<bool> {
        let requests = self.works.iter_mut().filter_map(|(&file, work)| match &work.stage {
            Stage::Unopened => {
                work.stage = Stage::Opening;
                Some((file, None))
            }
            Stage::Asking(asked) => Some((file, Some(asked.1.clone()))),
            _ => None,
        });
        let requests = Vec::from_iter(requests);
        if requests.is_empty() {
            return Ok(false);
        }
        self.link.send_all(chunks(requests, Message::Requests).chain([Message::Over]))?;
        Ok(true)
    }

    /// Sends all that is ready, and ends the attempt.
    fn deliver(&mut self, prepared: Vec<(u32, Arc<Prepared>)>) -> Result<()> {
        let (sender, listing, seed) = (self.sender, self.listing, self.seed);
        let mut cargo: Vec<(u32, Option<Box<Cargo>>)> =
            self.whole.drain(..).map(|file| (file, None)).collect();
        let (mut same, mut unreadable) = (Vec::new(), Vec::new());
        for (file, prepared) in prepared {
            sender.context.progress.expect(listing[file as usize].size());
            match prepared.delta.is_identity() {
                true => same.push((file, prepared.hash)),
                false => cargo.push((file, Some(Box::new(Cargo::Prepared(prepared))))),
            }
        }
        for (file, work) in std::mem::take(&mut self.works) {
            match work.stage {
                Stage::Ready(delta) => {
                    cargo.push((file, Some(Box::new(Cargo::Fresh(delta, work.frozen)))))
                }
                Stage::Same(hash) => same.push((file, hash)),
                Stage::Unreadable(error) => unreadable.push((file, error)),
                _ => {}
            }
        }
        for group in same.chunks(1 << 16) {
            let hash = group_tag(
                &seed,
                group.iter().map(|(file, hash)| tag(&seed, &listing[*file as usize].path, hash)),
            );
            self.link.send(&Message::Same {
                files: to_gaps(group.iter().map(|same| same.0)).collect(),
                hash,
            })?;
        }
        for (file, hash) in same {
            let entry = &listing[file as usize];
            sender.context.progress.advance(entry.size());
            self.note_sent(
                file,
                Sent {
                    method: None,
                    size: entry.size(),
                    mtime: entry.attrs.mtime,
                    hash: Some(hash),
                },
            );
        }

        cargo.sort_by_key(|cargo| cargo.0);
        let mut shipper = Shipper::new(sender, seed, self.attempt);
        for (file, cargo) in cargo {
            let cargo = cargo.map_or(Cargo::Fresh(Delta::whole(false), None), |cargo| *cargo);
            match shipper.ship(
                self.link,
                file,
                &listing[file as usize],
                cargo,
                self.arrived.remove(&file),
            )? {
                Ok(sent) => self.note_sent(file, sent),
                Err(error) => match Stage::after_error(error) {
                    Stage::Unreadable(error) => unreadable.push((file, error)),
                    _ => continue,
                },
            }
        }
        shipper.finish(self.link)?;
        for (file, error) in unreadable {
            let shown = sender.sources.show(&listing[file as usize].path);
            self.passed.report.tally.trouble(match store::is_absence(&error) {
                true => Code::Vanished.because(format_args!("{shown} vanished before it was sent")),
                false => Code::Partial.of(format_args!("cannot read {shown}"), &error),
            });
            self.link.send(&Message::Skip(file))?;
        }
        self.link.send(&Message::Commit)
    }

    fn note_sent(&mut self, file: u32, sent: Sent) {
        if self.sender.options.itemise || self.sender.memory.is_some() {
            self.passed.sent.insert(file, sent);
        }
    }

    fn itemise(&mut self, file: u32, differences: Differences, renamed: bool) {
        let entry = &self.listing[file as usize];
        let (how, large) = match self.passed.sent.get(&file).and_then(|sent| sent.method) {
            Some((method, large)) => (How::Contents(method), large),
            None if renamed => (How::Renamed, false),
            None if !entry.is_file() && differences.in_contents() => {
                (How::Contents(Method::Whole), false)
            }
            None => (How::Metadata, false),
        };
        let (path, type_letter) = (entry.path.clone(), type_letter(&entry.kind));
        self.passed.report.items.push(Item { path, type_letter, how, large, differences });
    }
}
