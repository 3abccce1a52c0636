//! What a run did.

use serde::{Deserialize, Serialize};

use super::limits::PROBLEMS;
use super::{Code, Failure};
use crate::delta::Method;
use crate::tree::{Entry, Kind, RelPath};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum How {
    Contents(Method),
    Renamed,
    Metadata,
    Deleted,
}

/// How an entry differed from what the receiver had, as `-i` shows it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Differences(u8);

impl Differences {
    const CREATED: Self = Self(0xff);
    /// rsync's letter for each bit, and its column after the file's type.
    const LETTERS: [(char, usize); 7] =
        [('c', 0), ('s', 1), ('t', 2), ('p', 3), ('o', 4), ('g', 5), ('x', 8)];

    pub fn between(new: &Entry, old: Option<&Entry>) -> Self {
        let Some(old) = old.filter(|old| type_letter(&old.kind) == type_letter(&new.kind)) else {
            return Self::CREATED;
        };
        let bits = [
            new.kind != old.kind && (new.size() == old.size() || new.kind.hash().is_some()),
            new.size() != old.size(),
            new.attrs.mtime != old.attrs.mtime,
            new.attrs.mode != old.attrs.mode,
            new.attrs.owner() != old.attrs.owner(),
            new.attrs.group() != old.attrs.group(),
            new.attrs.xattrs() != old.attrs.xattrs(),
        ];
        Self(bits.iter().rev().fold(0, |byte, &bit| byte << 1 | u8::from(bit)))
    }

    pub fn is_created(self) -> bool {
        self == Self::CREATED
    }

    /// Whether the contents or link target differed, and not only the attributes.
    pub fn in_contents(self) -> bool {
        self.0 & 3 != 0
    }

    pub fn columns(self) -> String {
        let mut columns = [if self.is_created() { '+' } else { '.' }; 9];
        for (bit, (letter, column)) in Self::LETTERS.into_iter().enumerate() {
            if !self.is_created() && self.0 >> bit & 1 == 1 {
                columns[column] = letter;
            }
        }
        columns.iter().collect()
    }
}

/// rsync's letter for a type of file.
pub fn type_letter(kind: &Kind) -> char {
    match kind {
        Kind::File { .. } | Kind::HardLink { .. } => 'f',
        Kind::Folder => 'd',
        Kind::Symlink(_) => 'L',
        Kind::Special { format: 0o020_000 | 0o060_000, .. } => 'D',
        Kind::Special { .. } => 'S',
    }
}

/// One changed path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Item {
    pub path: RelPath,
    pub type_letter: char,
    pub how: How,
    pub large: bool,
    pub differences: Differences,
    /// In a two-way pass, the change was made on the other side.
    #[serde(skip)]
    pub outgoing: bool,
    /// The other path that a file was built from. It travels in a message of its own.
    #[serde(skip)]
    pub basis: Option<RelPath>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stats {
    pub created: u64,
    pub updated: u64,
    pub deleted: u64,
    /// The size of the files whose contents were brought up to date.
    pub file_bytes: u64,
    /// The paths that had trouble. The first of them are in `problems`.
    pub troubled: u64,
    pub problems: Vec<Failure>,
}

impl Stats {
    pub fn trouble(&mut self, problem: Failure) {
        self.troubled = self.troubled.saturating_add(1);
        if self.problems.len() < PROBLEMS || (problem.code == Code::Guard && self.halt().is_none())
        {
            self.problems.push(problem.sanitised());
        }
    }

    pub fn add(&mut self, other: Self) {
        self.created = self.created.saturating_add(other.created);
        self.updated = self.updated.saturating_add(other.updated);
        self.deleted = self.deleted.saturating_add(other.deleted);
        self.file_bytes = self.file_bytes.saturating_add(other.file_bytes);
        let unnamed = other.troubled.saturating_sub(other.problems.len().min(PROBLEMS + 1) as u64);
        self.troubled = self.troubled.saturating_add(unnamed);
        for problem in other.problems.into_iter().take(PROBLEMS + 1) {
            if !self.problems.contains(&problem) {
                self.trouble(problem);
            }
        }
    }

    /// The failure of a guard against deletions, if any. It halts a mirror, even if the pass made
    /// its other changes.
    pub fn halt(&self) -> Option<&Failure> {
        self.problems.iter().find(|problem| problem.code == Code::Guard)
    }

    /// Whether there was a failure that a retry may fix. A file that vanished does not count.
    pub fn has_failures(&self) -> bool {
        self.code().is_some_and(|code| code != Code::Vanished)
    }

    /// The most serious code among the problems.
    pub fn code(&self) -> Option<Code> {
        let has = |code: &Code| self.problems.iter().any(|problem| problem.code == *code);
        let only_vanished = self.problems.iter().all(|problem| problem.code == Code::Vanished);
        let rest = if only_vanished { Code::Vanished } else { Code::Partial };
        [Code::Guard, Code::FileIo].into_iter().find(has).or((self.troubled > 0).then_some(rest))
    }
}

/// Such as "2 created, 1 deleted".
impl std::fmt::Display for Stats {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let counts =
            [(self.created, "created"), (self.updated, "updated"), (self.deleted, "deleted")];
        let parts: Vec<String> = counts
            .iter()
            .filter(|count| count.0 > 0)
            .map(|(count, what)| format!("{count} {what}"))
            .collect();
        f.write_str(&if parts.is_empty() { "nothing changed".into() } else { parts.join(", ") })
    }
}

#[derive(Clone, Debug, Default)]
pub struct Report {
    pub stats: Stats,
    /// Empty unless the user asked for them.
    pub items: Vec<Item>,
}

impl Report {
    pub fn add(&mut self, other: Self) {
        self.stats.add(other.stats);
        match self.items.is_empty() {
            // There may be millions, so they are not copied.
            true => self.items = other.items,
            false => self.items.extend(other.items),
        }
    }
}
