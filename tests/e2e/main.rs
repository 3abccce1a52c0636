//! Tests through the real binaries, with real files and sockets on loopback.

mod bases;
mod compat;
mod faults;
mod layers;
mod library;
mod released;
mod service;
mod support;
mod transfer;
mod typed;
mod update;
