//! Reconciliation: the receiver learns the sender's listing, at a cost that depends on the
//! differences and not on the size of the listing.
//!
//! The sender is the [`Initiator`]. It asks for coded symbols until it can tell which entries
//! differ, and then describes those. The receiver is the [`Responder`]. It answers each probe,
//! rebuilds the sender's listing from its own, and checks the result against the sender's digest.
//! So a collision of short hashes never reaches the plan.

mod exchange;
mod initiator;
mod responder;
#[cfg(test)]
mod tests;

pub use exchange::{ItemSet, MAX_SMALL_LISTING, Probe, Reply};
pub use initiator::{Description, Initiator, NextMessage};
pub use responder::Responder;
