//! The receiver's side of a reconciliation.

use std::borrow::Cow;
use std::collections::HashMap;

use super::exchange::{ItemSet, Probe, Reply, items};
use crate::protocol::listing::Lists;
use crate::protocol::{Failure, Result};
use crate::sketch::Seed;
use crate::tree::moves::{FolderItems, FolderMoves, Move};
use crate::tree::symbols::{self, Estimator, MAX_SYMBOLS};
use crate::tree::{Digest, Entry, Key, Ownership, key_of};

/// Answers probes about the receiver's listing, and then rebuilds the sender's.
pub struct Responder<'a> {
    /// The receiver's listing, with the moves applied.
    listing: Cow<'a, [Entry]>,
    pub moved: FolderMoves,
    seed: Seed,
    ownership: Ownership,
}

impl<'a> Responder<'a> {
    pub fn new(listing: &'a [Entry], seed: Seed, ownership: Ownership) -> Self {
        Self { listing: listing.into(), moved: FolderMoves::default(), seed, ownership }
    }

    fn items(&self, set: ItemSet) -> Vec<u64> {
        items(&self.listing, set, &self.seed, self.ownership)
    }

    pub fn answer(&mut self, probe: &Probe, copies: &[Move]) -> Result<Reply> {
        // There are three sets, so a valid probe asks for at most three estimates.
        if probe.symbols.end > MAX_SYMBOLS || probe.estimates.len() > 3 {
            return Err(Failure::peer(format_args!(
                "a probe above the limit of {MAX_SYMBOLS} symbols"
            )));
        }
        if !(probe.moves.is_empty() && copies.is_empty()) {
            if matches!(self.listing, Cow::Owned(_)) {
                return Err(Failure::peer("moves a second time"));
            }
            self.moved = FolderItems::of(&self.listing, &self.seed).resolve(
                &probe.moves,
                copies,
                &self.listing,
            );
            self.listing = self.moved.apply(&self.listing).into();
        }
        Ok(Reply {
            estimators: probe
                .estimates
                .iter()
                .map(|&set| Estimator::of(&self.items(set)))
                .collect(),
            symbols: symbols::encode(&self.items(probe.set), probe.symbols.clone()),
        })
    }

    /// Rebuilds the sender's listing from a relative description. Returns `None` if the result does
    /// not match `digest`.
    pub fn rebuild(&self, lists: Lists, digest: &Digest) -> Option<Vec<Entry>> {
        let Lists { mut entries, keyed, stale, attrs, .. } = lists;
        let replaced = keyed.into_iter().map(|(key, at)| (key, Some(at)));
        let gone: HashMap<Key, Option<usize>> =
            stale.into_iter().map(|key| (key, None)).chain(replaced).collect();
        let mut listing = Vec::with_capacity(self.listing.len() + entries.len());
        for (entry, item) in self.listing.iter().zip(self.items(ItemSet::Shapes)) {
            match gone.get(&key_of(item)) {
                None => listing.push(entry.clone()),
                Some(&Some(at)) => entries[at].path = entry.path.clone(),
                Some(None) => {}
            }
        }
        listing.iter_mut().zip(attrs).for_each(|(entry, attrs)| entry.attrs = attrs);
        listing.extend(entries);
        listing.sort_by(|a, b| a.path.cmp(&b.path));
        Digest::of(&listing, &self.seed).agrees(digest, self.ownership).then_some(listing)
    }
}
