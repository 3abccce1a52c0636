//! The sender's side of a pass after the offer: all files share each round trip.

mod deliver;
mod listen;

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::Arc;

use rayon::prelude::*;

use super::rounds::Stage;
use super::workshop::Prepared;
use super::{Passed, Sender};
use crate::delta::Method;
use crate::net::Link;
use crate::protocol::limits::{ATTEMPTS, ROUND_TRIPS, TURNS};
use crate::protocol::listing::chunks;
use crate::protocol::{Failure, Message, Result};
use crate::sketch::Seed;
use crate::sketch::one_sided::Budget;
use crate::store::LiveFile;
use crate::sync::allowance::Allowance;
use crate::sync::{check, sketch_seed};
use crate::tree::{Entry, Ownership, Time};

/// More rounds than this save too little to be worth the wait.
const MOST_ROUNDS: u32 = 5;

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
    allowance: Allowance,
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
        let (attempt, allowance) = (0, Allowance::new());
        Self {
            sender,
            link,
            listing,
            seed,
            attempt,
            start,
            whole,
            works,
            arrived,
            passed,
            allowance,
        }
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
}
