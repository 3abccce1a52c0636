//! Version 1, which edsync 0.1.0 wrote. It is kept for stored sketches and for such peers.
//!
//! Each of two repetitions has a table for each of two or three levels of fragments, and one for
//! the location tree. A rule's weight does not depend on where its fragment stands. So edits that
//! only exchange passages cancel, and the answer is LARGE.

mod basic_decomp;
mod condense;
pub(super) mod leaf;
mod literal;
mod main_decomp;
pub(super) mod parameters;
mod tables;
#[cfg(test)]
mod tests;
mod threshold;

pub use tables::{Tables, WORDS};
