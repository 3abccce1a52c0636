//! A transfer's `--json`, written item by item, since there may be millions.

use std::io::{BufWriter, Write};

use serde::{Serialize, Serializer};

use super::change::{self, distance, is_folder, method};
use crate::client::Report;
use crate::net::WireBytes;

#[derive(Serialize)]
struct JsonSummary<'a> {
    wire_bytes: WireBytes,
    round_trips: u32,
    errors: Vec<String>,
    files: JsonItems<'a>,
    folders: JsonItems<'a>,
    created: u64,
    updated: u64,
    deleted: u64,
    file_bytes: u64,
    dry_run: bool,
}

/// Either the folders among the changes, or the rest.
struct JsonItems<'a> {
    report: &'a Report,
    folders: bool,
    two_way: bool,
}

#[derive(Serialize)]
struct JsonItem {
    path: String,
    method: &'static str,
    distance: Option<u32>,
    large: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    basis: Option<String>,
    /// Where a two-way pass made the change.
    #[serde(skip_serializing_if = "Option::is_none")]
    side: Option<&'static str>,
}

impl Serialize for JsonItems<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let changes = self.report.changes().filter(|&change| is_folder(change) == self.folders);
        serializer.collect_seq(changes.map(|change| JsonItem {
            path: change::path(change),
            method: method(change),
            distance: distance(change),
            large: change.is_large(),
            basis: change::basis(change),
            side: self.two_way.then_some(if change.is_remote() { "there" } else { "here" }),
        }))
    }
}

pub fn print(report: &Report, dry_run: bool, two_way: bool) {
    let summary = JsonSummary {
        wire_bytes: WireBytes { sent: report.bytes_sent(), received: report.bytes_received() },
        round_trips: report.round_trips(),
        errors: report.problems().map(|problem| problem.to_string()).collect(),
        files: JsonItems { report, folders: false, two_way },
        folders: JsonItems { report, folders: true, two_way },
        created: report.created(),
        updated: report.updated(),
        deleted: report.deleted(),
        file_bytes: report.file_bytes(),
        dry_run,
    };
    let mut out = BufWriter::new(std::io::stdout().lock());
    // As in `say`, a closed pipe is not an error.
    let _ = serde_json::to_writer(&mut out, &summary);
    let _ = writeln!(out);
}
