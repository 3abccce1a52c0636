//! Attributes that a receiver could not keep: a time that was rounded, an owner it may not set.
//!
//! An alias pairs the attributes that the file system kept with those that the sender gave. While a
//! path still has the kept ones, it is listed with the given ones. Otherwise every run would find
//! the same difference again.

use std::os::unix::ffi::OsStringExt;

use rusqlite::params;

use super::{Index, encode};
use crate::store::{Rights, Root};
use crate::tree::{Attrs, Entry, RelPath};

pub struct Alias {
    pub path: RelPath,
    pub kept: Attrs,
    pub given: Attrs,
}

/// With other rights the receiver may be able to keep more, so they are part of the key.
fn key(root: &Root, path: &RelPath, rights: Rights) -> Vec<u8> {
    [vec![u8::from(rights.privileged)], root.path_of(path).into_os_string().into_vec()].concat()
}

impl Index {
    /// Stores `aliases`, and drops the old aliases of `exact`: paths whose attributes were all
    /// kept.
    pub fn save_aliases(&self, root: &Root, rights: Rights, exact: &[&RelPath], aliases: &[Alias]) {
        if aliases.is_empty() && (exact.is_empty() || !self.has_aliases(root, rights)) {
            return;
        }
        self.write(|index| {
            for path in exact {
                index
                    .prepare_cached("DELETE FROM alias WHERE path = ?")?
                    .execute([key(root, path, rights)])?;
            }
            let mut insert = index.prepare_cached("INSERT OR REPLACE INTO alias VALUES (?, ?)")?;
            for Alias { path, kept, given } in aliases {
                insert.execute(params![key(root, path, rights), encode(&(kept, given))])?;
            }
            Ok(())
        });
    }

    fn has_aliases(&self, root: &Root, rights: Rights) -> bool {
        let start = key(root, &RelPath::default(), rights);
        let range = [start.clone(), [start, vec![0xff]].concat()];
        let query = "SELECT 1 FROM alias WHERE path BETWEEN ? AND ?";
        self.read(|index| index.prepare_cached(query)?.exists([&range[0], &range[1]])) == Some(true)
    }

    pub fn apply_aliases(&self, root: &Root, rights: Rights, entries: &mut [Entry]) {
        if !self.has_aliases(root, rights) {
            return;
        }
        self.read(|index| {
            let index = index.transaction()?;
            let mut query = index.prepare_cached("SELECT attrs FROM alias WHERE path = ?")?;
            for entry in entries.iter_mut() {
                let found = query
                    .query_row([key(root, &entry.path, rights)], |row| row.get::<_, Vec<u8>>(0));
                let alias = found
                    .ok()
                    .and_then(|bytes| postcard::from_bytes::<(Attrs, Attrs)>(&bytes).ok());
                if let Some((_, given)) = alias.filter(|(kept, _)| *kept == entry.attrs) {
                    entry.attrs = given;
                }
            }
            Ok(())
        });
    }
}
