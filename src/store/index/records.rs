//! Tables of values by path, in which two-way mirrors keep their histories.

use std::collections::BTreeMap;
use std::marker::PhantomData;

use rusqlite::{Connection, OptionalExtension, Row, params};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::mirrors::{checked, checksum, range_beneath};
use super::{Durability, Index, MirrorId, encode};
use crate::tree::RelPath;

/// Names one table, and the type of its values.
pub struct Table<T>(i64, PhantomData<fn() -> T>);

impl<T> Table<T> {
    pub fn named(name: &impl Serialize) -> Self {
        Self(MirrorId::of(name).0, PhantomData)
    }
}

/// Reads and writes that take effect together, with no other writer in between.
pub struct Transaction<'a>(&'a Connection);

impl Transaction<'_> {
    pub fn get<T: DeserializeOwned>(
        &self,
        table: &Table<T>,
        path: &RelPath,
    ) -> rusqlite::Result<Option<T>> {
        let query = "SELECT path, value FROM record WHERE scope = ? AND path = ?";
        let mut query = self.0.prepare_cached(query)?;
        let found = query.query_row(params![table.0, path.bytes()], |row| Ok(decode(row)));
        Ok(found.optional()?.flatten().map(|(_, value)| value))
    }

    /// `None` removes the value.
    pub fn set<T: Serialize>(
        &self,
        table: &Table<T>,
        path: &RelPath,
        value: Option<&T>,
    ) -> rusqlite::Result<()> {
        let Some(value) = value else {
            let delete = "DELETE FROM record WHERE scope = ? AND path = ?";
            return self
                .0
                .prepare_cached(delete)?
                .execute(params![table.0, path.bytes()])
                .map(drop);
        };
        let mut bytes = encode(value);
        bytes.extend(checksum(path.bytes(), &bytes));
        let mut insert = self.0.prepare_cached("INSERT OR REPLACE INTO record VALUES (?, ?, ?)")?;
        insert.execute(params![table.0, path.bytes(), bytes]).map(drop)
    }
}

fn decode<T: DeserializeOwned>(row: &Row) -> Option<(RelPath, T)> {
    let (path, bytes) = checked(row)?;
    Some((path, postcard::from_bytes(bytes).ok()?))
}

impl Index {
    /// The values at those of `paths` that have one.
    pub fn values_at<'p, T: DeserializeOwned>(
        &self,
        table: &Table<T>,
        paths: impl IntoIterator<Item = &'p RelPath> + Clone,
    ) -> BTreeMap<RelPath, T> {
        let values = self.read(|index| {
            let (index, mut values) = (index.transaction()?, BTreeMap::new());
            for path in paths.clone() {
                let value = Transaction(&index).get(table, path)?;
                values.extend(value.map(|value| (path.clone(), value)));
            }
            Ok(values)
        });
        values.unwrap_or_default()
    }

    /// The values of all paths beneath `folder`.
    pub fn values_beneath<T: DeserializeOwned>(
        &self,
        table: &Table<T>,
        folder: &RelPath,
    ) -> BTreeMap<RelPath, T> {
        let [first, after] = range_beneath(folder);
        let query = "SELECT path, value FROM record WHERE scope = ? AND path > ? AND path < ?";
        let values = self.read(|index| {
            let mut query = index.prepare_cached(query)?;
            let rows = query.query_map(params![table.0, first, after], |row| Ok(decode(row)))?;
            rows.filter_map(Result::transpose).collect()
        });
        values.unwrap_or_default()
    }

    /// Returns whether the change was stored. It may be run twice, if the index was damaged.
    pub fn transact(&self, mut change: impl FnMut(&Transaction) -> rusqlite::Result<()>) -> bool {
        let is_stored = self.write_with(Durability::Eventual, |index| change(&Transaction(index)));
        if is_stored && !self.discards_writes {
            super::reserve::keep(self.folder());
        }
        is_stored
    }
}
