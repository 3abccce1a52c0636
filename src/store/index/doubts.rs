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

    /// Casts `doubt` on what each mirror of the folder remembers, where `changes` have other
    /// contents or unknown ones. Returns whether it could.
    pub fn cast_doubt(&self, folder: [u8; 8], changes: &[Change], doubt: Doubt) -> bool {
        self.revise(folder, changes, Durability::Synced, |known, new| {
            let stays = new.is_some_and(|new| new.kind == known.kind);
            if stays { known.stamp.doubt } else { known.stamp.doubt.max(doubt) }
        })
    }

    /// Takes back [`Doubt::IfTouched`] at these paths, once it is known what became of them.
    pub fn lift_doubt(&self, folder: [u8; 8], paths: &[RelPath]) {
        let changes = Vec::from_iter(paths.iter().map(|path| (path, None)));
        self.revise(folder, &changes, Durability::Eventual, |known, _| match known.stamp.doubt {
            Doubt::IfTouched => Doubt::None,
            doubt => doubt,
        });
    }

    fn revise(
        &self,
        folder: [u8; 8],
        changes: &[Change],
        durability: Durability,
        verdict: impl Fn(&Entry, Option<&Entry>) -> Doubt,
    ) -> bool {
        let update = "UPDATE entry SET entry = ? WHERE mirror = ? AND path = ?";
        let revise = |index: &Connection| {
            for mirror in mirrors_of(index, folder)? {
                for &(path, new) in changes {
                    let known = entry(index, mirror, path)?.filter(|known| !known.is_folder());
                    let Some(mut known) = known else { continue };
                    let doubt = verdict(&known, new);
                    if std::mem::replace(&mut known.stamp.doubt, doubt) != doubt {
                        let values = params![encode_entry(&known), mirror.0, path.bytes()];
                        index.prepare_cached(update)?.execute(values)?;
                    }
                }
            }
            Ok(())
        };
        changes.is_empty() || self.write_with(durability, revise)
    }
}

fn mirrors_of(index: &Connection, folder: [u8; 8]) -> rusqlite::Result<Vec<MirrorId>> {
    let mut query = index.prepare_cached("SELECT origin FROM mirror WHERE id = ?")?;
    let ids: Option<Vec<u8>> =
        query.query_row([MirrorId::of(&folder).0], |row| row.get(0)).optional()?;
    let ids = ids.unwrap_or_default();
    Ok(ids.as_chunks().0.iter().map(|&id| MirrorId(i64::from_le_bytes(id))).collect())
}
