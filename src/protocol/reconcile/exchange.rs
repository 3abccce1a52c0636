//! What both sides of a reconciliation share: the sets, the probe and the reply.

use serde::{Deserialize, Serialize};

use crate::sketch::Seed;
use crate::tree::moves::{FolderItems, Move};
use crate::tree::symbols::{CodedSymbol, Estimator};
use crate::tree::{self, Entry, Layer, Ownership};

/// A listing of at most this many entries is sent complete. That costs about as many bytes as
/// reconciling it, and saves a round trip.
pub const MAX_SMALL_LISTING: usize = 4;
/// The symbols in the first reply. A tuned value: 144 bytes, which decode the usual few changes
/// without a second round trip.
pub(super) const FIRST_SYMBOLS: u32 = 12;

/// The sets of 64-bit items that can be reconciled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ItemSet {
    /// One item for each entry, which depends on its path, kind and attributes.
    Entries,
    /// One item for each entry, which depends only on its path and kind.
    Shapes,
    /// One item for each large folder, for finding the folders that moved.
    Folders,
}

/// The initiator's request for a range of one set's coded symbols.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Probe {
    /// The responder applies these moves to its listing before it answers.
    pub moves: Vec<Move>,
    /// The sets for which an [`Estimator`] is wanted as well.
    pub estimates: Vec<ItemSet>,
    pub set: ItemSet,
    pub symbols: std::ops::Range<u32>,
}

impl Probe {
    /// The first probe, which both sides know and which is therefore never sent.
    pub fn first() -> Self {
        let estimates = vec![ItemSet::Entries, ItemSet::Folders];
        Self { moves: Vec::new(), estimates, set: ItemSet::Entries, symbols: 0..FIRST_SYMBOLS }
    }
}

/// The responder's answer to a [`Probe`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reply {
    pub estimators: Vec<Estimator>,
    pub symbols: Vec<CodedSymbol>,
}

/// The items of `set`. For entries and shapes there is one for each entry, in the listing's order.
pub(super) fn items(
    listing: &[Entry],
    set: ItemSet,
    seed: &Seed,
    ownership: Ownership,
) -> Vec<u64> {
    match set {
        ItemSet::Entries => listing.iter().map(tree::item(seed, Layer::Whole(ownership))).collect(),
        ItemSet::Shapes => listing.iter().map(tree::item(seed, Layer::Shape)).collect(),
        ItemSet::Folders => FolderItems::of(listing, seed).items(),
    }
}
