//! Builds everything that a patch will install, under temporary names. Until that is done, an error
//! leaves the folder as it was.

use std::collections::HashSet;
use std::io::{self, Write};

use super::bases::{self, Guess};
use super::changes::{Change, Changes};
use super::rebuild::NewFolder;
use super::snapshot::Snapshot;
use crate::edit::for_each_chunk;
use crate::store::sqlite::Database;
use crate::store::{Root, Staged, TreeWriter};
use crate::tree::{self, Entry, RelPath};
use crate::update::error::{Error, Result, about};

/// A change whose new entry is ready to be renamed into place.
pub struct Pending<'a> {
    pub change: &'a Change<'a>,
    pub staged: Staged,
    /// The file that is leaving and that `staged` is another name of. It still has its old
    /// attributes.
    pub twin: Option<&'a RelPath>,
}

pub fn cannot_write(root: &Root, path: &RelPath, error: &io::Error) -> Error {
    about(format_args!("cannot write {}", root.show(path)), error).into()
}

/// Fails if a change or a deletion would not be allowed.
pub fn preflight(writer: &mut TreeWriter, changes: &Changes) -> Result<()> {
    let root = writer.root;
    let replaced = changes.changes.iter().filter(|change| !change.is_in_place);
    for old in replaced.filter_map(|change| change.old).chain(changes.deletions.iter().copied()) {
        // SQLite would apply the log of an open database to the new file.
        let allowed = match Database::with_log(root, old).is_some_and(|found| found.is_locked()) {
            true => Err(io::Error::other("it is a database that is in use")),
            false => writer.check_permission(&old.path, 0, true),
        };
        allowed.map_err(|error| cannot_write(root, &old.path, &error))?;
    }
    for change in
        changes.changes.iter().filter(|change| change.is_in_place && change.changes_mode())
    {
        let path = &change.new.path;
        writer.check_ownership(path).map_err(|error| cannot_write(root, path, &error))?;
    }
    Ok(())
}

pub fn stage<'a>(
    writer: &mut TreeWriter,
    copy: &Snapshot,
    changes: &'a Changes,
    new: &NewFolder,
    guess: &'a Guess,
) -> Result<Vec<Pending<'a>>> {
    let (layout, mut twins, mut pending) =
        (bases::layout(&new.entries), HashSet::new(), Vec::new());
    for change in changes.changes.iter().filter(|change| !change.is_in_place) {
        let (entry, folder) = (change.new, staging_folder(copy, &change.new.path));
        let failed = |error| cannot_write(&copy.root, &entry.path, &error);
        if change.old.is_none() {
            writer.check_name(&folder.join(entry.path.name())).map_err(failed)?;
        }
        // The temporary name follows from this path, which is unique within the patch.
        let path = folder.join(format!("patch {}", change.index).as_bytes());
        let stand_in = Entry { path, ..entry.clone() };
        let renamed = guess.bases[change.index].filter(|basis| {
            entry.is_file()
                && basis.kind == entry.kind
                && !basis.stamp.linked
                && changes.is_deleted(&basis.path)
                && twins.insert(&basis.path)
        });
        // A link needs no room. If the file system has none, the file is copied.
        let linked = renamed.and_then(|basis| {
            Some((writer.stage_node(&stand_in, Some(&basis.path)).ok()?, Some(&basis.path)))
        });
        let (staged, twin) = match linked {
            Some(linked) => linked,
            None if entry.is_file() => {
                let mut file = writer.temp_file(&stand_in.path, false).map_err(failed)?;
                let range = layout.range(change.index);
                for_each_chunk(&new.contents, range, |chunk| file.write_all(chunk))
                    .map_err(failed)?;
                if Some(&file.progress().1) != entry.kind.hash() {
                    return Err(Error::Mismatch);
                }
                (writer.stage(file, &stand_in).map_err(failed)?, None)
            }
            None => (writer.stage_node(&stand_in, None).map_err(failed)?, None),
        };
        pending.push(Pending { change, staged, twin });
    }
    Ok(pending)
}

/// The deepest folder above `path` that the copy already has.
fn staging_folder(copy: &Snapshot, path: &RelPath) -> RelPath {
    let exists = |above: &RelPath| tree::find(&copy.entries, above).is_some_and(Entry::is_folder);
    path.ancestors().find(exists).unwrap_or_default()
}
