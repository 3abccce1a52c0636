//! Files of patterns or paths.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::files::show;
use crate::client::split_host;
use crate::config::{lint, text, warn_of_input};
use crate::protocol::{Code, Result};
use crate::tree::filter;

/// Reads standard input for `-`. `warning` says what is doubtful about a line.
pub fn read_list(path: &Path, warning: impl Fn(&[u8]) -> Option<String>) -> Result<Vec<u8>> {
    let (mut bytes, shown) = (Vec::new(), show(path));
    let read = match path == "-" {
        true => std::io::stdin().read_to_end(&mut bytes),
        false => std::fs::File::open(path).and_then(|mut file| file.read_to_end(&mut bytes)),
    };
    read.map_err(|error| Code::FileIo.of(format_args!("cannot read {shown}"), &error))?;
    let text =
        text::decode(&bytes).map_err(|why| Code::Usage.because(format_args!("{shown}: {why}")))?;
    for warning in lint::capped(filter::lines(&text).filter_map(warning)) {
        warn_of_input(format_args!("{shown}: {warning}"));
    }
    Ok(text)
}

/// `roots` are the folders that a rule with a leading slash starts from.
pub fn read_rules(path: &Path, roots: &[PathBuf]) -> Result<Vec<u8>> {
    read_list(path, |line| lint::rule(line, roots))
}

/// The folders that the paths of these sources are relative to in a transfer, where this side can
/// tell.
pub fn roots(sources: &[OsString]) -> Vec<PathBuf> {
    let root = |source: &OsString| {
        let path = match split_host(source) {
            Some((_, path)) => Some(path).filter(|path| path.starts_with(b"/"))?,
            None => source.as_bytes(),
        };
        let name = path.rsplit(|&byte| byte == b'/').next()?;
        let folder = if name == b"." { path } else { &path[..path.len() - name.len()] };
        std::path::absolute(Path::new(".").join(OsStr::from_bytes(folder))).ok()
    };
    let mut roots = Vec::from_iter(sources.iter().filter_map(root));
    roots.dedup();
    roots
}
