//! Edit-distance sketches: short summaries from which the canonical edits can be recovered.
//!
//! | Sketch | Recovery needs | Size per unit of k |
//! |---|---|---|
//! | [`one_sided`] | the sketch of old, and new itself | about 100 bytes |
//! | [`two_sided`] | the sketches of both, and neither file | about 6.4 kB |
//!
//! Both are made under a [`Seed`], and both answer with an [`edit::Recovery`](crate::edit::Recovery).

mod buckets;
mod erasure;
mod field;
mod fingerprint;
mod kernel;
pub mod one_sided;
mod seed;
pub mod two_sided;

#[cfg(test)]
pub(crate) use fingerprint::COLLIDING_SIZE;
pub use seed::Seed;
pub(crate) use seed::mix;
