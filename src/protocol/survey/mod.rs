//! The survey: how the receiver learns the sender's listing for the price of the differences.
//!
//! The [`Surveyor`] at the sender asks for symbols until it can name what differs, and then
//! describes that. [`Surveyed`] at the receiver answers, rebuilds the sender's listing from its
//! own, and holds it against the digest. So a collision of short hashes never reaches the plan.

mod surveyed;
mod surveyor;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};
pub use surveyed::Surveyed;
pub use surveyor::{Description, Next, Surveyor};

use crate::sketch::Seed;
use crate::tree::moves::{Folders, Move};
use crate::tree::symbols::{Estimator, Symbol};
use crate::tree::{self, Entry, Layer, Ownership};

/// A listing of so few entries costs about as much as a survey of it, and saves a round trip.
pub const SMALL_LISTING: usize = 4;
/// Enough for the usual few changes, without a second round trip.
const FIRST_SYMBOLS: u32 = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Set {
    Entries,
    Shapes,
    Folders,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Probe {
    /// To be taken as done, before the rest is answered.
    pub moves: Vec<Move>,
    pub estimates: Vec<Set>,
    pub set: Set,
    pub symbols: std::ops::Range<u32>,
}

impl Probe {
    /// What a survey asks without saying so.
    pub fn first() -> Self {
        let estimates = vec![Set::Entries, Set::Folders];
        Self { moves: Vec::new(), estimates, set: Set::Entries, symbols: 0..FIRST_SYMBOLS }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Findings {
    pub estimators: Vec<Estimator>,
    pub symbols: Vec<Symbol>,
}

/// For entries and shapes, one item for each entry in turn.
fn items(listing: &[Entry], set: Set, seed: &Seed, ownership: Ownership) -> Vec<u64> {
    match set {
        Set::Entries => listing.iter().map(tree::item(seed, Layer::Whole(ownership))).collect(),
        Set::Shapes => listing.iter().map(tree::item(seed, Layer::Shape)).collect(),
        Set::Folders => Folders::of(listing, seed).items(),
    }
}
