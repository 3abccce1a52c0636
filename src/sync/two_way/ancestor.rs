//! What one participant remembers of its last agreement with the other, and the claims that follow
//! from it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::folder::View;
use crate::protocol::Result;
use crate::store::{Index, MirrorId, Table};
use crate::sync::send::unwritable;
use crate::sync::{Context, Memory};
use crate::tree::two_way::{Change, Claim, Lineage, Record, Version, fingerprint};
use crate::tree::{self, Entry, PathSet, RelPath};

/// Which version of the folder's history an ancestor is.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    lineage: Lineage,
    /// `None` for an ancestor that 0.1.0 stored.
    contents_version: Option<Version>,
    /// The rules of a later pass have hidden the path, so nobody saw what became of it.
    pub unseen: bool,
}

impl Mark {
    pub fn of(record: &Record) -> Self {
        let (lineage, contents_version) = (record.lineage.clone(), Some(record.contents_version));
        Self { lineage, contents_version, unseen: false }
    }

    pub fn version(&self) -> Option<Version> {
        self.lineage.current()
    }

    pub fn unseen(self) -> Self {
        Self { unseen: true, ..self }
    }
}

/// The ancestors of one pair of folders.
pub struct Ancestors {
    /// The entries, with this side's stamps.
    pub memory: Memory,
    index: Index,
    marks: Table<Mark>,
}

impl Ancestors {
    pub fn open(context: &Context, pair: MirrorId) -> Self {
        Self {
            memory: Memory::of_agreement(context, pair),
            index: context.index.clone(),
            marks: Table::named(&("marks", pair)),
        }
    }

    pub fn load_all(&self) -> Agreement {
        let entries = self.memory.listing();
        Agreement { entries, marks: self.index.values_beneath(&self.marks, &RelPath::default()) }
    }

    /// Loads the ancestors at these paths, above them and beneath them.
    pub fn load_around(&self, paths: &BTreeSet<RelPath>) -> Agreement {
        let tops = PathSet::from_iter(paths.iter().filter(|path| !path.is_root()).cloned());
        let above = BTreeSet::from_iter(tops.tops().flat_map(RelPath::ancestors));
        let at = above.iter().chain(tops.tops()).filter_map(|path| self.memory.entry(path));
        let mut entries =
            Vec::from_iter(at.chain(tops.tops().flat_map(|top| self.memory.beneath(top))));
        entries.sort_by(|a, b| a.path.cmp(&b.path));
        let marks = self.index.values_at(&self.marks, entries.iter().map(|entry| &entry.path));
        Agreement { entries, marks }
    }

    /// `None` removes a mark. A mark that does not fit its entry only makes the path count as
    /// changed, so the two need not be written together.
    pub fn set_marks(&self, marks: &[(RelPath, Option<Mark>)]) -> Result<()> {
        let is_stored = marks.is_empty()
            || self.index.transact(|index| {
                marks
                    .iter()
                    .try_for_each(|(path, mark)| index.set(&self.marks, path, mark.as_ref()))
            });
        if is_stored { Ok(()) } else { Err(unwritable(&self.index)) }
    }
}

/// Ancestors as they were stored at one time.
///
/// They must be loaded before the folder is looked at. Another link of the same pair may agree on
/// a new file meanwhile, which would seem to have been deleted from the earlier view.
#[derive(Default)]
pub struct Agreement {
    /// Sorted by path.
    pub entries: Vec<Entry>,
    pub marks: BTreeMap<RelPath, Mark>,
}

/// What one participant knows about some paths.
#[derive(Default)]
pub struct LocalState {
    pub agreement: Agreement,
    pub view: View,
    /// Paths that went while the rules hid them. They count as never having been here.
    pub forgotten: Vec<RelPath>,
}

impl LocalState {
    pub fn claim(&self, path: &RelPath) -> OwnClaim<'_> {
        let Self { agreement, view, .. } = self;
        let ancestor = tree::find(&agreement.entries, path);
        let mark = ancestor.and(agreement.marks.get(path)).cloned().unwrap_or_default();
        let now = tree::find(&view.scan.entries, path);
        let claim = Claim {
            lineage: view.lineage(path).keeping(&mark.lineage),
            change: change(ancestor, &mark, now, view.records.get(path)),
            ancestor: ancestor.map(fingerprint),
        };
        OwnClaim { claim, ancestor, known: mark.lineage }
    }
}

pub struct OwnClaim<'a> {
    pub claim: Claim,
    pub ancestor: Option<&'a Entry>,
    /// The ancestor's lineage.
    known: Lineage,
}

impl OwnClaim<'_> {
    /// The claim without the versions that the other side already knows.
    pub fn shortened(&self) -> Claim {
        Claim { lineage: self.claim.lineage.beyond(&self.known), ..self.claim.clone() }
    }
}

fn change(
    ancestor: Option<&Entry>,
    mark: &Mark,
    now: Option<&Entry>,
    record: Option<&Record>,
) -> Change {
    let Some((ancestor, now)) = ancestor.zip(now) else { return Change::between(ancestor, now) };
    let Some(agreed) = mark.contents_version else {
        let has_come_back = now.stamp.has_come_back(&ancestor.stamp);
        return if has_come_back {
            Change::Contents
        } else {
            Change::between(Some(ancestor), Some(now))
        };
    };
    if record.is_none_or(|record| record.contents_version != agreed) {
        return Change::Contents;
    }
    // A run with other options lists the same file with another hash or other attributes.
    let is_untouched = now.is_file()
        && now.stamp.unchanged_since(&ancestor.stamp)
        && (now.size(), now.attrs.mtime) == (ancestor.size(), ancestor.attrs.mtime);
    if is_untouched { Change::None } else { Change::between(Some(ancestor), Some(now)) }
}
