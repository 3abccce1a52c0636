//! What lets a second run complete a patch that was interrupted.
//!
//! A half-patched folder may be further from the new one than the old folder was: it can hold a
//! renamed file under both names. So before the first change, the rebuilt manifest, modes and times
//! are stored in a temporary file at the top of the folder. The next run checks them against the
//! sketch's hashes, and uses them instead of a guess.

use std::io::{self, Write};

use super::manifest;
use crate::edit::{ReadAt, read_range};
use crate::store::{LiveFile, Root, Staged, TreeWriter};
use crate::tree::{Attrs, Entry, Kind, RelPath, Stamp};
use crate::update::format::FolderUpdate;
use crate::update::section::Section;

/// Only the owner needs it.
const MODE: u16 = 0o600;

/// The strings of a sketch's three small sections.
pub struct Journal {
    pub manifest: Vec<u8>,
    pub modes: Vec<u8>,
    /// `None` if the copy's own times were too poor a guess.
    pub times: Option<Vec<u8>>,
}

/// The journal is the temporary file of this path, which differs between sketched versions.
fn stem(update: &FolderUpdate) -> RelPath {
    RelPath::default().join(hex::encode(update.manifest.hash).as_bytes())
}

pub fn path(update: &FolderUpdate) -> RelPath {
    stem(update).temporary(0)
}

impl Journal {
    /// What an earlier run of the same sketch left, if it is intact.
    pub fn find(root: &Root, update: &FolderUpdate) -> Option<Self> {
        let (file, mut start) = (LiveFile::open(root, &path(update), false).ok()?, 0);
        let mut next = |section: &Section| {
            let range = start..start + section.size();
            start = range.end;
            (range.end <= file.size() && section.size() <= manifest::MAX_BYTES).then_some(())?;
            read_range(&file, range).ok().filter(|bytes| blake3::hash(bytes) == section.hash)
        };
        let (manifest, modes) = (next(&update.manifest)?, next(&update.modes)?);
        Some(Self { manifest, modes, times: next(&update.times) })
    }

    /// Dropping the result removes the journal.
    pub fn stage(&self, writer: &mut TreeWriter, update: &FolderUpdate) -> io::Result<Staged> {
        let path = stem(update);
        let mut file = writer.temp_file(&path, true)?;
        for bytes in [&self.manifest, &self.modes].into_iter().chain(&self.times) {
            file.write_all(bytes)?;
        }
        let kind = Kind::File { size: file.len(), hash: None };
        let attrs = Attrs { mode: MODE, ..Attrs::default() };
        writer.stage(file, &Entry { path, kind, attrs, stamp: Stamp::default() })
    }
}
