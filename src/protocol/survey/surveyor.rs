//! The sender's side of a survey.

use std::collections::HashSet;

use super::{FIRST_SYMBOLS, Findings, Probe, Set, items};
use crate::protocol::listing::{Writer, chunks};
use crate::protocol::{Extent, Failure, Message, Result};
use crate::sketch::Seed;
use crate::tree::moves::Folders;
use crate::tree::symbols::{self, Estimator, MAX_SYMBOLS, Symbol};
use crate::tree::{Entry, Key, Ownership, key_of};

/// Typical bytes on the wire: for an entry of a complete listing, for its attributes alone, and
/// for one differing item with its symbols and its description.
const ENTRY_COST: u64 = 14;
const ATTRS_COST: u64 = 3;
const DIFFERENCE_COST: u64 = 26;
/// Fewer differences than this are not worth a round trip to look for moved folders.
const MANY_DIFFERENCES: u64 = 24;
/// The contents need the other round trips.
const MOST_ROUNDS: u32 = 5;

pub enum Next {
    Ask(Probe),
    Describe(Description),
}

/// How to state a listing.
pub enum Description {
    Complete,
    /// These entries by index, each with the key of the one it replaces, and these stale keys.
    Relative {
        entries: Vec<(usize, Option<Key>)>,
        stale: Vec<Key>,
        attrs_of_the_rest: bool,
    },
}

pub struct Surveyor<'a> {
    listing: &'a [Entry],
    seed: Seed,
    ownership: Ownership,
    asked: Probe,
    /// The receiver's symbols of the set last asked about.
    symbols: Vec<Symbol>,
    /// The estimated differences, by [`Set`].
    estimates: [Option<u64>; 3],
    rounds: u32,
}

impl<'a> Surveyor<'a> {
    pub fn new(listing: &'a [Entry], seed: Seed, ownership: Ownership) -> Self {
        let (asked, symbols) = (Probe::first(), Vec::new());
        Self { listing, seed, ownership, asked, symbols, estimates: [None; 3], rounds: 0 }
    }

    pub fn next(&mut self, findings: Findings) -> Result<Next> {
        let Probe { set, symbols: range, estimates, .. } = self.asked.clone();
        if (findings.symbols.len(), findings.estimators.len()) != (range.len(), estimates.len()) {
            return Err(Failure::peer("findings that do not answer the probe"));
        }
        self.rounds += 1;
        self.symbols.truncate(range.start as usize);
        self.symbols.extend(findings.symbols);
        let own = items(self.listing, set, &self.seed, self.ownership);
        let difference = symbols::difference(&own, &self.symbols);
        if let Some(difference) = difference.as_ref().filter(|_| set != Set::Folders) {
            return Ok(Next::Describe(describe(&own, difference, set)));
        }
        for (set, theirs) in estimates.into_iter().zip(findings.estimators) {
            let own = Estimator::of(&items(self.listing, set, &self.seed, self.ownership));
            self.estimates[set as usize] = Some(own.difference(&theirs));
        }
        let moves =
            difference.map(|difference| Folders::of(self.listing, &self.seed).moves(&difference));
        if moves.is_some() {
            self.estimates[Set::Folders as usize] = None;
        }
        let probe = match moves.filter(|moves| !moves.is_empty()) {
            Some(moves) => {
                Some(Probe { moves, estimates: vec![Set::Entries, Set::Shapes], ..Probe::first() })
            }
            None => self.next_probe(),
        };
        let Some(probe) = probe.filter(|_| self.rounds < MOST_ROUNDS) else {
            return Ok(Next::Describe(Description::Complete));
        };
        self.asked = probe.clone();
        Ok(Next::Ask(probe))
    }

    /// `None` if the complete listing is the cheapest.
    fn next_probe(&self) -> Option<Probe> {
        let count = self.listing.len() as u64;
        let [entries, shapes, folders] = self.estimates;
        let entries = entries?;
        let by_entries = DIFFERENCE_COST * entries;
        // When much differs, it may be the times alone.
        let ask_shapes = shapes.is_none() && by_entries > 2 * ATTRS_COST * count + 1000;
        let estimates = Vec::from_iter(ask_shapes.then_some(Set::Shapes));
        let probe = |set, symbols| Some(Probe { moves: Vec::new(), estimates, set, symbols });
        let held = |set| if set == self.asked.set { self.symbols.len() as u64 } else { 0 };
        if let Some(folders @ 1..) =
            folders.filter(|_| self.rounds <= 2 && entries > MANY_DIFFERENCES)
        {
            // Missing a move costs all the entries beneath it, so this asks for plenty.
            let plenty = 3 * folders + 12 + (entries / 48).min(36) + 2 * held(Set::Folders);
            let wanted = plenty.min(entries).min(MAX_SYMBOLS.into());
            if wanted > held(Set::Folders) {
                return probe(Set::Folders, held(Set::Folders) as u32..wanted as u32);
            }
        }
        if ask_shapes {
            return probe(Set::Shapes, 0..FIRST_SYMBOLS);
        }
        let by_shapes =
            shapes.map(|shapes| (DIFFERENCE_COST * shapes + ATTRS_COST * count, shapes));
        let (cost, differences, set) = match by_shapes.filter(|by_shapes| by_shapes.0 < by_entries)
        {
            Some((cost, shapes)) => (cost, shapes, Set::Shapes),
            None => (by_entries, entries, Set::Entries),
        };
        let held = held(set);
        // The estimate is within a quarter as a rule. The last try must do, so it asks for more.
        let halves = if self.rounds + 1 == MOST_ROUNDS { 5 } else { 3 };
        let wanted = (differences * (halves + 1) / 2 + 12).max(held * halves / 2 + 12);
        (cost < ENTRY_COST * count && wanted <= MAX_SYMBOLS.into()).then_some(())?;
        probe(set, held as u32..wanted as u32)
    }
}

fn describe(own: &[u64], difference: &HashSet<u64>, set: Set) -> Description {
    let changed: Vec<usize> = (0..own.len()).filter(|&at| difference.contains(&own[at])).collect();
    let changed_items: HashSet<u64> = changed.iter().map(|&at| own[at]).collect();
    let mut stale: HashSet<Key> =
        difference.difference(&changed_items).copied().map(key_of).collect();
    let entries = changed.into_iter().map(|at| (at, stale.take(&key_of(own[at])))).collect();
    Description::Relative {
        entries,
        stale: Vec::from_iter(stale),
        attrs_of_the_rest: set == Set::Shapes,
    }
}

impl Description {
    pub fn extent(&self) -> Extent {
        match self {
            Self::Complete => Extent::Complete,
            Self::Relative { .. } => Extent::Relative,
        }
    }

    /// The lists that go before the offer.
    pub fn messages<'a>(
        &'a self,
        listing: &'a [Entry],
        ownership: Ownership,
    ) -> Box<dyn Iterator<Item = Message> + 'a> {
        let mut writer = Writer::new(ownership);
        let Self::Relative { entries, stale, attrs_of_the_rest } = self else {
            return Box::new(chunks(
                listing.iter().map(move |e| writer.entry(e, None)),
                Message::Entries,
            ));
        };
        let described = entries.iter().map(move |&(at, key)| writer.entry(&listing[at], key));
        let rest = (0..if *attrs_of_the_rest { listing.len() } else { 0 })
            .filter(|at| entries.binary_search_by_key(at, |entry| entry.0).is_err());
        let mut writer = Writer::new(ownership);
        let messages = chunks(described, Message::Entries)
            .chain(chunks(stale.iter().copied(), Message::Stale))
            .chain(chunks(rest.map(move |at| writer.attrs(&listing[at].attrs)), Message::Attrs));
        Box::new(messages)
    }
}
