//! Files of patterns or paths.

use std::io::Read;
use std::path::Path;

use super::files::show;
use crate::daemon::config::text;
use crate::protocol::{Code, Result};
use crate::tree::{escape, filter};

/// Reads standard input for `-`.
pub fn read_list(path: &Path) -> Result<Vec<u8>> {
    let (mut bytes, shown) = (Vec::new(), show(path));
    let read = match path == "-" {
        true => std::io::stdin().read_to_end(&mut bytes),
        false => std::fs::File::open(path).and_then(|mut file| file.read_to_end(&mut bytes)),
    };
    read.map_err(|error| Code::FileIo.of(format_args!("cannot read {shown}"), &error))?;
    let text =
        text::decode(&bytes).map_err(|why| Code::Usage.because(format_args!("{shown}: {why}")))?;
    // Either can be meant, but more often an editor did it, and a rule then matches nothing.
    let warn = |is_doubtful: fn(&&[u8]) -> bool, doubt: &str| {
        if let Some(line) = filter::lines(&text).find(is_doubtful) {
            tracing::warn!("{shown}: the line \"{}\" {doubt}", escape(line));
        }
    };
    warn(
        |line| line.trim_ascii_end() != *line,
        "ends in a space, which counts as part of the name",
    );
    warn(|line| str::from_utf8(line).is_err(), "is not UTF-8, so it fits no name that is");
    Ok(text)
}
