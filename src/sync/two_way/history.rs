//! A folder's history: the version of each path, which all mirrors of the folder share.
//!
//! A change that a user made gets a new version when a pass first sees it. A change that came from
//! a peer keeps the peer's version. To tell the two apart even after a kill, a receiver stores its
//! *intent* before it changes a path.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStringExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::edit::truncate_hash;
use crate::protocol::{Options, Result};
use crate::store::{Index, MirrorId, Root, Table, Transaction};
use crate::sync::send::unwritable;
use crate::tree::two_way::{Author, Lineage, Record, Summary, Version};
use crate::tree::{self, Entry, RelPath};

/// The record of a deleted path is dropped after this many days. A peer that returns later still
/// learns of the deletion, through the ancestor. Chosen to bound the size of the history.
const DELETIONS_KEPT_DAYS: u64 = 30;
/// With more such records, the oldest days go sooner, but never today or yesterday. Chosen: a full
/// pass holds them all in memory, in about 40 MB.
const MAX_DELETIONS_KEPT: usize = 100_000;

pub type Records = BTreeMap<RelPath, Record>;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct DatedRecord {
    record: Record,
    /// When it was written, in days since 1970.
    day: u64,
}

/// A change that a receiver is about to make.
#[derive(Clone, Serialize, Deserialize)]
pub struct Intent {
    /// The record once it is made.
    record: Record,
    /// The temporary name that will be renamed to the path, and the root id of its folder.
    staged: Option<(RelPath, [u8; 8])>,
}

impl Intent {
    pub fn new(root: &Root, record: Record, temporary: Option<&RelPath>) -> Self {
        let staged = temporary.and_then(|path| Some((path.clone(), folder_root_id(root, path)?)));
        Self { record, staged }
    }

    /// Whether the rename has happened. Only that removes the temporary name from its folder while
    /// the intent stands.
    fn was_renamed(&self, root: &Root) -> bool {
        self.staged.as_ref().is_some_and(|(temporary, folder)| {
            let handle = root.place(temporary).and_then(|place| place.handle());
            handle.is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound)
                && folder_root_id(root, temporary) == Some(*folder)
        })
    }
}

fn folder_root_id(root: &Root, path: &RelPath) -> Option<[u8; 8]> {
    root.sub(&path.parent()?).and_then(|folder| folder.root_id()).ok()
}

/// What the history held just before some paths were examined. Other mirrors of the folder run
/// meanwhile, and what they store later must not be overwritten by an older observation.
#[derive(Default)]
pub struct Baseline {
    pub records: Records,
    /// Each intent, and whether its rename had happened.
    intents: BTreeMap<RelPath, (Intent, bool)>,
}

impl Baseline {
    pub fn intended_paths(&self) -> impl Iterator<Item = &RelPath> {
        self.intents.keys()
    }
}

pub struct History {
    index: Index,
    /// Identifies the folder in the index.
    pub id: MirrorId,
    rows: Table<DatedRecord>,
    intents: Table<Intent>,
    author: Author,
    sparse: bool,
}

impl History {
    pub fn open(index: &Index, root: &Root, root_id: [u8; 8], options: &Options) -> Self {
        // Folders on file systems without birth times can share a root id, so the path counts too.
        let name = (root_id, root.path_of(&RelPath::default()).into_os_string().into_vec());
        let tag = blake3::Hasher::new().update(&name.0).update(&name.1).finalize();
        Self {
            index: index.clone(),
            id: MirrorId::of(&name),
            rows: Table::named(&("history", &name)),
            intents: Table::named(&("intents", &name)),
            author: Author { folder: truncate_hash(tag.as_bytes()), run: index.run() },
            sparse: options.sparse,
        }
    }

    /// A version that is later than all that this process has made.
    pub fn new_version(&self) -> Version {
        static LAST: AtomicU64 = AtomicU64::new(0);
        Version { author: self.author, number: LAST.fetch_add(2, Ordering::Relaxed) + 2 }
    }

    pub fn is_of_this_run(&self, version: Version) -> bool {
        version.author == self.author
    }

    pub fn summary(&self, entry: Option<&Entry>) -> Option<Summary> {
        entry.map(|entry| Summary::of(entry, self.sparse))
    }

    pub fn records_at<'p>(&self, paths: impl IntoIterator<Item = &'p RelPath> + Clone) -> Records {
        let rows = self.index.values_at(&self.rows, paths);
        rows.into_iter().map(|(path, row)| (path, row.record)).collect()
    }

    pub fn records_beneath(&self, folder: &RelPath) -> Records {
        let rows = self.index.values_beneath(&self.rows, folder);
        rows.into_iter().map(|(path, row)| (path, row.record)).collect()
    }

    /// All records, once those of old deletions are dropped.
    pub fn all_records(&self) -> Result<Records> {
        let mut rows = self.index.values_beneath(&self.rows, &RelPath::default());
        let deletions = rows.values().filter(|row| row.record.summary.is_none());
        let first_kept = first_day_kept(deletions.map(|row| row.day).collect(), today());
        let is_expired = |_: &RelPath, row: &mut DatedRecord| {
            row.record.summary.is_none() && row.day < first_kept
        };
        self.forget(&Vec::from_iter(rows.extract_if(.., is_expired).map(|(path, _)| path)))?;
        Ok(rows.into_iter().map(|(path, row)| (path, row.record)).collect())
    }

    /// `records` must have been read just now.
    pub fn baseline(&self, root: &Root, records: Records) -> Baseline {
        let intents = self.index.values_beneath(&self.intents, &RelPath::default()).into_iter();
        let intents = intents.map(|(path, intent)| {
            let was_renamed = intent.was_renamed(root);
            (path, (intent, was_renamed))
        });
        Baseline { records, intents: intents.collect() }
    }

    /// Records what was `found` at `paths`, which are sorted, and brings `baseline.records` up to
    /// date. Returns the paths that another mirror changed meanwhile, which must be examined again.
    pub fn observe(
        &self,
        root: &Root,
        baseline: &mut Baseline,
        paths: &[RelPath],
        found: &[Entry],
    ) -> Result<Vec<RelPath>> {
        let unknown = Record::default();
        let observations = paths.iter().map(|path| (path, self.summary(tree::find(found, path))));
        let changed = Vec::from_iter(observations.filter(|(path, summary)| {
            baseline.records.get(*path).unwrap_or(&unknown).summary != *summary
                || baseline.intents.contains_key(*path)
        }));
        let (mut updated, mut outdated) = (Records::new(), Vec::new());
        self.write(!changed.is_empty(), |index| {
            (updated, outdated) = Default::default();
            // The version is made inside the transaction, so that versions are stored in the order
            // of their numbers.
            let version = self.new_version();
            for &(path, summary) in &changed {
                match self.advance(index, root, baseline, path, summary, version)? {
                    Some(record) => _ = updated.insert(path.clone(), record),
                    None => outdated.push(path.clone()),
                }
            }
            self.close_removed_folders(index, baseline, &mut updated)
        })?;
        baseline.records.extend(updated);
        Ok(outdated)
    }

    /// Stores the record that follows from `summary`. `None` if that observation may be outdated.
    fn advance(
        &self,
        index: &Transaction,
        root: &Root,
        baseline: &Baseline,
        path: &RelPath,
        summary: Option<Summary>,
        version: Version,
    ) -> rusqlite::Result<Option<Record>> {
        let stored = index.get(&self.rows, path)?.map(|row| row.record).unwrap_or_default();
        if stored != baseline.records.get(path).cloned().unwrap_or_default() {
            return Ok(stored.describes(summary.as_ref()).then_some(stored));
        }
        let intent = index.get(&self.intents, path)?;
        let was_renamed = baseline.intents.get(path).is_some_and(|known| known.1);
        if intent.as_ref().is_some_and(|intent| intent.was_renamed(root) != was_renamed) {
            return Ok(None);
        }
        let (record, is_settled) = successor(
            &stored,
            intent.as_ref().map(|intent| (intent, was_renamed)),
            summary,
            version,
        );
        if is_settled {
            index.set(&self.intents, path, None)?;
        }
        if record != stored {
            self.store(index, path, &record)?;
        }
        Ok(Some(record))
    }

    /// Makes the record of each folder that has gone supersede all that was ever made in it here.
    /// A peer that never got some of those paths can then still tell that they are outdated.
    fn close_removed_folders(
        &self,
        index: &Transaction,
        baseline: &Baseline,
        updated: &mut Records,
    ) -> rusqlite::Result<()> {
        let is_folder = |record: &Record| record.summary.is_some_and(|summary| summary.is_folder);
        for (path, record) in updated.iter_mut().filter(|(_, record)| !is_folder(record)) {
            let beneath = baseline.records.range(path..).skip(1);
            let beneath = beneath.take_while(|(inner, _)| inner.is_within(path));
            let lineage = beneath.fold(record.lineage.clone(), |lineage: Lineage, (_, inner)| {
                lineage.after(&inner.lineage.made_in(self.author.folder))
            });
            if lineage != record.lineage {
                record.lineage = lineage;
                self.store(index, path, record)?;
            }
        }
        Ok(())
    }

    /// Leaves out each path that has moved on from the version that it had `before`. Its intent
    /// would turn the history back if a user then restored the path.
    pub fn intend(&self, intents: &[(RelPath, Intent)], before: &Records) -> Result<()> {
        self.write(!intents.is_empty(), |index| {
            for (path, intent) in intents {
                if self.is_still_at(index, path, before)? {
                    index.set(&self.intents, path, Some(intent))?;
                }
            }
            Ok(())
        })
    }

    fn is_still_at(
        &self,
        index: &Transaction,
        path: &RelPath,
        before: &Records,
    ) -> rusqlite::Result<bool> {
        let current = |record: &Record| record.lineage.current();
        let stored = index.get(&self.rows, path)?;
        Ok(stored.and_then(|row| current(&row.record)) == before.get(path).and_then(current))
    }

    /// Removes the intents at `paths`. Call it before their temporary files are removed.
    pub fn withdraw(&self, paths: &[RelPath]) -> Result<()> {
        self.write(!paths.is_empty(), |index| {
            paths.iter().try_for_each(|path| index.set(&self.intents, path, None))
        })
    }

    /// Stores the records of changes that have `arrived`, where the path still has the version
    /// that it had `before`. Elsewhere another mirror has seen the change already.
    pub fn confirm(&self, arrived: &Records, before: &Records) -> Result<()> {
        self.write(!arrived.is_empty(), |index| {
            for (path, record) in arrived {
                if self.is_still_at(index, path, before)? {
                    self.store(index, path, record)?;
                }
                index.set(&self.intents, path, None)?;
            }
            Ok(())
        })
    }

    pub fn forget(&self, paths: &[RelPath]) -> Result<()> {
        self.write(!paths.is_empty(), |index| {
            paths.iter().try_for_each(|path| index.set(&self.rows, path, None))
        })
    }

    fn store(&self, index: &Transaction, path: &RelPath, record: &Record) -> rusqlite::Result<()> {
        index.set(&self.rows, path, Some(&DatedRecord { record: record.clone(), day: today() }))
    }

    fn write(
        &self,
        is_needed: bool,
        change: impl FnMut(&Transaction) -> rusqlite::Result<()>,
    ) -> Result<()> {
        let is_done = !is_needed || self.index.transact(change);
        if is_done { Ok(()) } else { Err(unwritable(&self.index)) }
    }
}

/// The record that follows `stored` once `found` is seen, and whether that settles the `intent`.
/// An intent comes with whether its rename has happened.
fn successor(
    stored: &Record,
    intent: Option<(&Intent, bool)>,
    found: Option<Summary>,
    version: Version,
) -> (Record, bool) {
    let Some((intent, was_renamed)) = intent else {
        return (stored.observe(found, version), false);
    };
    let both = stored.summary.zip(found);
    let is_old_file = both.is_some_and(|(old, now)| !old.is_folder && now.is_untouched_since(&old));
    if intent.record.describes(found.as_ref()) || (was_renamed && !is_old_file) {
        return (intent.record.observe(found, version), true);
    }
    let is_touched = both.is_some_and(|(old, now)| !now.is_untouched_since(&old));
    if intent.record.summary.is_none() && is_touched {
        // It may have been deleted and put back, so it counts as new.
        let gone = Record { summary: None, ..stored.clone() };
        return (gone.observe(found, version), true);
    }
    (stored.observe(found, version), !stored.describes(found.as_ref()))
}

fn today() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs() / (24 * 3600))
}

/// The day from which on deletions are remembered, when they were made on `days`.
fn first_day_kept(mut days: Vec<u64>, today: u64) -> u64 {
    days.sort_unstable_by(|a, b| b.cmp(a));
    let within_count = days.get(MAX_DELETIONS_KEPT).map_or(0, |too_many| too_many + 1);
    within_count.clamp(today.saturating_sub(DELETIONS_KEPT_DAYS), today.saturating_sub(1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deletions_are_kept_for_a_month_unless_they_are_very_many() {
        let daily = |count| (900..=1000).flat_map(|day| vec![day; count]).collect();
        assert_eq!(first_day_kept(daily(10), 1000), 1000 - DELETIONS_KEPT_DAYS);
        assert_eq!(first_day_kept(daily(MAX_DELETIONS_KEPT / 10), 1000), 991);
        assert_eq!(first_day_kept(vec![999; 2 * MAX_DELETIONS_KEPT], 1000), 999);
    }
}
