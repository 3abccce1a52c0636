//! Changing a tree so that each path holds its old or its new content at every instant, also
//! across a power cut: write under a temporary name, sync, rename, sync the folder.

mod folders;
mod preflight;

use std::collections::{HashMap, HashSet};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use folders::{Folders, MAX_SEPARATE_SYNCS};
pub use preflight::{Permissions, foresee_permission, nearest_folder};
use rayon::prelude::*;
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::index::Alias;
use super::root::Place;
use super::temp_file::{self, KNOWN_SALTS};
use super::{AttrPolicy, Backup, FileSystem, LiveFile, Rights, Root, Staged, TempFile};
use crate::tree::{Entry, Kind, PathSet, RelPath};

/// Applies the changes of one pass to a tree.
pub struct TreeWriter<'a> {
    pub root: &'a Root,
    attr_policy: &'a AttrPolicy,
    rights: Rights,
    backup: Option<Backup>,
    folders: Folders,
    /// Files that were staged since the last sync.
    unsynced: usize,
    /// The paths whose attributes the file system did not store exactly.
    pub aliases: Vec<Alias>,
    /// Whether the transfer covers the root folder, and so restores its mtime.
    keeps_root_time: bool,
    /// Whether the file system accepted each unusual kind of name that was tried.
    names_accepted: HashMap<preflight::NameKind, bool>,
}

impl<'a> TreeWriter<'a> {
    pub fn new(
        root: &'a Root,
        attr_policy: &'a AttrPolicy,
        rights: Rights,
        backup: Option<Backup>,
        scope: &PathSet,
    ) -> Self {
        let (folders, keeps_root_time) = (Folders::new(root), scope.covers(&RelPath::default()));
        Self {
            root,
            attr_policy,
            rights,
            backup,
            folders,
            unsynced: 0,
            aliases: Vec::new(),
            keeps_root_time,
            names_accepted: HashMap::new(),
        }
    }

    /// With `findable`, a later run can find the temporary file without a scan, and resume it.
    pub fn temp_file(&mut self, path: &RelPath, findable: bool) -> io::Result<TempFile> {
        TempFile::create(self.root, self.folders.place(path)?, path, findable)
    }

    pub fn stage(&mut self, temp_file: TempFile, entry: &Entry) -> io::Result<Staged> {
        let mut staged = temp_file.finish(entry.size())?;
        if let Some(file) = &staged.file {
            if FileSystem::of(file)?.is_remote() {
                // Closing any descriptor of the file reports the writes that have failed.
                file.sync_all()?;
                nix::unistd::close(file.try_clone()?)?;
            }
            self.set_attrs_of(file.as_fd(), entry)?;
        }
        self.unsynced += 1;
        if self.unsynced > MAX_SEPARATE_SYNCS && !staged.locked {
            staged.file = None;
        }
        Ok(staged)
    }

    /// Stages a folder, a symlink, a special file, or another name for the file at `twin`.
    pub fn stage_node(&mut self, entry: &Entry, twin: Option<&RelPath>) -> io::Result<Staged> {
        let temporary = entry.path.temporary(KNOWN_SALTS[1]);
        let place = self.folders.place(&temporary)?;
        let (folder, name) = (&place.folder, &place.name);
        let _ = temp_file::remove(&place);
        match (&entry.kind, twin) {
            (_, Some(twin)) => {
                let twin = self.root.place(twin)?;
                fs::linkat(&twin.folder, &twin.name, folder, name, AtFlags::empty())?;
            }
            (Kind::Symlink(target), _) => fs::symlinkat(target.as_slice(), folder, name)?,
            (&Kind::Special { format, device }, _) => {
                let format = FileType::from_raw_mode(format);
                match format {
                    FileType::Fifo | FileType::Socket => {}
                    FileType::BlockDevice | FileType::CharacterDevice if self.rights.privileged => {
                    }
                    _ => {
                        return Err(io::Error::other(
                            "a device needs a share with `privileged = true`",
                        ));
                    }
                }
                fs::mknodat(folder, name, format, Mode::from_raw_mode(0o600), device)?;
            }
            _ => fs::mkdirat(folder, name, Mode::RWXU)?,
        }
        let staged = Staged::new(self.root, temporary);
        // A folder whose time is kept gets its attributes once all in it has been written.
        if twin.is_none() && !(entry.is_folder() && self.attr_policy.folder_times) {
            self.set_attrs_of(place.handle()?.as_fd(), entry)?;
        }
        Ok(staged)
    }

    /// Creates a folder. Its attributes are set later, once its contents have been written.
    pub fn make_folder(&mut self, entry: &Entry) -> io::Result<()> {
        let place = self.folders.place(&entry.path)?;
        let mode = Mode::from_raw_mode(u32::from(entry.attrs.mode) & 0o755 | 0o700);
        Ok(fs::mkdirat(&place.folder, &place.name, mode)?)
    }

    /// Makes the contents of `staged` durable. Call this before installing them.
    pub fn sync_contents<'s>(
        &mut self,
        staged: impl Iterator<Item = &'s Staged>,
    ) -> io::Result<()> {
        let files: Vec<_> = staged.filter_map(|staged| staged.file.as_ref()).collect();
        match std::mem::take(&mut self.unsynced) {
            ..=MAX_SEPARATE_SYNCS => files.par_iter().try_for_each(|file| file.sync_all()),
            _ => self.folders.sync_file_systems(),
        }
    }

    /// Whether the folder that `staged` was built in is still at its path.
    pub fn is_in_place(&self, staged: &Staged) -> bool {
        staged
            .temporary()
            .is_some_and(|path| self.root.place(path).and_then(|place| place.handle()).is_ok())
    }

    /// Makes the renames so far durable. Call this before deleting anything.
    pub fn sync_names(&mut self) -> io::Result<()> {
        self.backup.as_mut().map_or(Ok(()), Backup::sync)?;
        self.folders.sync()
    }

    /// Puts `staged` in the place of `old`. A folder that is replaced must be empty. `staged` may
    /// lie in another folder of the same file system.
    pub fn install(
        &mut self,
        staged: &mut Staged,
        new: &Entry,
        old: Option<&Entry>,
    ) -> io::Result<()> {
        let place = self.folders.place(&new.path)?;
        let temporary = staged.temporary.clone().unwrap_or_default();
        let from = self.folders.place(&temporary)?;
        let rename =
            |flags| fs::renameat_with(&from.folder, &from.name, &place.folder, &place.name, flags);
        let Some(old) = old else {
            match rename(RenameFlags::NOREPLACE) {
                Err(Errno::INVAL) if place.handle().is_err() => rename(RenameFlags::empty())?,
                result => result?,
            }
            staged.temporary = None;
            return Ok(());
        };
        if old.is_folder() {
            let contents = self.root.open_at(&old.path, OFlags::RDONLY | OFlags::DIRECTORY)?;
            if fs::Dir::new(contents)?.count() > 2 {
                return Err(io::Error::new(
                    io::ErrorKind::DirectoryNotEmpty,
                    "a folder with files in it is in the way",
                ));
            }
            self.folders.forget(&old.path);
        }
        // Backing up unchanged contents would only overwrite the backup of an earlier version.
        if self.backup.is_some()
            && !(new.is_file() && old.is_file() && self.are_equal(&temporary, &old.path))
        {
            self.back_up(&place, old)?;
        }
        if old.is_folder() == new.is_folder() {
            rename(RenameFlags::empty())?;
            // Renaming a link onto another link of the same file leaves both.
            staged.temporary.take_if(|_| !matches!(new.kind, Kind::HardLink { .. }));
        } else if let Err(errno) = rename(RenameFlags::EXCHANGE) {
            if !matches!(errno, Errno::INVAL | Errno::NOENT) {
                return Err(errno.into());
            }
            temp_file::remove(&place)
                .or_else(|errno| if errno == Errno::NOENT { Ok(()) } else { Err(errno) })?;
            rename(RenameFlags::empty())?;
        }
        Ok(())
    }

    /// Whether both are files with the same contents. Holes are not read.
    fn are_equal(&self, a: &RelPath, b: &RelPath) -> bool {
        let [Ok(a), Ok(b)] = [a, b].map(|path| LiveFile::open(self.root, path, true)) else {
            return false;
        };
        (a.file_size, a.packed_len()) == (b.file_size, b.packed_len())
            && a.hash().is_ok_and(|hash| b.hash().is_ok_and(|other| other == hash))
    }

    /// Renames `from` to `to`, which must not exist.
    pub fn rename(&mut self, from: &RelPath, to: &RelPath) -> io::Result<()> {
        let (from, to) = (self.folders.place(from)?, self.folders.place(to)?);
        let rename =
            |flags| fs::renameat_with(&from.folder, &from.name, &to.folder, &to.name, flags);
        match rename(RenameFlags::NOREPLACE) {
            Err(Errno::INVAL) if to.handle().is_err() => Ok(rename(RenameFlags::empty())?),
            result => Ok(result?),
        }
    }

    /// Changes the spelling of a name on a file system that treats both spellings as equal.
    pub fn respell(&mut self, from: &RelPath, to: &RelPath) -> io::Result<()> {
        // A direct rename may do nothing, so go through an intermediate name. Later runs do not
        // sweep that name, so a crash here loses no file.
        let between =
            to.parent().unwrap_or_default().join(&[to.temporary(0).name(), b".renamed"].concat());
        self.rename(from, &between)?;
        self.rename(&between, to)
    }

    pub fn remove(&mut self, old: &Entry) -> io::Result<()> {
        let place = self.folders.place(&old.path)?;
        self.back_up(&place, old)?;
        let flags = if old.is_folder() { AtFlags::REMOVEDIR } else { AtFlags::empty() };
        match fs::unlinkat(&place.folder, &place.name, flags) {
            Err(Errno::NOENT) => {}
            result => result?,
        }
        if old.is_folder() {
            self.folders.forget(&old.path);
        }
        Ok(())
    }

    /// Removes the temporary files that no running transfer holds: those in `stale_temp_files`, and
    /// any beside the tops of `scope`.
    pub fn sweep(
        &mut self,
        stale_temp_files: &[RelPath],
        scope: &PathSet,
        in_use: &HashSet<&RelPath>,
    ) {
        let tops = scope.tops().filter(|top| !top.is_root());
        let beside = tops.flat_map(|top| KNOWN_SALTS.map(|salt| top.temporary(salt)));
        for path in
            stale_temp_files.iter().cloned().chain(beside).filter(|path| !in_use.contains(path))
        {
            let Ok(place) = self.root.place(&path) else { continue };
            let Ok(stat) = fs::statat(&place.folder, &place.name, AtFlags::SYMLINK_NOFOLLOW) else {
                continue;
            };
            let is_file = FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile;
            let held = is_file.then(|| temp_file::claim(&place, OFlags::empty()));
            if !matches!(held, Some(Err(Errno::WOULDBLOCK))) {
                let _ = self.folders.place(&path).map(|place| preflight::remove_probe(&place));
            }
        }
    }

    fn back_up(&mut self, place: &Place, old: &Entry) -> io::Result<()> {
        match &mut self.backup {
            Some(backup) if !old.is_folder() => backup
                .keep(self.root, place, &old.path.parent().unwrap_or_default().join(&place.name))
                .map_err(|error| io::Error::other(format!("its backup failed: {error}"))),
            _ => Ok(()),
        }
    }

    pub fn set_attrs(&mut self, entry: &Entry) -> io::Result<()> {
        let handle = self.root.place(&entry.path)?.handle()?;
        self.set_attrs_of(handle.as_fd(), entry)
    }

    fn set_attrs_of(&mut self, handle: BorrowedFd, entry: &Entry) -> io::Result<()> {
        self.attr_policy.set_attrs(handle, &entry.attrs, self.rights)?;
        if let Ok(kept) = self.attr_policy.look_at(handle, &entry.path)
            && kept.attrs != entry.attrs
        {
            self.aliases.push(Alias {
                path: kept.path,
                kept: kept.attrs,
                given: entry.attrs.clone(),
            });
        }
        Ok(())
    }

    /// Makes a folder that we own accessible despite its mode, until the folders are restored.
    pub fn open_up(&mut self, folder: &RelPath) -> io::Result<()> {
        self.folders.enter(folder).map(drop)
    }

    /// Restores the mtimes and modes of the folders that were written in.
    pub fn restore_folders(&mut self) {
        self.restore_folders_from(&RelPath::default());
    }

    /// Restores only `first` and the folders sorted after it, so those above it stay writable.
    pub fn restore_folders_from(&mut self, first: &RelPath) {
        self.folders.restore(first, self.attr_policy.folder_times, self.keeps_root_time);
    }
}

impl Drop for TreeWriter<'_> {
    fn drop(&mut self) {
        self.restore_folders();
    }
}
