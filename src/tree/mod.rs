//! Trees as sorted listings of entries, and the pure functions that compare them.
//!
//! A listing is a `Vec<Entry>` in the order of [`RelPath`], so a folder comes right before all
//! that is in it. Peers compare a [`Digest`], find the entries that differ with [`symbols`] and
//! [`moves`], and the receiver then makes a [`plan`] from the two listings.

mod digest;
mod entry;
pub mod filter;
mod glob;
pub mod moves;
mod path;
pub mod plan;
mod relative_name;
mod renames;
pub mod shortlist;
pub mod symbols;
pub mod two_way;

pub use digest::{Digest, Key, Layer, item, key_of};
pub use entry::{
    Attrs, Doubt, Entry, Extra, Id, Kind, Ownership, Stamp, Time, find, pair, subtree,
};
pub use path::{MAX_PATH, PathSet, RelPath, escape};
pub use relative_name::RelativeName;
