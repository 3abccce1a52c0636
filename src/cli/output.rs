//! What a transfer prints.

use std::fmt::Display;
use std::io::Write;

use bytesize::ByteSize;

use super::flags::{Flags, OutputFlags};
use super::json;
use crate::delta::Method;
use crate::net::Cost;
use crate::protocol::report::{How, Item, Report};

const SSH_OVERHEAD: &str = "ssh's login and framing";

/// A line on standard output. A reader that has gone is no reason to stop a transfer halfway.
pub fn say(line: impl Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

pub fn size(bytes: u64) -> impl Display {
    ByteSize(bytes).display().si()
}

#[derive(Clone, Copy)]
pub struct Printer {
    pub flags: OutputFlags,
    pub dry_run: bool,
    /// As `-i` marks a file: `<` when it is sent to another machine, and else `>`.
    pub direction: char,
    /// Each change is marked with its own direction.
    pub two_way: bool,
    /// ssh does not tell what it spent itself, so the bytes on the wire leave that out.
    pub over_ssh: bool,
}

pub fn method(item: &Item) -> &'static str {
    match item.how {
        How::Contents(Method::Edits { .. }) => "edits",
        How::Contents(Method::Blocks) => "blocks",
        How::Contents(Method::Whole) => "whole",
        How::Renamed => "renamed",
        How::Metadata => "metadata",
        How::Deleted => "deleted",
    }
}

pub fn distance(item: &Item) -> Option<u32> {
    if let How::Contents(Method::Edits { distance }) = item.how { Some(distance) } else { None }
}

pub fn is_folder(item: &Item) -> bool {
    item.type_letter == 'd'
}

impl Printer {
    pub fn new(flags: &Flags) -> Self {
        Self {
            flags: flags.output,
            dry_run: flags.dry_run,
            direction: '>',
            two_way: false,
            over_ssh: false,
        }
    }

    pub fn print(&self, report: &Report, cost: Cost) {
        if self.flags.json {
            return json::print(report, cost, self);
        }
        if self.flags.quiet {
            return;
        }
        if self.flags.itemize || self.flags.verbose || self.flags.progress || self.dry_run {
            let mut out = std::io::BufWriter::new(std::io::stdout().lock());
            report
                .items
                .iter()
                .filter_map(|item| self.line(item))
                .for_each(|line| drop(writeln!(out, "{line}")));
        }
        if self.flags.stats {
            stats(report, cost, self.over_ssh);
        }
        let (tally, dry) = (&report.tally, if self.dry_run { " (dry run)" } else { "" });
        let files =
            (tally.file_bytes > 0).then(|| format!(" for {} of files", size(tally.file_bytes)));
        let uncounted = self.over_ssh.then(|| format!(", not counting {SSH_OVERHEAD}"));
        say(format_args!(
            "{tally}{dry}; {} on the wire{}{}",
            size(cost.wire.total()),
            files.unwrap_or_default(),
            uncounted.unwrap_or_default()
        ));
    }

    fn line(&self, item: &Item) -> Option<String> {
        let side = if item.outgoing { "there: " } else { "here:  " };
        Some(format!("{}{}", if self.two_way { side } else { "" }, self.change(item)?))
    }

    fn change(&self, item: &Item) -> Option<String> {
        let path = format!("{}{}", item.path, if is_folder(item) { "/" } else { "" });
        Some(match item.how {
            How::Deleted if self.flags.itemize => format!("*deleting   {path}"),
            how if self.flags.itemize => {
                let kind = match (how, item.type_letter) {
                    (How::Metadata, _) => '.',
                    (_, 'f') if item.outgoing => '<',
                    (_, 'f') => self.direction,
                    _ => 'c',
                };
                format!(
                    "{kind}{}{} {path}",
                    item.type_letter.escape_default(),
                    item.differences.columns()
                )
            }
            How::Deleted => format!("deleting {path}"),
            How::Metadata if is_folder(item) => return None,
            How::Contents(_) if item.type_letter != 'f' => path,
            _ => match (distance(item), item.large) {
                (Some(distance), _) => format!("{path} (edits, distance {distance})"),
                (None, true) => format!("{path} (LARGE, {})", method(item)),
                (None, false) => format!("{path} ({})", method(item)),
            },
        })
    }
}

fn stats(report: &Report, cost: Cost, over_ssh: bool) {
    let files = || report.items.iter().filter(|item| !is_folder(item));
    for name in ["edits", "blocks", "whole", "renamed", "metadata", "deleted"] {
        say(format_args!(
            "Files, {:9} {}",
            format!("{name}:"),
            files().filter(|item| method(item) == name).count()
        ));
    }
    say(format_args!(
        "Edits in all:    {}",
        files().filter_map(distance).map(u64::from).sum::<u64>()
    ));
    say(format_args!("LARGE answers:   {}", files().filter(|item| item.large).count()));
    say(format_args!("Size of files:   {} bytes", report.tally.file_bytes));
    say(format_args!("Bytes sent:      {}", cost.wire.sent));
    say(format_args!("Bytes received:  {}", cost.wire.received));
    if over_ssh {
        say(format_args!("Not counted:     {SSH_OVERHEAD}"));
    }
    say(format_args!("Round trips:     {}", cost.round_trips));
}
