//! What one side says about the past of a path, and whose version that makes the newer one.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::Lineage;
use crate::tree::Entry;

/// A short hash of what a path holds, without its attributes. It only guards against two sides
/// that remember different ancestors, so four bytes are enough.
pub type ShortHash = [u8; 4];

pub fn fingerprint(entry: &Entry) -> ShortHash {
    (hash_of(&entry.kind) as u32).to_le_bytes()
}

pub(super) fn hash_of(value: &impl Serialize) -> u64 {
    xxh3_64(&postcard::to_stdvec(value).unwrap_or_default())
}

/// How a path differs from its *ancestor*: the state that the two sides last agreed on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    #[default]
    None,
    Attributes,
    /// It was created, edited or deleted, even if it was put back afterwards.
    Contents,
}

impl Change {
    /// As far as the two entries show it.
    pub fn between(ancestor: Option<&Entry>, now: Option<&Entry>) -> Self {
        match (ancestor, now) {
            (None, None) => Self::None,
            (Some(ancestor), Some(now)) if ancestor.looks_like(now) => Self::None,
            (Some(ancestor), Some(now)) if ancestor.kind == now.kind => Self::Attributes,
            _ => Self::Contents,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub lineage: Lineage,
    pub change: Change,
    /// Of the ancestor as this side remembers it. `None` if it remembers none.
    pub ancestor: Option<ShortHash>,
}

impl Claim {
    /// What the other side would say of `entry`, if it remembers the same `ancestor` and never
    /// put an old version back.
    pub fn guess(ancestor: Option<&Entry>, entry: Option<&Entry>) -> Self {
        let change = Change::between(ancestor, entry);
        Self { lineage: Lineage::default(), change, ancestor: ancestor.map(fingerprint) }
    }

    /// Whether this side's state is known to be newer than `entry`, of which the other side claims
    /// `other`. `exists` says whether this side has anything at the path.
    pub fn supersedes(&self, exists: bool, other: &Self, entry: Option<&Entry>) -> bool {
        let covers = self.lineage.covers(&other.lineage);
        if covers != other.lineage.covers(&self.lineage) {
            return covers;
        }
        // Two mirrors of a ring have decided in opposite ways. Each pair has its own ancestor, so
        // going by those would pass the two states round for ever.
        if covers && !self.is_same_version(other) {
            return exists && entry.is_none();
        }
        // Folders that started as equal copies share no version, so the ancestor decides.
        let builds_on_other =
            self.change != Change::None && self.ancestor == entry.map(fingerprint);
        let other_has_forgotten = exists && entry.is_some() && other.ancestor.is_none();
        builds_on_other && (other.change == Change::None || other_has_forgotten)
    }

    /// Whether both sides have the same version, or inexact copies of one.
    pub fn is_same_version(&self, other: &Self) -> bool {
        self.lineage.current().is_some_and(|own| Some(own) == other.lineage.current())
    }
}
