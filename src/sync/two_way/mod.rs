//! Two-way mirrors: the two sides take turns as sender and receiver on one link.
//!
//! The [`Leader`] dials. In a *full pass* it learns the [`Follower`]'s listing, decides with
//! [`crate::tree::two_way::decide`], and sends and fetches accordingly. Between full passes either
//! side just sends its own changes, as a one-way mirror would. Each change comes with a claim about
//! its past. The receiver takes it only if that shows it to be newer than what stands there, and
//! anything that it turns down brings on a full pass.
//!
//! Claims rest on two memories. The `history` of a folder names each version of each path, and
//! works across broken passes, hubs and rings. The `ancestor` of a path is what one pair of folders
//! last agreed on, and decides where the histories have nothing in common.

mod admission;
mod ancestor;
mod conflicts;
mod folder;
mod follower;
mod history;
mod leader;
mod listing;
mod participant;
mod round;
#[cfg(test)]
mod simulation;

pub use follower::Follower;
pub use leader::Leader;
pub use participant::Route;
