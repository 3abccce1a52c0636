//! Edit-distance sketches.

mod seed;
pub mod two_sided;

pub use seed::Seed;
