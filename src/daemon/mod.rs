//! The long-running parts: mirrors, the listener, the control socket, metrics and systemd support.
//!
//! `edsyncd` uses them all. `edsync watch` is one [`mirror::Mirrors`] with a control socket.

pub mod control;
mod listener;
mod metrics;
pub mod mirror;
pub mod service;
pub mod status;
