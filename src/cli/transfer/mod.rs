//! `push`, `pull`, `sync` and `watch`: from flags to options, and from a report to an exit code.

mod change;
mod confirm;
mod json;
mod once;
mod printer;
mod watch;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::ArgMatches;
pub use once::{pull, push, sync};
pub use watch::watch;

use super::flags::Flags;
use super::lists;
use crate::client::{Options, split_host};
use crate::protocol::{Code, Result};
use crate::tree::escape;

/// The options for a transfer of these `sources`.
fn options(flags: &Flags, matches: &ArgMatches, sources: &[OsString]) -> Result<Options> {
    // With -R, names keep the whole path of their source.
    flags.options(matches, &if flags.relative { Vec::new() } else { lists::roots(sources) })
}

fn local_path(argument: &OsStr, hint: &str) -> Result<PathBuf> {
    let shown = escape(argument.as_bytes());
    match split_host(argument) {
        None if argument.is_empty() => Err(Code::Usage.because("a path is empty")),
        None => Ok(argument.into()),
        Some(_) => Err(Code::Usage.because(format_args!(
            "{shown} must be local: {hint}, or write ./{shown} for a name with a colon"
        ))),
    }
}

/// Fails if any of `flags` is given.
fn refuse(command: &str, flags: &[(bool, &str)]) -> Result<()> {
    match flags.iter().find(|(is_given, _)| *is_given) {
        Some((_, flag)) => {
            Err(Code::Usage.because(format_args!("`edsync {command}` does not take {flag}")))
        }
        None => Ok(()),
    }
}
