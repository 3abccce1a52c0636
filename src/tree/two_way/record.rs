//! What a folder's history holds about one path, and how that moves on.

use serde::{Deserialize, Serialize};

use super::claim::hash_of;
use super::{Lineage, Version};
use crate::tree::Entry;

/// Enough of an entry to notice that it has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    contents: u64,
    /// The mode and the time. Extended attributes are left out, since not every run reads them.
    attrs: u64,
    inode: u64,
    ctime_nanos: i64,
    /// It was hashed without its holes, as `-S` does.
    sparse: bool,
    pub is_folder: bool,
}

impl Summary {
    /// A file must come with its hash.
    pub fn of(entry: &Entry, sparse: bool) -> Self {
        Self {
            contents: hash_of(&entry.kind),
            attrs: hash_of(&(entry.attrs.mode, entry.attrs.mtime)),
            // A folder's stamp changes with everything that happens in it.
            inode: if entry.is_folder() { 0 } else { entry.stamp.inode },
            ctime_nanos: if entry.is_folder() { 0 } else { entry.stamp.ctime_nanos },
            sparse,
            is_folder: entry.is_folder(),
        }
    }

    pub fn is_untouched_since(&self, earlier: &Self) -> bool {
        (self.inode, self.ctime_nanos) == (earlier.inode, earlier.ctime_nanos)
    }

    fn has_contents_of(&self, other: &Self) -> bool {
        // Hashes that were made in different ways cannot be compared.
        let is_file_of_other_run = self.sparse != other.sparse && !self.is_folder;
        self.contents == other.contents || (is_file_of_other_run && self.is_untouched_since(other))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// `None` once the path is gone.
    pub summary: Option<Summary>,
    pub lineage: Lineage,
    /// The version with which the present contents came. A new mode or time leaves it as it is.
    pub contents_version: Version,
}

impl Record {
    fn has_contents(&self, found: Option<&Summary>) -> bool {
        match (&self.summary, found) {
            (Some(own), Some(found)) => found.has_contents_of(own),
            (own, found) => own.is_none() && found.is_none(),
        }
    }

    /// Whether `found` is the version that this record names.
    pub fn describes(&self, found: Option<&Summary>) -> bool {
        self.has_contents(found) && self.summary.map(|own| own.attrs) == found.map(|now| now.attrs)
    }

    /// The record once `found` stands at the path, with this `lineage`.
    pub fn followed_by(&self, found: Option<Summary>, lineage: Lineage) -> Self {
        let contents_version = match self.has_contents(found.as_ref()) {
            true => self.contents_version,
            false => lineage.current().unwrap_or_default(),
        };
        Self { summary: found, lineage, contents_version }
    }

    /// The record once `found` was seen at the path. If a user changed it, it gets `version`.
    pub fn observe(&self, found: Option<Summary>, version: Version) -> Self {
        // A file of our own that was touched may have been changed and put back while it was sent.
        // A new version then supersedes the inexact copy that the receiver has.
        let is_own =
            self.lineage.current().is_some_and(|own| own.author.folder == version.author.folder);
        let is_touched =
            self.summary.zip(found).is_some_and(|(old, now)| !now.is_untouched_since(&old));
        match self.describes(found.as_ref()) && !(is_own && is_touched) {
            true => Self { summary: found, ..self.clone() },
            false => self.followed_by(found, self.lineage.then(version)),
        }
    }
}
