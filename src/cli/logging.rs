//! Where warnings and errors go.

use std::fmt;

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

use crate::config::INPUT_WARNINGS;

/// "edsync: the message", as commands write them.
struct Plain;

impl<S: Subscriber + for<'a> LookupSpan<'a>, F: for<'a> FormatFields<'a> + 'static>
    FormatEvent<S, F> for Plain
{
    fn format_event(
        &self,
        context: &FmtContext<S, F>,
        mut writer: Writer,
        event: &Event,
    ) -> fmt::Result {
        write!(writer, "edsync: ")?;
        context.format_fields(writer.by_ref(), event)?;
        writeln!(writer)
    }
}

fn own_events(level: Level) -> Targets {
    Targets::new().with_target("edsync", level).with_default(LevelFilter::OFF)
}

/// With `quiet`, only errors and warnings about what was typed.
pub fn to_terminal(quiet: bool) {
    let level = if quiet { Level::ERROR } else { Level::WARN };
    let layer = tracing_subscriber::fmt::layer()
        .log_internal_errors(false)
        .event_format(Plain)
        .with_writer(std::io::stderr);
    let shown = own_events(level).with_target(INPUT_WARNINGS, Level::WARN);
    tracing_subscriber::registry().with(layer).with(shown).init();
}

/// To the journal if that is where standard error goes, and otherwise to standard error.
pub fn to_journal(verbose: bool) {
    let stderr =
        rustix::fs::fstat(std::io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    let is_journal = stderr.ok() == Some(std::env::var("JOURNAL_STREAM").unwrap_or_default());
    let journal = is_journal.then(tracing_journald::layer).and_then(Result::ok);
    let plain = || {
        tracing_subscriber::fmt::layer()
            .log_internal_errors(false)
            .with_target(false)
            .with_writer(std::io::stderr)
    };
    let level = if verbose { Level::DEBUG } else { Level::INFO };
    tracing_subscriber::registry()
        .with(journal.is_none().then(plain))
        .with(journal)
        .with(own_events(level))
        .init();
}
