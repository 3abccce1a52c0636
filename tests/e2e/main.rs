//! Tests through the real binaries, with real files and sockets on loopback.

mod compat;
mod service;
mod support;
mod transfer;
mod typed;
