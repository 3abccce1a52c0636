//! A cache of file hashes. An entry is valid while the inode, size, mtime and ctime are unchanged.

use std::io;

use rusqlite::{OptionalExtension, params};

use super::{Index, encode};
use crate::store::LiveFile;
use crate::tree::Stamp;

/// The oldest rows beyond this are dropped. Chosen: trades index size against hashing again.
const MAX_ROWS: i64 = 2_000_000;
/// Hashes saved in one transaction. Chosen: trades commits against work lost in a crash.
const ROWS_AT_ONCE: usize = 4096;
/// Files up to this size are not cached: reading one page is about as fast as a lookup.
const MIN_SIZE: u64 = 4096;

pub struct HashRow {
    key: (u32, i64),
    version: Vec<u8>,
    hash: [u8; 32],
}

impl Index {
    /// The file's hash, without reading it if it is untouched since it was last hashed.
    pub fn hash(&self, file: &LiveFile) -> io::Result<[u8; 32]> {
        if file.file_size <= MIN_SIZE {
            return file.hash();
        }
        let key = (file.stamp.device, file.stamp.inode as i64);
        let version =
            encode(&(file.file_size, file.packed_len(), file.mtime, file.stamp.ctime_nanos));
        let known = self.read(|index| {
            let query = "SELECT hash FROM hash WHERE device = ? AND inode = ? AND version = ?";
            index
                .prepare_cached(query)?
                .query_row(params![key.0, key.1, version], |row| row.get(0))
                .optional()
        });
        if let Some(hash) = known.flatten() {
            return Ok(hash);
        }
        let hash = file.hash()?;
        if file.is_untouched() && !file.stamp.racy {
            let mut unsaved = self.shared.unsaved_hashes.lock();
            unsaved.push(HashRow { key, version, hash });
            if unsaved.len() >= ROWS_AT_ONCE {
                drop(unsaved);
                self.save_hashes();
            }
        }
        Ok(hash)
    }

    /// Drops the cached hash of a file that may have changed without a change to its times.
    pub fn forget_hash(&self, stamp: &Stamp) {
        let key = (stamp.device, stamp.inode as i64);
        self.shared.unsaved_hashes.lock().retain(|row| row.key != key);
        let rows = "FROM hash WHERE device = ? AND inode = ?";
        if self.read(|index| index.prepare_cached(&format!("SELECT 1 {rows}"))?.exists(key))
            == Some(true)
        {
            self.write(|index| index.execute(&format!("DELETE {rows}"), key).map(drop));
        }
    }

    pub fn save_hashes(&self) {
        let rows = std::mem::take(&mut *self.shared.unsaved_hashes.lock());
        if rows.is_empty() {
            return;
        }
        self.write(|index| {
            let mut insert =
                index.prepare_cached("INSERT OR REPLACE INTO hash VALUES (?, ?, ?, ?)")?;
            for HashRow { key, version, hash } in &rows {
                insert.execute(params![key.0, key.1, version, hash])?;
            }
            index.execute(
                "DELETE FROM hash WHERE rowid <= ?",
                [index.last_insert_rowid() - MAX_ROWS],
            )?;
            Ok(())
        });
    }
}
