//! Migrates the state that 0.1.0 stored.
//!
//! 0.1.0 kept two-way ancestors under the id of the command that made them (a *route*). It listed
//! each folder's routes in the `mirror` table, under an id derived from the folder's root id.

use std::io;

use rusqlite::{Connection, OptionalExtension};

use super::mirrors::set_root_id;
use super::{Durability, Index, MirrorId};
use crate::store::Root;

impl Index {
    /// Moves the ancestors that 0.1.0 kept under `route`, for the root id `folder`, to `pair`. If
    /// `pair` already has ancestors, the old ones are dropped. Returns false if the write failed.
    pub fn adopt_ancestors(&self, folder: [u8; 8], route: MirrorId, pair: MirrorId) -> bool {
        if !self.has_old_ancestors(folder, route) {
            return true;
        }
        self.write_with(Durability::Synced, |index| {
            let adopt = "UPDATE entry SET mirror = ? WHERE mirror = ?";
            if !index.prepare("SELECT 1 FROM entry WHERE mirror = ?")?.exists([pair.0])? {
                index.execute(adopt, [pair.0, route.0])?;
            }
            index.execute("DELETE FROM entry WHERE mirror = ?", [route.0])?;
            let others = routes_of(index, folder)?.into_iter().filter(|&other| other != route);
            let others = Vec::from_iter(others.flat_map(|id| id.0.to_le_bytes()));
            set_root_id(index, MirrorId::of(&folder), &others)
        })
    }

    /// The root id of `folder`, stable even on file systems whose inode numbers are not.
    ///
    /// 0.1.0 always derived the root id from the inode number. A folder keeps that id if a mirror
    /// was stored with it and no other folder has claimed it.
    pub fn root_id_of(&self, folder: &Root) -> io::Result<[u8; 8]> {
        let present = folder.root_id()?;
        let Some(name) = folder.lasting_name() else { return Ok(present) };
        let (own, taken) = (MirrorId::of(&("lasting", name)), MirrorId::of(&("kept", present)));
        if let Some(kept) = self.root_id(own).and_then(|root_id| root_id.try_into().ok()) {
            return Ok(kept);
        }
        let query = "SELECT 1 FROM mirror WHERE id = ?1 OR instr(origin, ?2)";
        let values = (MirrorId::of(&present).0, present);
        let is_stored =
            self.read(|index| index.prepare_cached(query)?.exists(values)) == Some(true);
        let is_kept = is_stored
            && self.root_id(taken).is_none()
            && self.write(|index| {
                set_root_id(index, own, &present).and_then(|()| set_root_id(index, taken, &[]))
            });
        Ok(if is_kept { present } else { own.0.to_le_bytes() })
    }

    pub fn has_old_ancestors(&self, folder: [u8; 8], route: MirrorId) -> bool {
        self.read(|index| routes_of(index, folder)).is_some_and(|routes| routes.contains(&route))
    }
}

fn routes_of(index: &Connection, folder: [u8; 8]) -> rusqlite::Result<Vec<MirrorId>> {
    let mut query = index.prepare_cached("SELECT origin FROM mirror WHERE id = ?")?;
    let ids: Option<Vec<u8>> =
        query.query_row([MirrorId::of(&folder).0], |row| row.get(0)).optional()?;
    let ids = ids.unwrap_or_default();
    Ok(ids.as_chunks().0.iter().map(|&id| MirrorId(i64::from_le_bytes(id))).collect())
}
