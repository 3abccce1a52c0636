//! Keeping what is replaced or deleted, under the same path in another folder.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::Root;
use super::attrs::{modified, set_mode, set_mtime};
use super::draft::{self, KNOWN_SALTS};
use super::root::{Place, sync_folder};
use crate::tree::RelPath;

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

    /// Gives what is at `old` a second name, or a copy, in place of any earlier backup of `path`.
    pub(super) fn keep(&mut self, old: &Place, path: &RelPath) -> io::Result<()> {
        let path = self.prefix.join(path.bytes());
        let parent = path.parent().unwrap_or_default();
        if self.root.sub(&parent).is_err() {
            let above = path
                .ancestors()
                .filter(|above| above.is_within(&self.prefix) && *above != self.prefix);
            above.into_iter().try_for_each(|above| self.move_aside(&above, false))?;
            self.root.make_folders(&parent)?;
        }
        self.move_aside(&path, true)?;
        let place = self.root.place(&path.temporary(KNOWN_SALTS[1]))?;
        let _ = draft::remove(&place);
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
        let _ = draft::remove(&place);
        if self.unsynced.last() != Some(&parent) {
            self.unsynced.push(parent);
        }
        kept
    }

    /// An earlier backup of another kind gets `~` after its name: a folder, or else anything else.
    fn move_aside(&self, path: &RelPath, folder: bool) -> io::Result<()> {
        let Ok(Place { folder: parent, name }) = self.root.place(path) else { return Ok(()) };
        let Ok(stat) = fs::statat(&parent, &name, AtFlags::SYMLINK_NOFOLLOW) else { return Ok(()) };
        let mut aside = name.clone();
        while (FileType::from_raw_mode(stat.st_mode) == FileType::Directory) == folder {
            aside.push(b'~');
            match fs::renameat_with(&parent, &name, &parent, &aside, fs::RenameFlags::NOREPLACE) {
                Err(Errno::EXIST) => {}
                result => return Ok(result?),
            }
        }
        Ok(())
    }

    pub(super) fn sync(&mut self) -> io::Result<()> {
        self.unsynced
            .drain(..)
            .try_for_each(|path| sync_folder(self.root.open_at(&path, OFlags::PATH)?.as_fd()))
    }
}

/// For another file system, or one without hard links.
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
            set_mode(to.as_fd(), stat.st_mode & 0o777)?;
            set_mtime(to.as_fd(), modified(&stat))?;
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
