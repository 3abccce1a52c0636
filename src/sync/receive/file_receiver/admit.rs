//! Choosing the files to ask for, so that no contents are sent that cannot be kept.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;

use rustix::io::Errno;

use super::FileReceiver;
use crate::protocol::Result;
use crate::store::Space;
use crate::tree::plan::Likeness;

/// The space that the files admitted so far will take on one disk.
struct DiskBudget {
    space: Space,
    /// The bytes that they add permanently.
    growth: u64,
    /// The most extra bytes that one of them needs while its old version still exists.
    overlap: u64,
}

/// What one file needs, as [`DiskBudget`] counts it.
#[derive(Clone, Copy)]
struct RoomNeeded {
    growth: u64,
    overlap: u64,
}

impl DiskBudget {
    /// What would be left at the fullest moment with this file too. `None` if it does not fit.
    fn left_with(&self, needed_room: RoomNeeded) -> Option<u64> {
        let needed = self
            .growth
            .saturating_add(needed_room.growth)
            .saturating_add(self.overlap.max(needed_room.overlap));
        self.space.free.checked_sub(needed)
    }

    fn take(&mut self, needed_room: RoomNeeded) {
        self.growth = self.growth.saturating_add(needed_room.growth);
        self.overlap = self.overlap.max(needed_room.overlap);
    }
}

impl FileReceiver<'_, '_> {
    /// Leaves in `wanted` only the files to ask for in this attempt. The others fail or move to
    /// `waiting`.
    pub(super) fn admit(&mut self) -> Result<()> {
        self.check_only.clear();
        self.wanted.append(&mut self.waiting);
        let mut disks: HashMap<u64, (Space, Vec<u32>)> = HashMap::new();
        let mut last: Option<(&[u8], Option<Space>)> = None;
        for (file, step) in self.wanted.clone() {
            let (new, old) = self.apply.entries(step as usize);
            if let Err(error) =
                self.apply.target.check_permission(&new.path, new.size(), old.is_some())
            {
                self.refuse(file, error);
                continue;
            }
            let folder = new.path.parent_bytes();
            let known = last.filter(|last| last.0 == folder);
            let (_, space) =
                *last.insert(known.unwrap_or_else(|| (folder, self.apply.target.space(&new.path))));
            let Some(space) = space else { continue };
            if !self.receiver.options.sparse {
                disks.entry(space.device).or_insert((space, Vec::new())).1.push(file);
            } else if self.receiver.obstacles.lock().lacks_room(&new.path, new.size(), &space) {
                // A sparse file's size does not tell the space it needs, so it is refused only
                // after a try has run out of room.
                self.refuse(file, Errno::NOSPC.into());
            }
        }
        for (space, files) in disks.into_values() {
            let sizes = files.iter().map(|&file| space.taken_by(self.size_of(file)));
            if sizes.fold(0, u64::saturating_add) > space.free {
                self.allocate_space(files)?;
            } else {
                self.check_quotas(&files)?;
            }
        }
        Ok(())
    }

    fn size_of(&self, file: u32) -> u64 {
        self.apply.new[file as usize].size()
    }

    /// Whether the file's contents may be here already, so that it needs neither room nor a write.
    fn may_be_here(&self, file: u32) -> bool {
        self.attempt == 1
            && self.basis(file).is_some_and(|basis| basis.likeness != Likeness::Different)
    }

    fn refuse(&mut self, file: u32, error: io::Error) {
        if self.may_be_here(file) {
            self.check_only.insert(file);
        } else if let Some(step) = self.wanted.remove(&file) {
            self.apply.settle(step as usize, false, Err(error));
        }
    }

    fn check_quotas(&mut self, files: &[u32]) -> Result<()> {
        for &file in files.iter().filter(|&&file| !self.may_be_here(file)).collect::<Vec<_>>() {
            let new = &self.apply.new[file as usize];
            if self.apply.target.check_quota(&new.path, new.size()).is_err() {
                self.delete_all_but_bases()?;
                if let Err(error) = self.apply.target.check_quota(&new.path, new.size()) {
                    self.refuse(file, error);
                }
            }
        }
        Ok(())
    }

    fn delete_all_but_bases(&mut self) -> Result<()> {
        let files = self.wanted.keys().chain(self.waiting.keys());
        let bases = HashSet::<usize>::from_iter(files.filter_map(|&file| self.basis(file)?.at));
        self.apply.delete_early(|at| !bases.contains(&at))
    }

    /// Shares the room on a disk that cannot take all of `files` at once.
    fn allocate_space(&mut self, mut files: Vec<u32>) -> Result<()> {
        self.apply.spare_room = Some(0);
        // Renames come first, since their old names must not be deleted for room.
        let maybe_here =
            Vec::from_iter(files.iter().copied().filter(|&file| self.may_be_here(file)));
        if !maybe_here.is_empty() {
            self.check_only.extend(maybe_here);
            files.retain(|file| !self.check_only.contains(file));
            self.waiting.extend(files.iter().filter_map(|file| self.wanted.remove_entry(file)));
            return Ok(());
        }
        self.apply.commit()?;
        self.partial_files.clear();
        files.sort_by_key(|&file| self.size_of(file));
        let mut fit = self.fit(&files, false);
        if fit.0.len() < files.len() {
            self.delete_all_but_bases()?;
            fit = self.fit(&files, false);
        }
        if fit.0.len() < files.len() {
            self.delete_bases_for_room(&files, &fit.0)?;
            fit = self.fit(&files, false);
        }
        if fit.0.len() < files.len() {
            fit = self.fit(&files, true);
        }
        let (admitted, spare_room) = fit;
        self.apply.spare_room = Some(spare_room);
        // A file that shrinks makes room for the next attempt.
        let shrinks = |file: &u32| {
            self.apply
                .entries(self.wanted[file] as usize)
                .1
                .is_some_and(|old| old.size() > self.size_of(*file))
        };
        let may_gain_room = admitted.iter().any(shrinks) && self.attempt + 1 < super::MAX_ATTEMPTS;
        for file in files.into_iter().filter(|file| !admitted.contains(file)) {
            match may_gain_room {
                true => self.waiting.extend(self.wanted.remove_entry(&file)),
                false => self.refuse(file, Errno::NOSPC.into()),
            }
        }
        Ok(())
    }

    /// Deletes the old files that were kept as bases, if that makes room for a file that did not
    /// fit.
    fn delete_bases_for_room(&mut self, files: &[u32], admitted: &HashSet<u32>) -> Result<()> {
        let bases = files.iter().filter_map(|&file| self.basis(file));
        let bases = bases.filter_map(|basis| Some((basis.at?, basis.entry.size())));
        let bases = BTreeMap::from_iter(bases.filter(|basis| self.apply.is_to_delete(basis.0)));
        let Some(&smallest) = files.iter().find(|file| !admitted.contains(file)) else {
            return Ok(());
        };
        let free = self
            .apply
            .target
            .space(&self.apply.new[smallest as usize].path)
            .map_or(0, |space| space.free);
        if bases.values().fold(free, |sum, size| sum.saturating_add(*size))
            >= self.size_of(smallest)
        {
            self.apply.delete_early(|at| bases.contains_key(&at))?;
        }
        Ok(())
    }

    /// Returns those of `files` that fit, taking the smallest first, and the bytes left over.
    fn fit(&mut self, files: &[u32], keeps_reserve: bool) -> (HashSet<u32>, u64) {
        let space = files
            .first()
            .and_then(|&file| self.apply.target.space(&self.apply.new[file as usize].path));
        let Some(space) = space else { return (files.iter().copied().collect(), 0) };
        let (mut budget, mut admitted) =
            (DiskBudget { space, growth: 0, overlap: 0 }, HashSet::new());
        let frees_old = self.receiver.options.backup_dir.is_none();
        for &file in files {
            let (new, old) = self.apply.entries(self.wanted[&file] as usize);
            let arrived = self.apply.target.resumable_len(&new.path).min(new.size());
            let size = space.taken_by(new.size() - arrived);
            let freed = old
                .filter(|old| frees_old && !old.stamp.linked)
                .map_or(0, |old| space.taken_by(old.size()));
            let needed_room =
                RoomNeeded { growth: size.saturating_sub(freed), overlap: size.min(freed) };
            let reserve = if keeps_reserve && needed_room.growth > space.reserve() {
                space.reserve()
            } else {
                0
            };
            if budget.left_with(needed_room).is_some_and(|left| left >= reserve) {
                budget.take(needed_room);
                admitted.insert(file);
            }
        }
        (admitted, budget.left_with(RoomNeeded { growth: 0, overlap: 0 }).unwrap_or(0))
    }
}
