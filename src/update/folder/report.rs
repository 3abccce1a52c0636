//! What a patch did to a folder.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::changes::{Change, Changes};
use super::rebuild::NewFolder;
use crate::tree::Entry;

/// What a patch did to a folder, or would do. Paths are relative to the folder, and sorted.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// The paths that are new, including the new name of what was renamed.
    pub created: Vec<PathBuf>,
    /// The paths that got other contents or another mode, and the files that got another time.
    pub updated: Vec<PathBuf>,
    /// The paths that are gone, including the old name of what was renamed.
    pub deleted: Vec<PathBuf>,
    /// The edits to the contents of all files, if the sketch has a k.
    pub distance: Option<u32>,
    /// The copy's times were too far from the sender's for this sketch. So unchanged paths kept
    /// theirs, and changed ones have the time of the patch.
    pub lacks_times: bool,
    /// The files whose contents were replaced by those of an earlier time, as happens when an old
    /// sketch is applied. It is empty for a copy that has not kept its times.
    pub rolled_back: Vec<PathBuf>,
}

impl Report {
    pub(super) fn new(new: &NewFolder, Changes { changes, deletions }: &Changes) -> Self {
        let paths = |is_wanted: &dyn Fn(&Change) -> bool| {
            let wanted = changes.iter().filter(|change| is_wanted(change));
            wanted.map(|change| path(change.new)).collect()
        };
        let is_folder_time = |change: &Change| {
            change.is_in_place && change.new.is_folder() && !change.changes_mode()
        };
        let is_older = |Change { new, old, .. }: &Change| {
            new.is_file()
                && old.is_some_and(|old| old.kind != new.kind && old.attrs.mtime > new.attrs.mtime)
        };
        let files = new.entries.iter().filter(|entry| entry.is_file()).count();
        let changed_files = changes.iter().filter(|change| change.new.is_file()).count();
        let has_kept_times = changed_files < files;
        Self {
            created: paths(&|change| change.old.is_none()),
            updated: paths(&|change| change.old.is_some() && !is_folder_time(change)),
            deleted: deletions.iter().map(|entry| path(entry)).collect(),
            distance: new.distance,
            lacks_times: new.journal.times.is_none(),
            rolled_back: paths(&|change| {
                has_kept_times && new.journal.times.is_some() && is_older(change)
            }),
        }
    }
}

fn path(entry: &Entry) -> PathBuf {
    OsStr::from_bytes(if entry.path.is_root() { b"." } else { entry.path.bytes() }).into()
}
