//! Guessing which old file a new one came from.

use std::cell::Cell;
use std::collections::HashMap;

use super::moves::FolderMoves;
use super::shortlist::Shortlist;
use super::{Entry, RelPath, Time};

/// A smaller file is paired with an old one only on strong evidence, because the sketch that a
/// wrong guess wastes is large beside the file. A tuned value.
const MIN_GUESSED_SIZE: u64 = 4096;
/// Once changed times outnumber kept ones by more than this in moved folders, a changed time no
/// longer suggests an edit. A tuned value: a wrong guess either way costs only bytes.
const MAX_CHANGED_TIMES: i64 = 8;

/// How likely it is that an old file already has the new file's contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Likeness {
    Different,
    Possible,
    /// So likely that all such files are verified together, with a single hash.
    Presumed,
}

/// The old file that a new one is built from. `old` is its index in the old listing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Basis {
    pub old: usize,
    pub likeness: Likeness,
}

/// The old files that may serve as a basis, indexed in several ways.
pub struct Renames<'a> {
    old: &'a [Entry],
    moved: &'a FolderMoves,
    /// By size and time: files that the sender lacks, and files that will be overwritten, as when
    /// logs are rotated.
    by_version: HashMap<(u64, Time), usize>,
    by_version_and_name: HashMap<(u64, Time, &'a [u8]), usize>,
    /// This and `by_size` hold only the files that the sender lacks.
    by_name: Shortlist<'a>,
    by_size: Vec<(u64, usize)>,
    /// Among the files seen so far in moved folders: those whose time changed minus those whose
    /// time did not.
    changed_time_balance: Cell<i64>,
}

impl<'a> Renames<'a> {
    pub fn new(
        old: &'a [Entry],
        moved: &'a FolderMoves,
        leaving: &[usize],
        overwritten: &[usize],
        created: impl Iterator<Item = &'a Entry>,
    ) -> Self {
        let is_file = |&at: &usize| old[at].size() > 0;
        let leaving = || leaving.iter().copied().filter(is_file);
        let all = || {
            overwritten.iter().copied().filter(is_file).chain(leaving()).map(|at| (&old[at], at))
        };
        let mut by_size: Vec<_> = leaving().map(|at| (old[at].size(), at)).collect();
        by_size.sort_unstable();
        Self {
            old,
            moved,
            by_version: all().map(|(file, at)| ((file.size(), file.attrs.mtime), at)).collect(),
            by_version_and_name: all()
                .map(|(file, at)| ((file.size(), file.attrs.mtime, file.path.name()), at))
                .collect(),
            by_name: Shortlist::new(leaving().map(|at| &old[at]), created),
            by_size,
            changed_time_balance: Cell::new(0),
        }
    }

    /// Another old file with the size and time of `new`.
    fn same_size_and_time(&self, new: &Entry) -> Option<usize> {
        let (size, mtime) = (new.size(), new.attrs.mtime);
        let same_name = self.by_version_and_name.get(&(size, mtime, new.path.name()));
        same_name.or(self.by_version.get(&(size, mtime))).copied()
    }

    /// For a file whose contents differ from those at its own path: an old file with its size and
    /// time, which is the better basis.
    pub fn better_basis(&self, new: &Entry) -> Option<Basis> {
        let old = self.same_size_and_time(new).filter(|_| new.size() >= MIN_GUESSED_SIZE)?;
        Some(Basis { old, likeness: Likeness::Possible })
    }

    /// The best basis for a file that has no old file at its path.
    pub fn basis(&self, new: &Entry) -> Option<Basis> {
        let old_path = self.moved.old_path(&new.path);
        let index_of = |path: &RelPath| self.old.binary_search_by(|old| old.path.cmp(path)).ok();
        let carried = old_path.as_ref().and_then(index_of);
        let carried = carried.filter(|&at| self.old[at].kind.file_size().is_some());
        let same_name = || index_of(&self.by_name.with_name(new).first()?.path);
        let old = carried
            .or_else(|| self.same_size_and_time(new))
            .or_else(same_name)
            .or_else(|| self.nearest(new))?;
        let likeness = match &self.old[old] {
            old if old.size() != new.size() => Likeness::Different,
            old if carried.is_some() => {
                // A changed time suggests an edit. But if most times have changed, the folder was
                // probably moved by copying it.
                let kept = old.attrs.mtime == new.attrs.mtime;
                self.changed_time_balance.update(|count| if kept { count - 1 } else { count + 1 });
                if kept || self.changed_time_balance.get() > MAX_CHANGED_TIMES {
                    Likeness::Presumed
                } else {
                    Likeness::Possible
                }
            }
            _ => Likeness::Possible,
        };
        Some(Basis { old, likeness })
    }

    /// The old file that is closest in size: within a quarter (a tuned value), or exactly equal for
    /// a small file.
    fn nearest(&self, new: &Entry) -> Option<usize> {
        let size = new.size();
        let after = self.by_size.partition_point(|file| file.0 < size);
        let around = &self.by_size[after.saturating_sub(1)..(after + 1).min(self.by_size.len())];
        let slack = if size >= MIN_GUESSED_SIZE { size / 4 } else { 0 };
        let nearest = around.iter().min_by_key(|file| file.0.abs_diff(size))?;
        (nearest.0.abs_diff(size) <= slack).then_some(nearest.1)
    }
}
