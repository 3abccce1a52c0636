//! Mirror slowly changing files over thin links, paying only for the edits.

pub mod delta;
pub mod edit;
mod protocol;
pub mod sketch;
mod tree;
