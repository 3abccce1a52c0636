//! Files whose contents are here already, under the same name or another.

use std::io;

use super::FileReceiver;
use crate::delta::bundle::VerifyTag;
use crate::edit::{self, ReadAt};
use crate::protocol::Result;
use crate::sync::{after_gap, group_tag, tag};

impl FileReceiver<'_, '_> {
    /// Verifies the sender's claim that these files equal their bases, and returns them. If the
    /// hash check fails it returns none, so they stay wanted and the next attempt asks again.
    pub(super) fn verify_same(&mut self, gaps: &[u32], claimed: VerifyTag) -> Result<Vec<u32>> {
        let mut last = 0;
        let files: Vec<u32> = gaps
            .iter()
            .map(|&gap| after_gap(&mut last, gap, self.apply.new.len()))
            .collect::<Result<_>>()?;
        self.hash_bases(&files);
        let tags = files.iter().map(|file| {
            Some(tag(&self.seed, &self.apply.new[*file as usize].path, self.hashes.get(file)?))
        });
        let actual =
            tags.collect::<Option<Vec<VerifyTag>>>().map(|tags| group_tag(&self.seed, tags));
        Ok(if actual == Some(claimed) { files } else { Vec::new() })
    }

    pub(super) fn reuse_all(&mut self, files: Vec<u32>) -> Result<()> {
        files.into_iter().try_for_each(|file| self.reuse(file))
    }

    /// Makes a file from a basis with the same contents: in place, as a second name, or as a copy.
    fn reuse(&mut self, file: u32) -> Result<()> {
        let (Some(basis), Some(&step), Some(&hash)) =
            (self.basis(file), self.wanted.get(&file), self.hashes.get(&file))
        else {
            return Ok(());
        };
        let (step, new) = (step as usize, &self.apply.new[file as usize]);
        let old = &*basis.entry;
        self.apply.note_used_basis(step, &old.path);
        let (renamed, reader) = (old.path != new.path, self.reader());
        self.receiver.context.progress.advance(new.size());
        self.apply.note_built(step, new, hash);
        let unshared = old.is_file()
            && old.size() == new.size()
            && (!old.stamp.linked || old.attrs == new.attrs);
        let staged = if !renamed && unshared && self.apply.is_unchanged_since_scan(old) {
            self.wanted.remove(&file);
            let set = self.apply.set_attrs(step)?;
            self.apply.settle(step, false, set);
            return Ok(());
        } else if renamed
            && !old.stamp.linked
            && old.attrs == new.attrs
            && let Some(at) = basis.at.filter(|&at| self.apply.can_link(at))
            && self.apply.is_unchanged_since_scan(old)
            && self.linked.insert(at)
            && let Ok(staged) = self.apply.target.stage_node(new, Some(&old.path))
        {
            Ok(staged)
        } else if self.apply.spare_room.is_some()
            && let Some(at) = basis.at.filter(|&at| self.apply.is_to_delete(at))
            && self.apply.entries(step).1.is_none()
            && self.receiver.options.backup_dir.is_none()
            && unshared
            && self.linked.insert(at)
        {
            // The disk has no room for a copy.
            self.wanted.remove(&file);
            return self.apply.rename_into_place(step, at);
        } else {
            let Ok(source) = reader.open(old) else { return Ok(()) };
            let copied =
                self.temp_file(new, source.packed_len().is_some()).and_then(|mut temp_file| {
                    edit::for_each_chunk(&source, 0..source.size(), |chunk| {
                        io::Write::write_all(&mut temp_file, chunk)
                    })?;
                    Ok(temp_file)
                });
            match copied {
                Ok(temp_file)
                    if temp_file.progress().1 != hash || source.file_size != new.size() =>
                {
                    return Ok(());
                }
                copied => copied.and_then(|temp_file| self.apply.target.stage(temp_file, new)),
            }
        };
        match staged {
            Ok(staged) => {
                self.wanted.remove(&file);
                self.apply.stage(step, staged, renamed)
            }
            Err(error) => self.fail(file, step as u32, error),
        }
    }
}
