//! What a transfer prints.

use std::io::Write;

use super::change::{self, distance, is_folder, method, type_letter};
use super::json;
use crate::cli::flags::{Flags, OutputFlags};
use crate::cli::output::{say, size};
use crate::client::{Change, FileKind, Method, Report};

const SSH_OVERHEAD: &str = "ssh's login and framing";

#[derive(Clone, Copy)]
pub struct Printer {
    pub flags: OutputFlags,
    pub dry_run: bool,
    /// As `-i` marks a file: `<` when it is sent to another machine, and else `>`.
    pub direction: char,
    /// Each change is marked with the side that it was made on.
    pub two_way: bool,
    /// ssh does not report its own overhead, so the count of bytes on the wire omits it.
    pub over_ssh: bool,
}

impl Printer {
    pub fn new(flags: &Flags) -> Self {
        let (flags, dry_run) = (flags.output, flags.dry_run);
        Self { flags, dry_run, direction: '>', two_way: false, over_ssh: false }
    }

    pub fn print(&self, report: &Report) {
        if self.flags.json {
            return json::print(report, self.dry_run, self.two_way);
        }
        if self.flags.quiet {
            return;
        }
        if self.flags.itemize || self.flags.verbose || self.flags.progress || self.dry_run {
            let mut out = std::io::BufWriter::new(std::io::stdout().lock());
            let lines = report.changes().filter_map(|change| self.line(change));
            lines.for_each(|line| drop(writeln!(out, "{line}")));
        }
        if self.flags.stats {
            stats(report, self.over_ssh);
        }
        let dry = if self.dry_run { " (dry run)" } else { "" };
        let files = (report.file_bytes() > 0)
            .then(|| format!(" for {} of files", size(report.file_bytes())));
        let uncounted = self.over_ssh.then(|| format!(", not counting {SSH_OVERHEAD}"));
        say(format_args!(
            "{report}{dry}; {} on the wire{}{}",
            size(report.bytes_sent() + report.bytes_received()),
            files.unwrap_or_default(),
            uncounted.unwrap_or_default()
        ));
    }

    fn line(&self, change: Change) -> Option<String> {
        let side = if change.is_remote() { "there: " } else { "here:  " };
        Some(format!("{}{}", if self.two_way { side } else { "" }, self.describe(change)?))
    }

    fn describe(&self, change: Change) -> Option<String> {
        let path = format!("{}{}", change::path(change), if is_folder(change) { "/" } else { "" });
        let is_file = change.kind() == FileKind::File;
        let from = change::basis(change).map(|basis| format!(" from {basis}")).unwrap_or_default();
        Some(match change.method() {
            Method::Deleted if self.flags.itemize => format!("*deleting   {path}"),
            how if self.flags.itemize => {
                let update = match how {
                    Method::Metadata => '.',
                    _ if !is_file => 'c',
                    _ if change.is_remote() => '<',
                    _ => self.direction,
                };
                format!("{update}{}{} {path}", type_letter(change), change.itemized())
            }
            Method::Deleted => format!("deleting {path}"),
            Method::Metadata if is_folder(change) => return None,
            Method::Whole if !is_file => path,
            Method::Edits { distance } => format!("{path} (edits, distance {distance}){from}"),
            _ if change.is_large() => format!("{path} (LARGE, {}){from}", method(change)),
            _ => format!("{path} ({}){from}", method(change)),
        })
    }
}

fn stats(report: &Report, over_ssh: bool) {
    let files = || report.changes().filter(|&change| !is_folder(change));
    for name in ["edits", "blocks", "whole", "renamed", "metadata", "deleted"] {
        let count = files().filter(|&change| method(change) == name).count();
        say(format_args!("Files, {:9} {count}", format!("{name}:")));
    }
    let edits: u64 = files().filter_map(distance).map(u64::from).sum();
    say(format_args!("Edits in all:    {edits}"));
    say(format_args!("LARGE answers:   {}", files().filter(Change::is_large).count()));
    say(format_args!("Size of files:   {} bytes", report.file_bytes()));
    say(format_args!("Bytes sent:      {}", report.bytes_sent()));
    say(format_args!("Bytes received:  {}", report.bytes_received()));
    if over_ssh {
        say(format_args!("Not counted:     {SSH_OVERHEAD}"));
    }
    say(format_args!("Round trips:     {}", report.round_trips()));
}
