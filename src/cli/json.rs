//! A transfer's `--json`, written item by item, since there may be millions.

use std::io::{BufWriter, Write};

use serde::{Serialize, Serializer};

use super::output::{Printer, distance, is_folder, method};
use crate::net::{Cost, WireBytes};
use crate::protocol::report::{Item, Report};

#[derive(Serialize)]
struct Summary<'a> {
    wire_bytes: WireBytes,
    round_trips: u32,
    errors: Vec<&'a str>,
    files: Items<'a>,
    folders: Items<'a>,
    created: u64,
    updated: u64,
    deleted: u64,
    file_bytes: u64,
    dry_run: bool,
}

/// Either the folders among `all`, or the rest.
struct Items<'a> {
    all: &'a [Item],
    folders: bool,
    two_way: bool,
}

#[derive(Serialize)]
struct Row {
    path: String,
    method: &'static str,
    distance: Option<u32>,
    large: bool,
    /// Where a two-way pass made the change.
    #[serde(skip_serializing_if = "Option::is_none")]
    side: Option<&'static str>,
}

impl Serialize for Items<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let items = self.all.iter().filter(|item| is_folder(item) == self.folders);
        serializer.collect_seq(items.map(|item| Row {
            path: item.path.to_string(),
            method: method(item),
            distance: distance(item),
            large: item.large,
            side: self.two_way.then_some(if item.outgoing { "there" } else { "here" }),
        }))
    }
}

pub fn print(
    Report { tally, items }: &Report,
    cost: Cost,
    &Printer { dry_run, two_way, .. }: &Printer,
) {
    let summary = Summary {
        wire_bytes: cost.wire,
        round_trips: cost.round_trips,
        errors: tally.problems.iter().map(|problem| problem.message.as_str()).collect(),
        files: Items { all: items, folders: false, two_way },
        folders: Items { all: items, folders: true, two_way },
        created: tally.created,
        updated: tally.updated,
        deleted: tally.deleted,
        file_bytes: tally.file_bytes,
        dry_run,
    };
    let mut out = BufWriter::new(std::io::stdout().lock());
    // As in `say`, a reader that has gone is no failure.
    let _ = serde_json::to_writer(&mut out, &summary);
    let _ = writeln!(out);
}
