//! Edit-distance sketches.

mod seed;

pub use seed::Seed;
