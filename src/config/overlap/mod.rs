//! The one check that deleting in a local destination cannot remove a source.

mod links;
mod way;

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use way::Way;

use crate::protocol::Options;
use crate::store::resolved_argument;
use crate::sync::Sources;
use crate::tree::{RelPath, escape};

/// Refuses a source if it, or a symlink on the way to it, lies where the transfer deletes. With
/// `-L`, what the symlinks in a source point to is a source too. `setting` is the flag or the
/// key that asked for deleting.
pub fn check_sources_survive(
    sources: &[impl AsRef<[u8]>],
    dest: &[u8],
    options: &Options,
    setting: &str,
) -> Result<(), String> {
    if !options.delete {
        return Ok(());
    }
    let dest = resolved_argument(dest);
    let at_dest = |top: &RelPath| dest.join(OsStr::from_bytes(top.bytes()));
    // A source that has no place at the destination is refused when it is opened.
    let Ok(scope) = Sources::scope(sources, options) else { return Ok(()) };
    let mut mirrored = Mirrored {
        tops: scope.tops().filter_map(|top| EndLocation::of(&at_dest(top))).collect(),
        folders: HashMap::new(),
    };
    let mut check = |source: &[u8], name: &RelPath| {
        let way = Way::to(source);
        let sent = if options.copy_links { &way.end } else { &way.sent };
        // What is mirrored onto itself loses nothing, unless excluded paths are deleted too.
        let is_own_copy = |path: &PathBuf| {
            !options.delete_excluded
                && path == sent
                && EndLocation::of(path) == EndLocation::of(&at_dest(name))
        };
        let is_deleted = |path: &PathBuf| {
            let is_within = path.parent().is_some_and(|folder| mirrored.covers(folder));
            (is_within || mirrored.is_top(path)) && !is_own_copy(path)
        };
        match way.symlinks.iter().chain([&way.end]).any(is_deleted) {
            true => Err(format!(
                "{} lies within the destination, so {setting} would remove it",
                escape(source)
            )),
            false => Ok(()),
        }
    };
    let followed = options.copy_links.then(|| options.rules.compile().ok()).flatten();
    for source in sources.iter().map(AsRef::as_ref) {
        let own_scope = Sources::scope(&[source], options).unwrap_or_default();
        let name = own_scope.tops().next().cloned().unwrap_or_default();
        check(source, &name)?;
        let Some(filter) = &followed else { continue };
        for (link, name) in links::within(source, name, filter, options.one_file_system) {
            check(link.as_os_str().as_bytes(), &name)?;
        }
    }
    Ok(())
}

/// A folder may have several paths, through bind mounts or folded case. A file's other paths are
/// hard links, which outlive it.
#[derive(PartialEq, Eq, Hash)]
enum EndLocation {
    Folder { device: u64, inode: u64 },
    Other(PathBuf),
}

impl EndLocation {
    fn of(path: &Path) -> Option<Self> {
        let found = path.symlink_metadata().ok()?;
        Some(match found.is_dir() {
            true => Self::Folder { device: found.dev(), inode: found.ino() },
            false => Self::Other(path.into()),
        })
    }
}

/// The parts of the destination in which the transfer deletes.
struct Mirrored {
    tops: HashSet<EndLocation>,
    /// Answers of `covers`, since a list may name a million files in a few folders.
    folders: HashMap<PathBuf, bool>,
}

impl Mirrored {
    fn is_top(&self, path: &Path) -> bool {
        EndLocation::of(path).is_some_and(|place| self.tops.contains(&place))
    }

    fn covers(&mut self, folder: &Path) -> bool {
        if let Some(&known) = self.folders.get(folder) {
            return known;
        }
        let is_covered = folder.ancestors().any(|above| self.is_top(above));
        self.folders.insert(folder.into(), is_covered);
        is_covered
    }
}
