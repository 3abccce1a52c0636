//! Which versions of a path a folder's own version supersedes. It is a version vector.

use serde::{Deserialize, Serialize};

/// A lineage keeps this many authors. A version of an older one is no longer known to be
/// superseded, which can make a needless conflict but never loses anything.
pub const MAX_AUTHORS: usize = 16;

/// One run of edsync on one folder.
///
/// Each run is a new author, so a machine that is cloned or restored from a backup never numbers
/// two versions alike.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Author {
    /// The same in every run on this folder.
    pub folder: [u8; 3],
    pub run: [u8; 4],
}

/// A state of a path, named by the author who first saw it there.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub author: Author,
    /// Authors give rising even numbers. An odd one marks an inexact copy of the next.
    pub number: u64,
}

impl Version {
    /// For contents that changed again between being named and being read. They supersede this
    /// version, and the folder's next version supersedes them.
    pub fn inexact(self) -> Self {
        Self { number: self.number.saturating_sub(1) | 1, ..self }
    }

    pub fn is_inexact(self) -> bool {
        self.number % 2 == 1
    }
}

impl std::fmt::Debug for Version {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{}.{}:{}",
            hex::encode(self.author.folder),
            hex::encode(self.author.run),
            self.number
        )
    }
}

/// The current version, and then the latest that it supersedes of each other author.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Version>")]
pub struct Lineage(Vec<Version>);

impl Lineage {
    pub fn current(&self) -> Option<Version> {
        self.0.first().copied()
    }

    pub fn includes(&self, version: Version) -> bool {
        self.0.iter().any(|own| own.author == version.author && own.number >= version.number)
    }

    /// Whether the current version of `other` is this one, or is superseded by it.
    pub fn covers(&self, other: &Self) -> bool {
        let Some((own, theirs)) = self.current().zip(other.current()) else { return false };
        if own != theirs && own.inexact() == theirs.inexact() {
            return own.is_inexact();
        }
        // An inexact copy holds an edit that only its folder has seen. A lineage that stops at the
        // named version knows nothing of that edit, unless a later run of that folder made it.
        let is_original = |version: &Version| *version != theirs && version.inexact() == theirs;
        let stops_short =
            own.author.folder != theirs.author.folder && self.0.iter().any(is_original);
        self.includes(theirs) && !stops_short
    }

    /// With `version` as the current one.
    pub fn then(&self, version: Version) -> Self {
        [version].iter().chain(&self.0).copied().collect()
    }

    /// This lineage, which now supersedes `earlier` too.
    pub fn after(&self, earlier: &Self) -> Self {
        self.0.iter().chain(&earlier.0).copied().collect()
    }

    /// With the current version of `ancestor`, if that may have dropped out for lack of room.
    pub fn keeping(mut self, ancestor: &Self) -> Self {
        if let Some(version) =
            ancestor.current().filter(|_| self.0.len() == MAX_AUTHORS && !self.covers(ancestor))
        {
            self.0.pop();
            self.0.push(version);
        }
        self.0.into()
    }

    /// Without the earlier versions that a peer has already if it has `known`.
    ///
    /// The author of `known` stays. The peer may have those contents as an inexact copy, or under an
    /// earlier version that had the same.
    pub fn beyond(&self, known: &Self) -> Self {
        let author = known.current().map(|version| version.author);
        let is_new =
            |version: &&Version| Some(version.author) == author || !known.includes(**version);
        let new = self.0.iter().skip(1).filter(is_new);
        self.0.first().into_iter().chain(new).copied().collect()
    }

    /// The versions that were made in the folder with this tag.
    pub fn made_in(&self, folder: [u8; 3]) -> Self {
        self.0.iter().filter(|version| version.author.folder == folder).copied().collect()
    }

    /// What holds for every path beneath this one, if this one is not a folder. The folder that
    /// made the current version had nothing beneath it then, so it had given up all that it had
    /// ever made there.
    pub fn beneath(&self) -> Self {
        self.current().map(|current| self.made_in(current.author.folder)).unwrap_or_default()
    }
}

/// The first version stays the current one.
impl FromIterator<Version> for Lineage {
    fn from_iter<T: IntoIterator<Item = Version>>(versions: T) -> Self {
        let mut kept: Vec<Version> = Vec::new();
        for version in versions {
            match kept.iter().position(|known| known.author == version.author) {
                Some(0) => {}
                Some(at) => kept[at].number = kept[at].number.max(version.number),
                None if kept.len() < MAX_AUTHORS => kept.push(version),
                None => {}
            }
        }
        Self(kept)
    }
}

impl From<Vec<Version>> for Lineage {
    fn from(versions: Vec<Version>) -> Self {
        versions.into_iter().collect()
    }
}
