//! Which two-way mirrors a folder has, and doubts about the entries that they remember.
//!
//! The ids of a folder's mirrors stand in the `mirror` table, under an id made from its origin.

use rusqlite::{Connection, OptionalExtension, params};

use super::mirrors::{encode_entry, entry, set_origin};
use super::{Durability, Index, MirrorId};
use crate::tree::{Doubt, Entry, RelPath};

/// What is to stand at a path, if anything.
pub type Change<'a> = (&'a RelPath, Option<&'a Entry>);

impl Index {
    /// Counts `mirror` among those of the folder with this origin. Returns whether it could.
    pub fn enrol(&self, folder: [u8; 8], mirror: MirrorId) -> bool {
        self.read(|index| mirrors_of(index, folder)).is_some_and(|known| known.contains(&mirror))
            || self.write_with(Durability::Synced, |index| {
                let all = mirrors_of(index, folder)?.into_iter().chain([mirror]);
                let ids = Vec::from_iter(all.flat_map(|id| id.0.to_le_bytes()));
                set_origin(index, MirrorId::of(&folder), &ids)
            })
    }

    /// Casts `doubt` on what each mirror of the folder remembers of the contents that `changes`
    /// do away with. Returns whether it could.
    pub fn cast_doubt(&self, folder: [u8; 8], changes: &[Change], doubt: Doubt) -> bool {
        let spares = |known: &Entry, new: &Entry| {
            let same_type =
                std::mem::discriminant(&known.kind) == std::mem::discriminant(&new.kind);
            same_type && (known.size(), known.attrs.mtime) == (new.size(), new.attrs.mtime)
        };
        changes.is_empty()
            || self.write_with(Durability::Synced, |index| {
                for mirror in mirrors_of(index, folder)? {
                    for &(path, new) in changes {
                        let Some(known) = entry(index, mirror, path)? else { continue };
                        let is_spared =
                            known.is_folder() || new.is_some_and(|new| spares(&known, new));
                        if !is_spared && known.stamp.doubt < doubt {
                            set_doubt(index, mirror, known, doubt)?;
                        }
                    }
                }
                Ok(())
            })
    }

    /// A pass of this mirror has ended, and left these paths as they were.
    pub fn lift_doubt(&self, mirror: MirrorId, paths: &[RelPath]) {
        self.write(|index| {
            for path in paths {
                if let Some(known) = entry(index, mirror, path)?
                    && known.stamp.doubt == Doubt::IfTouched
                {
                    set_doubt(index, mirror, known, Doubt::None)?;
                }
            }
            Ok(())
        });
    }
}

fn mirrors_of(index: &Connection, folder: [u8; 8]) -> rusqlite::Result<Vec<MirrorId>> {
    let mut query = index.prepare_cached("SELECT origin FROM mirror WHERE id = ?")?;
    let ids: Option<Vec<u8>> =
        query.query_row([MirrorId::of(&folder).0], |row| row.get(0)).optional()?;
    let ids = ids.unwrap_or_default();
    Ok(ids.as_chunks().0.iter().map(|&id| MirrorId(i64::from_le_bytes(id))).collect())
}

fn set_doubt(
    index: &Connection,
    mirror: MirrorId,
    mut known: Entry,
    doubt: Doubt,
) -> rusqlite::Result<()> {
    known.stamp.doubt = doubt;
    let mut update =
        index.prepare_cached("UPDATE entry SET entry = ? WHERE mirror = ? AND path = ?")?;
    update.execute(params![encode_entry(&known), mirror.0, known.path.bytes()]).map(drop)
}
