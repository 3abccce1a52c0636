//! How a listing differs from what is remembered of its mirror.

use std::collections::HashSet;

use crate::protocol::{Feature, Revision};
use crate::tree::{self, Entry, PathSet, RelPath};

/// If the changes exceed twice the resized files by more than this, most files were probably only
/// touched, and reconciliation is cheaper. Chosen: trades bytes against round trips.
const MANY_TOUCHED: usize = 256;
/// This many new paths beside a removal or a new folder may be a folder that was moved or copied,
/// which reconciliation finds. Chosen: naming them costs about what that does.
const MANY_CREATED: usize = 128;
/// The same where the peer cannot be told the basis of a file, so that each would need a round trip.
const MANY_CREATED_WITHOUT_BASES: usize = 16;

/// How a listing differs from what is remembered.
#[derive(Clone, Default)]
pub struct Changes {
    pub entries: Vec<Entry>,
    /// What was remembered at the path of each of `entries`.
    pub before: Vec<Option<Box<Entry>>>,
    pub removed: Vec<RelPath>,
    /// Whether anything was remembered at all.
    pub remembered: bool,
}

impl Changes {
    pub fn between(remembered: &[Entry], listing: &[Entry]) -> Self {
        let mut changes = Self { remembered: !remembered.is_empty(), ..Self::default() };
        for (now, before) in tree::pair(listing, remembered) {
            let (now, before) = (now.map(|at| &listing[at]), before.map(|at| &remembered[at]));
            now.or(before)
                .into_iter()
                .for_each(|entry| changes.note(&entry.path, now, before.cloned()));
        }
        changes
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.removed.is_empty()
    }

    pub fn removed_tops(&self) -> PathSet {
        self.removed.iter().filter(|path| !path.is_root()).cloned().collect()
    }

    /// Whether naming each change costs less than reconciliation, and is as safe.
    pub fn is_cheap(&self, revision: Revision) -> bool {
        let created =
            || self.pairs().filter(|(_, before)| before.is_none()).map(|(entry, _)| &entry.path);
        let resized = self
            .pairs()
            .filter(|(entry, before)| before.is_none_or(|before| before.size() != entry.size()));
        let mostly_touched = self.entries.len() > MANY_TOUCHED + 2 * resized.count();
        let many =
            if revision.has(Feature::Bases) { MANY_CREATED } else { MANY_CREATED_WITHOUT_BASES };
        let maybe_moved = !self.removed.is_empty() && created().count() >= many;
        let has_new_folder =
            || self.pairs().any(|(entry, before)| before.is_none() && entry.is_folder());
        let maybe_copied =
            revision.has(Feature::Bases) && created().count() >= many && has_new_folder();
        // Only a scan shows how a receiver that folds case spells a name.
        let folded = |path: &RelPath| String::from_utf8_lossy(path.bytes()).to_lowercase();
        let removed: HashSet<String> = self.removed.iter().map(folded).collect();
        !(mostly_touched
            || maybe_moved
            || maybe_copied
            || created().any(|path| removed.contains(&folded(path))))
    }

    /// Removes and returns the changed files whose size and time are the same as before.
    /// Reconciliation would not notice them.
    pub fn take_hidden(&mut self) -> Self {
        let all =
            std::mem::take(&mut self.entries).into_iter().zip(std::mem::take(&mut self.before));
        let (hidden, rest): (Vec<_>, Vec<_>) = all.partition(|(entry, before)| {
            before.as_ref().is_some_and(|old| {
                entry.is_file()
                    && (old.size(), old.attrs.mtime) == (entry.size(), entry.attrs.mtime)
            })
        });
        (self.entries, self.before) = rest.into_iter().unzip();
        let (entries, before) = hidden.into_iter().unzip();
        Self { entries, before, removed: Vec::new(), remembered: true }
    }

    pub(super) fn pairs(&self) -> impl Iterator<Item = (&Entry, Option<&Entry>)> {
        self.entries.iter().zip(self.before.iter().map(Option::as_deref))
    }

    pub fn push(&mut self, entry: Entry, before: Option<Entry>) {
        self.entries.push(entry);
        self.before.push(before.map(Box::new));
    }

    /// Adds a path if it has changed. Paths must come in order.
    pub fn note(&mut self, path: &RelPath, now: Option<&Entry>, before: Option<Entry>) {
        match (now, before) {
            (Some(now), Some(before))
                if now.unchanged_since(&before)
                    && now.kind.hash().is_none_or(|_| now.kind == before.kind) => {}
            (Some(now), before) => self.push(now.clone(), before),
            (None, Some(_)) => self.removed.push(path.clone()),
            (None, None) => {}
        }
    }
}
