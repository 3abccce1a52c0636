//! Mirror slowly changing files over thin links, paying only for the edits.
//!
//! [`client`] pushes, pulls and syncs as the `edsync` command does. [`update`] brings copies up to
//! date over a link that has no return channel.
//!
//! The other three modules are the mathematics beneath them. Every transfer is
//! `sketch(old) → edits → apply → verify`:
//!
//! - [`sketch`] summarises a file in a few bytes, from which the edits to another version can be
//!   recovered if there are at most k.
//! - [`edit`] has those edits: the canonical alignment of two strings, and applying it.
//! - [`delta`] packs them, or the whole file when there are more, into a patch that checks itself.
//!
//! None of the three touches a socket, a disk or a clock. Bytes come in through [`edit::ReadAt`].

#![warn(missing_docs)]

pub mod client;
pub mod delta;
pub mod edit;
pub mod sketch;
pub mod update;

mod config;
mod daemon;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod server;
mod store;
mod sync;
mod watch;

// For the two binaries, and for the tests that play a peer. They may change in any release.
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod net;
#[doc(hidden)]
pub mod protocol;
#[doc(hidden)]
pub mod tree;
