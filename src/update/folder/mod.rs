//! Sketching and patching a folder.
//!
//! One sketch of everything would pay for a renamed or removed file with its size. So a receiver
//! works in stages, and each stage lets it make a good guess at the next:
//!
//! 1. It guesses that the [`manifest`] is its own, and corrects that.
//! 2. It picks one of its files as the [`bases`] of each file in the manifest. Those, one after
//!    another, are its guess at the contents.
//! 3. It guesses that each path has the [`attributes`] of its basis.
//!
//! [`rebuild`] does that without writing anything, and [`install`] then changes the folder.

pub(crate) mod attributes;
mod bases;
mod changes;
mod guards;
mod install;
mod journal;
pub(crate) mod manifest;
mod patch;
mod rebuild;
mod report;
mod sketch;
mod snapshot;
mod stage;

pub use patch::{patch, preview};
pub use report::Report;
pub use sketch::{Coverage, sketch};
pub use snapshot::Identity;
