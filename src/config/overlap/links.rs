//! The symlinks that `-L` will follow.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use crate::tree::RelPath;
use crate::tree::filter::Filter;

/// Returns each symlink beneath `source`, with its path in the transfer. `name` is the path of
/// `source` in the transfer. Unreadable entries are skipped, since the scan reports them.
pub fn within(
    source: &[u8],
    name: RelPath,
    filter: &Filter,
    one_file_system: bool,
) -> Vec<(PathBuf, RelPath)> {
    let source = PathBuf::from(OsStr::from_bytes(source));
    let device = source.metadata().ok().filter(|_| one_file_system).map(|top| top.dev());
    let (mut links, mut entered, mut pending) = (Vec::new(), HashSet::new(), vec![(source, name)]);
    while let Some((folder, name)) = pending.pop() {
        let Ok(found) = folder.metadata() else { continue };
        let is_elsewhere = device.is_some_and(|device| device != found.dev());
        if is_elsewhere || !entered.insert((found.dev(), found.ino())) {
            continue;
        }
        for entry in folder.read_dir().into_iter().flatten().flatten() {
            let Ok(kind) = entry.file_type() else { continue };
            let (path, name) = (entry.path(), name.join(entry.file_name().as_bytes()));
            let is_folder = kind.is_dir() || (kind.is_symlink() && path.is_dir());
            if filter.excludes(&name, is_folder) {
                continue;
            }
            if kind.is_symlink() {
                links.push((path.clone(), name.clone()));
            }
            if is_folder {
                pending.push((path, name));
            }
        }
    }
    links
}
