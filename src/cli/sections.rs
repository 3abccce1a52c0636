//! Adding and removing the `[kind.name]` tables of a configuration, around its comments.
//!
//! To `toml_edit`, a comment belongs to the table after it, or else to the end of the document.

use toml_edit::visit_mut::{self, VisitMut};
use toml_edit::{DocumentMut, InlineTable, Item, RawString, Table};

use crate::protocol::{Code, Result};

/// Returns the table `[kind.name]`. A new one is added at the end of the file, so that no
/// commented-out key ends up inside it.
pub fn section<'a>(document: &'a mut DocumentMut, kind: &str, name: &str) -> &'a mut Item {
    let mut all = Table::new();
    all.set_implicit(true);
    let all = document.entry(kind).or_insert(all.into());
    if all.get(name).is_none() {
        document[kind][name] = match all.is_table() {
            true => last_table(document).into(),
            false => InlineTable::new().into(),
        };
    }
    &mut document[kind][name]
}

/// A new table, placed after a blank line at the end of the document.
fn last_table(document: &mut DocumentMut) -> Table {
    let mut before = text(Some(document.trailing())).to_owned();
    let whole = document.to_string();
    if !whole.is_empty() {
        before.push_str(if whole.ends_with('\n') { "\n" } else { "\n\n" });
    }
    document.set_trailing("");
    let mut table = Table::new();
    table.set_position(Some(positions(document).into_iter().max().unwrap_or(0) + 1));
    table.decor_mut().set_prefix(before);
    table
}

/// Removes `[kind.name]` and the comments directly above it. Comments above a blank line are kept.
pub fn remove(document: &mut DocumentMut, kind: &str, name: &str) -> Result<()> {
    let all = document.get_mut(kind).and_then(Item::as_table_like_mut);
    let removed = all
        .and_then(|all| all.remove(name))
        .ok_or_else(|| Code::Usage.because(format_args!("there is no {kind} named `{name}`")))?;
    let Some(table) = removed.as_table() else { return Ok(()) };
    let above = text(table.decor().prefix());
    let kept = &above[..above.rfind("\n\n").map_or(0, |end| end + 1)];
    match positions(document).into_iter().filter(|&at| Some(at) > table.position()).min() {
        Some(next) => Tables(|table: &mut Table| {
            if table.position() == Some(next) {
                let above = [kept, text(table.decor().prefix())].concat();
                table.decor_mut().set_prefix(above);
            }
        })
        .visit_document_mut(document),
        None => document.set_trailing([kept, text(Some(document.trailing()))].concat()),
    }
    Ok(())
}

fn text(raw: Option<&RawString>) -> &str {
    raw.and_then(RawString::as_str).unwrap_or_default()
}

/// The place of each header in the file.
fn positions(document: &mut DocumentMut) -> Vec<isize> {
    let mut found = Vec::new();
    Tables(|table: &mut Table| found.extend(table.position())).visit_document_mut(document);
    found
}

/// Calls a function for each table that has a header.
struct Tables<F>(F);

impl<F: FnMut(&mut Table)> VisitMut for Tables<F> {
    fn visit_table_mut(&mut self, table: &mut Table) {
        if !table.is_implicit() && !table.is_dotted() {
            (self.0)(table);
        }
        visit_mut::visit_table_mut(self, table);
    }
}
