//! An entry or a path on the wire, as it differs from the one before it in its list.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::tree::{Extra, Key, Kind};

/// A path as the number of leading bytes that it shares with the previous path, and the rest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WirePath(pub u32, pub ByteBuf);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum WireName {
    Path(WirePath),
    /// The path of the receiver's entry with this key, which this one replaces.
    Known(Key),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WireAttrs {
    pub(super) mode: u16,
    pub(super) seconds_later: i64,
    pub(super) nanos: u32,
    /// `None` if it is the same as in the previous entry.
    pub(super) extra: Option<Option<Arc<Extra>>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WireEntry {
    pub name: WireName,
    pub kind: Kind,
    pub attrs: WireAttrs,
}
