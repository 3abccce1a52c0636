//! Keeping the index under the user's cap.

use rusqlite::{Connection, OptionalExtension};

use super::mirrors::forget;
use super::{FILE_NAME, Index, MirrorId};

/// Lists the mirrors, least recently used first, with mirror ?1 last.
const MIRRORS: &str = "
    SELECT DISTINCT entry.mirror FROM entry LEFT JOIN recent USING (mirror)
    ORDER BY entry.mirror = ?1, recent.rowid";

impl Index {
    /// Marks the entries of `pair` as two-way ancestors, which no cap may drop.
    pub fn protect(&self, pair: MirrorId) {
        if self.root_id(pair).is_none() {
            self.set_root_id(pair, &[]);
        }
    }

    /// Notes that a mirror has just been used.
    pub fn mark_used(&self, mirror: MirrorId) {
        let newest = "SELECT mirror FROM recent ORDER BY rowid DESC LIMIT 1";
        let newest = self
            .read(|index| index.prepare_cached(newest)?.query_row([], |row| row.get(0)).optional());
        if newest.flatten() != Some(mirror.0) {
            self.write(|index| {
                index.execute("INSERT OR REPLACE INTO recent VALUES (?)", [mirror.0]).map(drop)
            });
        }
    }

    /// Shrinks the index to `cap` bytes. Kept versions go first, then the oldest sketches, the hashes, and
    /// what is remembered of one-way mirrors, `current` last. Two-way histories always stay.
    pub fn shrink_to(&self, cap: u64, current: MirrorId) {
        if self.read(|index| used_bytes(index)).is_some_and(|used| used > cap) {
            self.write(|index| shrink(index, cap, current));
        }
        // SQLite checkpoints by itself only once the log has 1,000 pages, about 4 MB.
        let size = |ending| self.folder().join(format!("{FILE_NAME}{ending}")).metadata();
        if ["", "-wal"].into_iter().flat_map(size).map(|file| file.len()).sum::<u64>() > cap {
            self.read(|index| index.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(())));
        }
    }
}

fn shrink(index: &Connection, cap: u64, current: MirrorId) -> rusqlite::Result<()> {
    let oldest = "DELETE FROM sketch WHERE rowid = (SELECT min(rowid) FROM sketch)";
    let weakest = "DELETE FROM kept WHERE rowid = (SELECT rowid FROM kept ORDER BY credit, rowid)";
    for query in [weakest, oldest] {
        while used_bytes(index)? > cap && index.execute(query, [])? > 0 {}
    }
    if used_bytes(index)? > cap {
        index.execute("DELETE FROM hash", [])?;
        // No sketch is left, and the links to them take nearly as much room as the entries.
        index.execute("UPDATE entry SET sketch = NULL WHERE sketch IS NOT NULL", [])?;
    }
    if used_bytes(index)? <= cap {
        return Ok(());
    }
    let mirrors = index
        .prepare(MIRRORS)?
        .query_map([current.0], |row| row.get(0))?
        .collect::<Result<Vec<i64>, _>>()?;
    for mirror in mirrors.into_iter().map(MirrorId) {
        if used_bytes(index)? > cap && !is_two_way(index, mirror)? {
            forget(index, mirror)?;
            index.execute("DELETE FROM recent WHERE mirror = ?", [mirror.0])?;
        }
    }
    Ok(())
}

/// A two-way pair has a row with an empty root id (the `origin` column). 0.1.0 instead listed the
/// pair's id in the `origin` of another row.
fn is_two_way(index: &Connection, mirror: MirrorId) -> rusqlite::Result<bool> {
    let query = "SELECT 1 FROM mirror WHERE (id = ?1 AND length(origin) = 0) OR instr(origin, ?2)";
    index.prepare_cached(query)?.exists((mirror.0, mirror.0.to_le_bytes()))
}

fn used_bytes(index: &Connection) -> rusqlite::Result<u64> {
    let query = "SELECT (page_count - freelist_count) * page_size
        FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
    index.query_row(query, [], |row| row.get::<_, i64>(0)).map(|bytes| bytes as u64)
}
