//! Asks for confirmation before a `push` with one local path, which is taken as the destination but
//! may have been meant as the source.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use super::change;
use crate::cli::{App, files};
use crate::client::{Method, Report};
use crate::protocol::{Code, Result};

/// Chosen: enough paths to recognise a folder by, and few enough to read before answering.
const MAX_SHOWN: usize = 5;

/// Asks the user to confirm if `preview`, the report of a dry run, replaces or deletes anything in
/// `dest`.
pub fn implied_source(app: &App, dest: &Path, preview: &Report) -> Result<()> {
    let lost = Vec::from_iter(preview.changes().filter_map(|change| {
        let exists = || dest.join(change.path()).symlink_metadata().is_ok();
        match change.method() {
            Method::Metadata => None,
            Method::Deleted => Some(("delete", change::path(change))),
            _ => (change.path() != "" && exists()).then(|| ("replace", change::path(change))),
        }
    }));
    let dest = files::show(dest);
    if lost.is_empty() {
        return Ok(());
    }
    let mut question =
        format!("With one path, the current folder is sent to {dest}. There, this would:\n");
    question.extend(lost.iter().take(MAX_SHOWN).map(|(verb, path)| format!("  {verb} {path}\n")));
    if lost.len() > MAX_SHOWN {
        question += &format!("  and replace or delete {} more\n", lost.len() - MAX_SHOWN);
    }
    match ask(app, &(question + "Go on? [y/N] "))? {
        true => Ok(()),
        false => Err(Code::Guard.because(format_args!(
            "nothing was changed; to send {dest}, name a destination after it"
        ))),
    }
}

fn ask(app: &App, question: &str) -> Result<bool> {
    // Prefer the terminal, since standard error may be redirected to a file.
    let terminal = File::options().write(true).open("/dev/tty");
    if terminal.and_then(|mut terminal| terminal.write_all(question.as_bytes())).is_err() {
        let _ = io::stderr().write_all(question.as_bytes());
    }
    // On another thread, so that Ctrl-C need not wait for the line.
    let reading = app.runtime.spawn_blocking(|| io::stdin().lines().next()?.ok());
    let answer = app.runtime.block_on(app.control.stop.run_until_cancelled(reading));
    let answer = answer.ok_or_else(|| Code::Signal.because("interrupted"))?;
    let answer = answer.ok().flatten().unwrap_or_default();
    Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}
