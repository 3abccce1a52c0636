//! The one check that deleting in a local destination cannot remove a source.

mod links;
mod way;

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use way::ResolvedPath;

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
    let mut deletion_scope = DeletionScope {
        tops: scope.tops().filter_map(|top| PathIdentity::of(&at_dest(top))).collect(),
        folders: HashMap::new(),
    };
    let mut check = |source: &[u8], name: &RelPath| {
        let resolved = ResolvedPath::of(source);
        let sent = if options.copy_links { &resolved.end } else { &resolved.sent };
        // A source that is mirrored onto itself loses nothing, unless excluded paths are deleted
        // too.
        let is_own_copy = |path: &PathBuf| {
            !options.delete_excluded
                && path == sent
                && PathIdentity::of(path) == PathIdentity::of(&at_dest(name))
        };
        let is_deleted = |path: &PathBuf| {
            let is_within = path.parent().is_some_and(|folder| deletion_scope.covers(folder));
            (is_within || deletion_scope.is_top(path)) && !is_own_copy(path)
        };
        match resolved.symlinks.iter().chain([&resolved.end]).any(is_deleted) {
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

/// What makes two paths the same for deleting. A folder is identified by its inode, since bind
/// mounts or case folding may give it several paths. Anything else is identified by its path, since
/// its other hard links survive its deletion.
#[derive(PartialEq, Eq, Hash)]
enum PathIdentity {
    Folder { device: u64, inode: u64 },
    Other(PathBuf),
}

impl PathIdentity {
    fn of(path: &Path) -> Option<Self> {
        let found = path.symlink_metadata().ok()?;
        Some(match found.is_dir() {
            true => Self::Folder { device: found.dev(), inode: found.ino() },
            false => Self::Other(path.into()),
        })
    }
}

/// The parts of the destination in which the transfer deletes.
struct DeletionScope {
    tops: HashSet<PathIdentity>,
    /// Caches `covers`, since a list may name a million files in a few folders.
    folders: HashMap<PathBuf, bool>,
}

impl DeletionScope {
    fn is_top(&self, path: &Path) -> bool {
        PathIdentity::of(path).is_some_and(|identity| self.tops.contains(&identity))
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
