//! Everything that outlives a pass: configuration, serving peers, watching folders, and keeping
//! mirrors in step. `edsyncd` is all of it; `edsync watch` is one [`mirror::Mirrors`].

pub mod access;
pub mod config;
pub mod control;
pub mod dial;
mod dirs;
mod feed;
mod follow;
mod listener;
mod metrics;
pub mod mirror;
pub mod serve;
pub mod service;
pub mod status;

pub use dirs::{Dirs, SYSTEM_SOCKETS};
