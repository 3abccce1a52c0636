//! What each mirror was last confirmed to hold, and sketches of those files by their hashes.

use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, Row, ToSql, params};

use super::{Durability, Index, encode};
use crate::delta::Remembered;
use crate::edit::truncate_hash;
use crate::tree::{Attrs, Entry, Kind, RelPath, Stamp};

/// The longest name that Linux takes.
const NAME_MAX: usize = 255;
/// The tables whose rows belong to the versions that entries have.
const VERSION_TABLES: [&str; 2] = ["sketch", "kept"];

/// Identifies a source, a destination and the options that shape their listing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct MirrorId(pub(super) i64);

impl MirrorId {
    pub fn of(description: &impl serde::Serialize) -> Self {
        Self(sketch_key(blake3::hash(&encode(description)).as_bytes()))
    }
}

pub(super) fn sketch_key(hash: &[u8; 32]) -> i64 {
    i64::from_le_bytes(truncate_hash(hash))
}

/// Encodes a row and appends a checksum. SQLite has none, and two-way mirrors base their decisions
/// on these rows.
fn encode_entry(entry: &Entry) -> Vec<u8> {
    // A racy ctime is stored negated. It then matches no later stamp, but still records when the
    // file last changed.
    let ctime_nanos = entry.stamp.ctime_nanos.saturating_mul(if entry.stamp.racy { -1 } else { 1 });
    let mut bytes = encode(&(&entry.kind, &entry.attrs, Stamp { ctime_nanos, ..entry.stamp }));
    bytes.extend(checksum(entry.path.bytes(), &bytes));
    bytes
}

pub(super) fn checksum(path: &[u8], bytes: &[u8]) -> [u8; 4] {
    use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};
    (xxh3_64_with_seed(bytes, xxh3_64(path)) as u32).to_le_bytes()
}

/// The path and the value of a row, if its checksum is right.
pub(super) fn checked<'a>(row: &'a Row) -> Option<(RelPath, &'a [u8])> {
    let (path, bytes) =
        (row.get_ref(0).ok()?.as_blob().ok()?, row.get_ref(1).ok()?.as_blob().ok()?);
    let (bytes, _) =
        bytes.split_last_chunk().filter(|(bytes, sum)| **sum == checksum(path, bytes))?;
    Some((RelPath::new(path).ok()?, bytes))
}

/// Every path beneath `folder`, and no other, sorts between these two.
pub(super) fn range_beneath(folder: &RelPath) -> [Vec<u8>; 2] {
    match folder.is_root() {
        true => [Vec::new(), vec![0xff; NAME_MAX + 1]],
        false => [b'/', b'/' + 1].map(|end| [folder.bytes(), &[end]].concat()),
    }
}

fn decode_entry(row: &Row) -> Option<Entry> {
    let (path, bytes) = checked(row)?;
    let ((kind, attrs, mut stamp), rest): ((Kind, Attrs, Stamp), _) =
        postcard::take_from_bytes(bytes).ok()?;
    stamp.doubt = postcard::from_bytes(rest).unwrap_or_default();
    Some(Entry { path, kind, attrs, stamp })
}

impl Index {
    /// The root id stored at the mirror's last run. `None` if the mirror has never run.
    pub fn root_id(&self, mirror: MirrorId) -> Option<Vec<u8>> {
        let query = "SELECT origin FROM mirror WHERE id = ?";
        self.read(|index| index.query_row(query, [mirror.0], |row| row.get(0)).optional())?
    }

    pub fn set_root_id(&self, mirror: MirrorId, root_id: &[u8]) {
        self.write(|index| set_root_id(index, mirror, root_id));
    }

    pub fn has_entries(&self, mirror: MirrorId) -> bool {
        let query = "SELECT 1 FROM entry WHERE mirror = ?";
        self.read(|index| index.prepare_cached(query)?.exists([mirror.0])) == Some(true)
    }

    /// The remembered listing.
    pub fn entries(&self, mirror: MirrorId) -> Vec<Entry> {
        self.select("SELECT path, entry FROM entry WHERE mirror = ?", &[&mirror.0])
    }

    /// The part of the remembered listing beneath `folder`, which must not be the root.
    pub fn entries_beneath(&self, mirror: MirrorId, folder: &RelPath) -> Vec<Entry> {
        let [first, after] = range_beneath(folder);
        let query = "SELECT path, entry FROM entry WHERE mirror = ? AND path > ? AND path < ?";
        self.select(query, params![mirror.0, first, after])
    }

    /// The remembered listing, if it has fewer than `limit` entries.
    pub fn few_entries(&self, mirror: MirrorId, limit: u32) -> Option<Vec<Entry>> {
        let query = "SELECT 1 FROM entry WHERE mirror = ? LIMIT 1 OFFSET ?";
        let is_long =
            self.read(|index| index.prepare_cached(query)?.exists(params![mirror.0, limit]))?;
        (!is_long).then(|| self.entries(mirror))
    }

    /// Up to `count` entries on each side of `path`, in the order of bytes.
    pub fn entries_around(&self, mirror: MirrorId, path: &RelPath, count: u32) -> Vec<Entry> {
        let side = |side: &str| {
            let query =
                format!("SELECT path, entry FROM entry WHERE mirror = ? AND {side} LIMIT ?");
            self.select(&query, params![mirror.0, path.bytes(), count])
        };
        [side("path < ? ORDER BY path DESC"), side("path > ? ORDER BY path")].concat()
    }

    /// Some of the files that have this hash.
    pub fn entries_with_hash(&self, mirror: MirrorId, hash: &[u8; 32], count: u32) -> Vec<Entry> {
        let query = "SELECT path, entry FROM entry INDEXED BY entry_sketch
            WHERE sketch = ? AND mirror = ? LIMIT ?";
        let mut found = self.select(query, params![sketch_key(hash), mirror.0, count]);
        found.retain(|entry| entry.kind.hash() == Some(hash));
        found
    }

    fn select(&self, query: &str, values: &[&dyn ToSql]) -> Vec<Entry> {
        let entries = self.read(|index| {
            let mut query = index.prepare_cached(query)?;
            let (mut rows, mut entries) = (query.query(values)?, Vec::<Entry>::new());
            while let Some(row) = rows.next()? {
                let Some(mut entry) = decode_entry(row) else { continue };
                if let Some(last) =
                    entries.last().filter(|last| last.attrs.extra == entry.attrs.extra)
                {
                    entry.attrs.extra = last.attrs.extra.as_ref().map(Arc::clone);
                }
                entries.push(entry);
            }
            Ok(entries)
        });
        let mut entries = entries.unwrap_or_default();
        entries.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        entries
    }

    pub fn entry(&self, mirror: MirrorId, path: &RelPath) -> Option<Entry> {
        self.read(|index| entry(index, mirror, path))?
    }

    /// Stores `entries` and drops `removed`, with any sketch that no mirror needs after that.
    /// Returns whether it could.
    pub fn remember(
        &self,
        mirror: MirrorId,
        entries: &[Entry],
        removed: &[RelPath],
        durability: Durability,
    ) -> bool {
        if entries.is_empty() && removed.is_empty() {
            return true;
        }
        self.write_with(durability, |index| {
            let mut released = Vec::new();
            let mut delete = index.prepare_cached(
                "DELETE FROM entry WHERE mirror = ? AND path = ? RETURNING sketch",
            )?;
            let mut insert = index.prepare_cached("INSERT INTO entry VALUES (?, ?, ?, ?)")?;
            for path in removed.iter().chain(entries.iter().map(|entry| &entry.path)) {
                let key = delete
                    .query_row(params![mirror.0, path.bytes()], |row| row.get::<_, Option<i64>>(0));
                released.extend(key.optional()?.flatten());
            }
            for entry in entries {
                let key = entry.kind.hash().map(sketch_key);
                insert.execute(params![mirror.0, entry.path.bytes(), encode_entry(entry), key])?;
            }
            released.into_iter().try_for_each(|key| release(index, key))
        })
    }

    pub fn forget(&self, mirror: MirrorId) {
        self.write(|index| forget(index, mirror));
    }

    pub fn has_sketch(&self, hash: &[u8; 32]) -> bool {
        let query = "SELECT 1 FROM sketch WHERE key = ?";
        self.read(|index| index.prepare_cached(query)?.exists([sketch_key(hash)])) == Some(true)
    }

    pub fn sketch(&self, hash: &[u8; 32]) -> Option<Remembered> {
        let bytes: Vec<u8> = self.read(|index| {
            let mut query = index.prepare_cached("SELECT bytes FROM sketch WHERE key = ?")?;
            query.query_row([sketch_key(hash)], |row| row.get(0)).optional()
        })??;
        Remembered::from_bytes(&bytes).filter(|sketch| sketch.file_hash() == hash)
    }

    pub fn save_sketches(&self, sketches: &[Remembered]) {
        if sketches.is_empty() {
            return;
        }
        self.write(|index| {
            let mut insert = index.prepare_cached("INSERT OR REPLACE INTO sketch VALUES (?, ?)")?;
            for sketch in sketches {
                insert.execute(params![sketch_key(sketch.file_hash()), sketch.to_bytes()])?;
            }
            Ok(())
        });
    }
}

fn entry(index: &Connection, mirror: MirrorId, path: &RelPath) -> rusqlite::Result<Option<Entry>> {
    let mut query =
        index.prepare_cached("SELECT path, entry FROM entry WHERE mirror = ? AND path = ?")?;
    let found = query.query_row(params![mirror.0, path.bytes()], |row| Ok(decode_entry(row)));
    Ok(found.optional()?.flatten())
}

pub(super) fn set_root_id(
    index: &Connection,
    mirror: MirrorId,
    root_id: &[u8],
) -> rusqlite::Result<()> {
    index
        .execute("INSERT OR REPLACE INTO mirror VALUES (?, ?)", params![mirror.0, root_id])
        .map(drop)
}

pub(super) fn forget(index: &Connection, mirror: MirrorId) -> rusqlite::Result<()> {
    index.execute("DELETE FROM entry WHERE mirror = ?", [mirror.0])?;
    for table in VERSION_TABLES {
        let unused = "WHERE NOT EXISTS (SELECT 1 FROM entry WHERE sketch = key)";
        index.execute(&format!("DELETE FROM {table} {unused}"), [])?;
    }
    Ok(())
}

fn release(index: &Connection, key: i64) -> rusqlite::Result<()> {
    for table in VERSION_TABLES {
        let unused = "WHERE key = ?1 AND NOT EXISTS (SELECT 1 FROM entry WHERE sketch = ?1)";
        index.prepare_cached(&format!("DELETE FROM {table} {unused}"))?.execute([key])?;
    }
    Ok(())
}
