//! One sketch that brings any near copy of a file or a folder up to date, with no return channel.
//!
//! A patch fits one old version. A sketch of the *new* version fits all that are within k edits of
//! it, so the sender need not know which one a receiver has. `edsync sketch` and `edsync patch` do
//! the same through this module.
//!
//! ```
//! use std::fs;
//!
//! use edsync::update::{Sketch, Sketcher};
//!
//! # let scratch = tempfile::tempdir()?;
//! # let [new, mirror] = ["new", "mirror"].map(|name| scratch.path().join(name));
//! # fs::create_dir(&new)?;
//! # fs::create_dir(&mirror)?;
//! let table: String = (0..20_000u64).map(|n| format!("{n},{}\n", n * n % 9973)).collect();
//! fs::write(new.join("table.csv"), &table)?;
//! fs::write(mirror.join("table.csv"), table.replace("\n1234,", "\n1243,"))?;
//!
//! let mut message = Vec::new();
//! Sketcher::new().within(&new, 8)?.write(&mut message)?;
//! assert!(message.len() < 1000);
//!
//! // On any machine that has an earlier version:
//! let report = Sketch::read(&mut message.as_slice())?.patch_folder(&mirror)?;
//! assert_eq!(report.distance, Some(2));
//! assert_eq!(fs::read_to_string(mirror.join("table.csv"))?, table);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Warnings are logged with `tracing`.

mod blob;
mod distance;
mod encode;
mod error;
mod file;
mod folder;
pub(crate) mod format;
mod pieces;
mod section;
mod sketch;
mod sketcher;
#[cfg(test)]
mod tests;
mod zstd_frame;

pub use error::Error;
pub use folder::Report;
#[cfg(any(test, fuzzing))]
pub(crate) use folder::{attributes, manifest};
pub use sketch::Sketch;
pub use sketcher::Sketcher;
