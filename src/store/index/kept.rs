//! Kept versions, by their hashes. Each goes when no mirror holds that version any more.

use rusqlite::{Connection, OptionalExtension, params};

use super::mirrors::sketch_key;
use super::{Index, MirrorId};
use crate::delta::kept;
use crate::store::Space;

/// The kept versions of mirror ?1.
const OF_MIRROR: &str = "FROM kept WHERE EXISTS (SELECT 1 FROM entry INDEXED BY entry_sketch WHERE sketch = key AND mirror = ?1)";

pub struct KeptCopy {
    pub hash: [u8; 32],
    /// The higher, the likelier the copy is to pay. It can take the room of one with less.
    pub credit: u8,
    pub stored: Vec<u8>,
}

impl Index {
    /// The contents of a version.
    pub fn kept(&self, hash: &[u8; 32]) -> Option<Vec<u8>> {
        let stored: Vec<u8> = self.read(|index| {
            let mut query = index.prepare_cached("SELECT bytes FROM kept WHERE key = ?")?;
            query.query_row([sketch_key(hash)], |row| row.get(0)).optional()
        })??;
        kept::unpack(&stored, hash)
    }

    /// `None` if the version is not kept.
    pub fn kept_credit(&self, hash: &[u8; 32]) -> Option<u8> {
        self.read(|index| {
            let mut query = index.prepare_cached("SELECT credit FROM kept WHERE key = ?")?;
            query.query_row([sketch_key(hash)], |row| row.get(0)).optional()
        })?
    }

    /// The bytes that a mirror's kept versions take.
    pub fn kept_bytes(&self, mirror: MirrorId) -> u64 {
        self.read(|index| kept_bytes(index, mirror, u8::MAX)).unwrap_or(0)
    }

    /// Stores those of `copies` that fit, if the mirror's may take `room` bytes in all.
    pub fn keep(&self, mirror: MirrorId, copies: &[KeptCopy], room: u64) {
        if copies.is_empty() {
            return;
        }
        self.write(|index| {
            let mut used = kept_bytes(index, mirror, u8::MAX)?;
            for KeptCopy { hash, credit, stored } in copies {
                let len = stored.len() as u64;
                if used + len > room
                    && used.saturating_sub(kept_bytes(index, mirror, *credit)?) + len > room
                {
                    continue;
                }
                while used + len > room {
                    let weakest =
                        format!("SELECT rowid {OF_MIRROR} ORDER BY credit, rowid LIMIT 1");
                    let delete = format!(
                        "DELETE FROM kept WHERE rowid = ({weakest}) RETURNING length(bytes)"
                    );
                    let freed = index.query_row(&delete, [mirror.0], |row| row.get::<_, u32>(0))?;
                    used = used.saturating_sub(freed.into());
                }
                let mut insert =
                    index.prepare_cached("INSERT OR IGNORE INTO kept VALUES (?, ?, ?)")?;
                used += len * insert.execute(params![sketch_key(hash), credit, stored])? as u64;
            }
            Ok(())
        });
    }

    /// The free bytes on the index's disk, if it says.
    pub fn free_space(&self) -> Option<u64> {
        let folder =
            self.folder().ancestors().find_map(|folder| std::fs::File::open(folder).ok())?;
        Space::of(folder).map(|space| space.free)
    }
}

/// The bytes of a mirror's kept versions that have less than this credit.
fn kept_bytes(index: &Connection, mirror: MirrorId, credit: u8) -> rusqlite::Result<u64> {
    let query = format!("SELECT total(length(bytes)) {OF_MIRROR} AND credit < ?2");
    let sum = index
        .prepare_cached(&query)?
        .query_row(params![mirror.0, credit], |row| row.get::<_, f64>(0));
    sum.map(|bytes| bytes as u64)
}
