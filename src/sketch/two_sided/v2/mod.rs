//! Version 2: one parse and one table, with weights that depend on where a rule stands.
//!
//! The bytes stream through four stages:
//!
//! 1. [`literal`] cuts them into literals.
//! 2. [`stretches`] and [`threshold`] give each literal its watermark.
//! 3. [`main_decomp`] groups the literals into a tree, and [`rulers`] labels each node with its
//!    place.
//! 4. [`condense`] adds each node's rule to the table, weighted by its watermark and its label.

mod basic_decomp;
mod batch;
pub(super) mod condense;
mod cut;
pub(super) mod leaf;
mod literal;
mod main_decomp;
mod occurrences;
pub(super) mod parameters;
mod rulers;
mod stretches;
pub(super) mod tables;
#[cfg(test)]
mod tests;
mod threshold;

pub use tables::Tables;
