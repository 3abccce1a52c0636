//! Prints edits for people. Adjacent edits are grouped, and shown with their line if a text file is
//! available.

use std::io;

use crate::cli::output::say;
use crate::edit::{self, Edit, ReadAt};
use crate::tree::escape;

/// Bytes of the line that are shown on each side of an edit. Chosen: both sides and a short edit
/// fit in 80 columns.
const CONTEXT: u64 = 32;
/// A file with a zero byte among this many first bytes is not text. Chosen: close to the 8000 bytes
/// that git checks.
const TEXT_CHECK_BYTES: u64 = 8192;

pub fn edits(edits: &[Edit], a: Option<&dyn ReadAt>, b: Option<&dyn ReadAt>) -> io::Result<()> {
    let is_text = |file: &&dyn ReadAt| {
        edit::read_range(*file, 0..file.size().min(TEXT_CHECK_BYTES))
            .is_ok_and(|head| !head.contains(&0))
    };
    let (text, of_a) = (a.or(b).filter(is_text), a.is_some());
    let (mut line, mut counted) = (1, 0);
    let follows = |last: &Edit, next: &Edit| {
        let (x, y) = last.position();
        next.position()
            == (x + u64::from(last.removed().is_some()), y + u64::from(last.added().is_some()))
    };
    for run in edits.chunk_by(follows) {
        let removed: Vec<u8> = run.iter().filter_map(Edit::removed).collect();
        let added: Vec<u8> = run.iter().filter_map(Edit::added).collect();
        let what = match (removed.is_empty(), added.is_empty()) {
            (true, _) => format!("insert \"{}\"", escape(&added)),
            (_, true) => format!("delete \"{}\"", escape(&removed)),
            _ => format!("replace \"{}\" by \"{}\"", escape(&removed), escape(&added)),
        };
        let (x, y) = run[0].position();
        let Some(file) = text else {
            say(format_args!("offset {x}: {what}"));
            continue;
        };
        let (start, end) =
            if of_a { (x, x + removed.len() as u64) } else { (y, y + added.len() as u64) };
        edit::for_each_chunk(file, counted..start, |chunk| {
            line += chunk.iter().filter(|&&byte| byte == b'\n').count();
            Ok(())
        })?;
        counted = start;
        let before = edit::read_range(file, start.saturating_sub(CONTEXT)..start)?;
        let after = edit::read_range(file, end..file.size().min(end + CONTEXT))?;
        let before = before.rsplit(|&byte| byte == b'\n').next().unwrap_or_default();
        let after = after.split(|&byte| byte == b'\n').next().unwrap_or_default();
        let marked = |open, bytes: &[u8], close| {
            if bytes.is_empty() { String::new() } else { format!("{open}{}{close}", escape(bytes)) }
        };
        let change = marked("[-", &removed, "-]") + &marked("{+", &added, "+}");
        say(format_args!(
            "offset {x}, line {line}: {what}\n    {}{change}{}",
            escape(before),
            escape(after)
        ));
    }
    if !edits.is_empty() {
        say(format_args!("distance {}", edits.len()));
    }
    Ok(())
}
