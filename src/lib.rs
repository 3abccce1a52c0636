//! Mirror slowly changing files over thin links, paying only for the edits.

#[doc(hidden)]
pub mod cli;
mod daemon;
pub mod delta;
pub mod edit;
mod net;
mod protocol;
pub mod sketch;
mod store;
mod sync;
mod tree;
