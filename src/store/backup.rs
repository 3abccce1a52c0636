//! Backs up replaced and deleted files under the same path in another folder.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use rustix::fs::{self, AtFlags, FileType, Gid, Mode, OFlags, Uid};
use rustix::io::Errno;

use super::Root;
use super::attrs::{modified, set_mode, set_mtime, unless_unsupported};
use super::root::{Place, sync_folder};
use super::temp_file::{self, KNOWN_SALTS};
use crate::tree::RelPath;

/// Linux's limit on the length of one name (`limits.h`).
const NAME_MAX: usize = 255;

pub struct Backup {
    /// The folder is `prefix` beneath `root`, and is made when it is first needed.
    root: Root,
    prefix: RelPath,
    unsynced: Vec<RelPath>,
}

impl Backup {
    pub fn new(root: Root, prefix: RelPath) -> Self {
        Self { root, prefix, unsynced: Vec::new() }
    }

    /// Backs up `old` as a hard link, or else as a copy, replacing any earlier backup. `path` is
    /// the path of `old` in `tree`.
    pub(super) fn keep(&mut self, tree: &Root, old: &Place, path: &RelPath) -> io::Result<()> {
        let (original, path) = (path, self.prefix.join(path.bytes()));
        let parent = path.parent().unwrap_or_default();
        if self.root.sub(&parent).is_err() {
            self.root.make_folders(&self.prefix)?;
            let above = Vec::from_iter(original.ancestors().filter(|above| !above.is_root()));
            above.iter().rev().try_for_each(|above| self.make_folder(tree, above))?;
        }
        self.move_aside(&path, true)?;
        let place = self.root.place(&path.temporary(KNOWN_SALTS[1]))?;
        let _ = temp_file::remove(&place);
        let kept = match fs::linkat(
            &old.folder,
            &old.name,
            &place.folder,
            &place.name,
            AtFlags::empty(),
        ) {
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(_) => copy(old, &place),
        };
        let kept = kept.and_then(|()| {
            match fs::renameat(&place.folder, &place.name, &place.folder, path.name()) {
                Err(Errno::NOENT) => Ok(()),
                result => Ok(result?),
            }
        });
        let _ = temp_file::remove(&place);
        if self.unsynced.last() != Some(&parent) {
            self.unsynced.push(parent);
        }
        kept
    }

    /// Creates the backup folder for `original`. It gives other users no more access than
    /// `original` does, but its owner can always write in it.
    fn make_folder(&self, tree: &Root, original: &RelPath) -> io::Result<()> {
        let path = self.prefix.join(original.bytes());
        self.move_aside(&path, false)?;
        let original_stat = fs::fstat(tree.open_at(original, OFlags::PATH)?)?;
        let place = self.root.place(&path)?;
        match fs::mkdirat(&place.folder, &place.name, Mode::RWXU) {
            Err(Errno::EXIST) => return Ok(()),
            made => made?,
        }
        let (handle, owner, group) = (
            place.handle()?,
            Uid::from_raw(original_stat.st_uid),
            Gid::from_raw(original_stat.st_gid),
        );
        // If `chown` is refused, this process's user keeps the folder.
        for (owner, group) in [(Some(owner), None), (None, Some(group))] {
            let _ = fs::chownat(&handle, "", owner, group, AtFlags::EMPTY_PATH);
        }
        let _ = set_mode(handle.as_fd(), original_stat.st_mode | 0o700);
        sync_folder(place.folder.as_fd())
    }

    /// Appends `~` to the name of an earlier backup whose type is in the way: a folder if `folder`
    /// is true, and otherwise anything but a folder.
    fn move_aside(&self, path: &RelPath, folder: bool) -> io::Result<()> {
        let Ok(Place { folder: parent, name }) = self.root.place(path) else { return Ok(()) };
        let Ok(stat) = fs::statat(&parent, &name, AtFlags::SYMLINK_NOFOLLOW) else { return Ok(()) };
        if (FileType::from_raw_mode(stat.st_mode) == FileType::Directory) != folder {
            return Ok(());
        }
        let aside = |tildes: usize| {
            [&name[..name.len().min(NAME_MAX - tildes)], &b"~".repeat(tildes)].concat()
        };
        let is_free =
            |name: &Vec<u8>| fs::statat(&parent, name, AtFlags::SYMLINK_NOFOLLOW).is_err();
        let aside = (1..NAME_MAX).map(aside).find(is_free).ok_or(Errno::EXIST)?;
        Ok(fs::renameat(&parent, &name, &parent, &aside)?)
    }

    pub(super) fn sync(&mut self) -> io::Result<()> {
        self.unsynced
            .drain(..)
            .try_for_each(|path| sync_folder(self.root.open_at(&path, OFlags::PATH)?.as_fd()))
    }
}

/// The fallback when the backup is on another file system, or on one without hard links.
fn copy(old: &Place, new: &Place) -> io::Result<()> {
    let stat = fs::statat(&old.folder, &old.name, AtFlags::SYMLINK_NOFOLLOW)?;
    match FileType::from_raw_mode(stat.st_mode) {
        FileType::RegularFile => {
            let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
            let mut from = File::from(fs::openat(&old.folder, &old.name, flags, Mode::empty())?);
            let flags = flags | OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
            let mut to = File::from(fs::openat(&new.folder, &new.name, flags, Mode::RUSR)?);
            io::copy(&mut from, &mut to)?;
            // The copy is ours, so it must not be setuid.
            unless_unsupported(to.as_fd(), "modes", set_mode(to.as_fd(), stat.st_mode & 0o777))?;
            unless_unsupported(to.as_fd(), "times", set_mtime(to.as_fd(), modified(&stat)))?;
            to.sync_all()?;
        }
        FileType::Symlink => {
            fs::symlinkat(
                fs::readlinkat(&old.folder, &old.name, Vec::new())?,
                &new.folder,
                &new.name,
            )?;
        }
        format => fs::mknodat(&new.folder, &new.name, format, Mode::RUSR, stat.st_rdev)?,
    }
    sync_folder(new.folder.as_fd())
}
