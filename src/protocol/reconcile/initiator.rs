//! The sender's side of a reconciliation.

use std::collections::HashSet;

use super::exchange::{FIRST_SYMBOLS, ItemSet, Probe, Reply, items};
use crate::protocol::listing::{ListWriter, chunks};
use crate::protocol::states::ListPart;
use crate::protocol::{Extent, Failure, Feature, Message, Result, Revision, frame};
use crate::sketch::Seed;
use crate::tree::moves::{FolderItems, Move};
use crate::tree::symbols::{self, CodedSymbol, Estimator, MAX_SYMBOLS};
use crate::tree::{Entry, Key, Ownership, key_of};

/// Estimated bytes on the wire for one entry of a complete listing. This cost and the next two are
/// tuned values. They only choose between ways to describe a listing.
const ENTRY_COST: u64 = 14;
/// Estimated bytes for an entry's attributes alone, where times vary.
const ATTRS_COST: u64 = 3;
/// Estimated bytes for one differing item: about 1.4 symbols of 12 bytes, and its description.
const DIFFERENCE_COST: u64 = 26;
/// With no more differences than this, a round trip to look for moved folders is not worth it. A
/// tuned value.
const MANY_DIFFERENCES: u64 = 24;
/// After this many replies the complete listing is sent. A chosen limit, which leaves round trips
/// for the files' contents.
const MAX_ROUNDS: u32 = 5;
/// The bytes that a probe about shapes must be able to save, to be worth its round trip. A tuned
/// value.
const SHAPES_MARGIN: u64 = 1000;
/// Added to each request for symbols, since a small difference needs more symbols per item. A tuned
/// value.
const EXTRA_SYMBOLS: u64 = 12;

/// What the initiator sends next.
pub enum NextMessage {
    /// A probe, and the folders that are copied before it is answered.
    Ask(Probe, Vec<Move>),
    Describe(Description),
}

/// How the sender describes its listing.
pub enum Description {
    Complete,
    /// Only the differences from the receiver's listing.
    Relative {
        /// Indices of the entries to send, each with the key of the receiver's entry that it
        /// replaces.
        entries: Vec<(usize, Option<Key>)>,
        /// Keys of the receiver's entries that the sender does not have.
        stale: Vec<Key>,
        /// Whether the attributes of all other entries are sent as well.
        attrs_of_the_rest: bool,
    },
}

/// Chooses the probes, and turns the replies into a [`Description`].
pub struct Initiator<'a> {
    listing: &'a [Entry],
    seed: Seed,
    ownership: Ownership,
    asked: Probe,
    /// The symbols received so far for the set of the last probe.
    symbols: Vec<CodedSymbol>,
    /// The estimated differences, by [`ItemSet`].
    estimates: [Option<u64>; 3],
    rounds: u32,
    revision: Revision,
}

impl<'a> Initiator<'a> {
    pub fn new(listing: &'a [Entry], seed: Seed, ownership: Ownership, revision: Revision) -> Self {
        let (asked, symbols) = (Probe::first(), Vec::new());
        Self { listing, seed, ownership, asked, symbols, estimates: [None; 3], rounds: 0, revision }
    }

    pub fn next(&mut self, reply: Reply) -> Result<NextMessage> {
        let Probe { set, symbols: range, estimates, .. } = self.asked.clone();
        if (reply.symbols.len(), reply.estimators.len()) != (range.len(), estimates.len()) {
            return Err(Failure::peer("a reply that does not answer the probe"));
        }
        self.rounds += 1;
        self.symbols.truncate(range.start as usize);
        self.symbols.extend(reply.symbols);
        let own = items(self.listing, set, &self.seed, self.ownership);
        let difference = symbols::difference(&own, &self.symbols);
        if let Some(difference) = difference.as_ref().filter(|_| set != ItemSet::Folders) {
            return Ok(NextMessage::Describe(describe(&own, difference, set)));
        }
        for (set, theirs) in estimates.into_iter().zip(reply.estimators) {
            let own = Estimator::of(&items(self.listing, set, &self.seed, self.ownership));
            self.estimates[set as usize] = Some(own.difference(&theirs));
        }
        let (mut moves, mut copies) = Default::default();
        if let Some(difference) = difference {
            self.estimates[ItemSet::Folders as usize] = None;
            let folders = FolderItems::of(self.listing, &self.seed);
            moves = folders.moves(&difference);
            if self.revision.has(Feature::Bases) {
                copies = folders.copies(&difference, &moves, self.listing);
            }
        }
        let probe = match Vec::is_empty(&moves) && Vec::is_empty(&copies) {
            false => Some(Probe {
                moves,
                estimates: vec![ItemSet::Entries, ItemSet::Shapes],
                ..Probe::first()
            }),
            true => self.next_probe(),
        };
        let Some(probe) = probe.filter(|_| self.rounds < MAX_ROUNDS) else {
            return Ok(NextMessage::Describe(Description::Complete));
        };
        self.asked = probe.clone();
        Ok(NextMessage::Ask(probe, copies))
    }

    /// The cheapest way to go on. Returns `None` if that is to send the complete listing.
    fn next_probe(&self) -> Option<Probe> {
        let count = self.listing.len() as u64;
        let [entries, shapes, folders] = self.estimates;
        let entries = entries?;
        let by_entries = DIFFERENCE_COST * entries;
        // When many entries differ, perhaps only their times do. Ask about shapes if the entries
        // would cost clearly more than sending all attributes. The factor is tuned.
        let ask_shapes = shapes.is_none() && by_entries > 2 * ATTRS_COST * count + SHAPES_MARGIN;
        let estimates = Vec::from_iter(ask_shapes.then_some(ItemSet::Shapes));
        let probe = |set, symbols| Some(Probe { moves: Vec::new(), estimates, set, symbols });
        let held = |set| if set == self.asked.set { self.symbols.len() as u64 } else { 0 };
        if let Some(folders @ 1..) =
            folders.filter(|_| self.rounds <= 2 && entries > MANY_DIFFERENCES)
        {
            // A missed move costs a difference for every entry beneath the folder, so ask for about
            // twice the symbols that the estimate needs. The numbers are tuned.
            let plenty =
                3 * folders + EXTRA_SYMBOLS + (entries / 48).min(36) + 2 * held(ItemSet::Folders);
            let wanted = plenty.min(entries).min(MAX_SYMBOLS.into());
            if wanted > held(ItemSet::Folders) {
                return probe(ItemSet::Folders, held(ItemSet::Folders) as u32..wanted as u32);
            }
        }
        if ask_shapes {
            return probe(ItemSet::Shapes, 0..FIRST_SYMBOLS);
        }
        let by_shapes = shapes.map(|shapes| (DIFFERENCE_COST * shapes + self.attrs_cost(), shapes));
        let (cost, differences, set) = match by_shapes.filter(|by_shapes| by_shapes.0 < by_entries)
        {
            Some((cost, shapes)) => (cost, shapes, ItemSet::Shapes),
            None => (by_entries, entries, ItemSet::Entries),
        };
        let held = held(set);
        // The estimate is usually within a quarter, and a difference needs about 1.4 symbols. So
        // ask for 2 symbols per difference, and at least 1.5 times those already held. The last
        // probe must succeed, so there the factors are 3 and 2.5.
        let halves = if self.rounds + 1 == MAX_ROUNDS { 5 } else { 3 };
        let wanted =
            (differences * (halves + 1) / 2 + EXTRA_SYMBOLS).max(held * halves / 2 + EXTRA_SYMBOLS);
        (cost < ENTRY_COST * count && wanted <= MAX_SYMBOLS.into()).then_some(())?;
        probe(set, held as u32..wanted as u32)
    }

    /// The bytes that the attributes of all entries take on the wire. Where times repeat, that is
    /// far less than [`ATTRS_COST`] for each.
    fn attrs_cost(&self) -> u64 {
        let (entries, stale) = Default::default();
        let attrs = Description::Relative { entries, stale, attrs_of_the_rest: true };
        let framed_len = |message: Message| {
            let mut bytes = Vec::new();
            frame::encode(&message, &mut bytes).map_or(0, |()| bytes.len() as u64)
        };
        attrs.messages(self.listing, self.ownership).map(framed_len).sum()
    }
}

fn describe(own: &[u64], difference: &HashSet<u64>, set: ItemSet) -> Description {
    let changed: Vec<usize> = (0..own.len()).filter(|&at| difference.contains(&own[at])).collect();
    let changed_items: HashSet<u64> = changed.iter().map(|&at| own[at]).collect();
    let mut stale: HashSet<Key> =
        difference.difference(&changed_items).copied().map(key_of).collect();
    let entries = changed.into_iter().map(|at| (at, stale.take(&key_of(own[at])))).collect();
    Description::Relative {
        entries,
        stale: Vec::from_iter(stale),
        attrs_of_the_rest: set == ItemSet::Shapes,
    }
}

impl Description {
    pub fn extent(&self) -> Extent {
        match self {
            Self::Complete => Extent::Complete,
            Self::Relative { .. } => Extent::Relative,
        }
    }

    /// The messages that carry this description. They are sent before the offer.
    pub fn messages<'a>(
        &'a self,
        listing: &'a [Entry],
        ownership: Ownership,
    ) -> Box<dyn Iterator<Item = Message> + 'a> {
        let mut writer = ListWriter::new(ownership);
        let Self::Relative { entries, stale, attrs_of_the_rest } = self else {
            return Box::new(
                chunks(listing.iter().map(move |e| writer.entry(e, None)), ListPart::Entries)
                    .map(Message::from),
            );
        };
        let described = entries.iter().map(move |&(at, key)| writer.entry(&listing[at], key));
        let rest = (0..if *attrs_of_the_rest { listing.len() } else { 0 })
            .filter(|at| entries.binary_search_by_key(at, |entry| entry.0).is_err());
        let mut writer = ListWriter::new(ownership);
        let messages = chunks(described, ListPart::Entries)
            .chain(chunks(stale.iter().copied(), ListPart::Stale))
            .chain(chunks(rest.map(move |at| writer.attrs(&listing[at].attrs)), ListPart::Attrs));
        Box::new(messages.map(Message::from))
    }
}
