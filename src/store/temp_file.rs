//! Temporary files. A new version is built beside its target, and later renamed into place.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use rustix::fs::{self, Advice, AtFlags, FileType, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

use super::root::Place;
use super::sparse::Unpacker;
use super::{LiveFile, Root};
use crate::edit::{self, ReadAt};
use crate::tree::RelPath;

/// The salts of the temporary names that a later run can find without a scan. The first is for
/// regular files, and the second for every other type.
pub const KNOWN_SALTS: [u64; 2] = [0, 1];
/// Writeback starts after this many bytes, so that the final sync has little to wait for. Chosen:
/// trades system calls against the length of that wait.
const WRITEBACK_BYTES: u64 = 4 << 20;
/// The unit in which zeros become holes: the usual block size of Linux file systems.
const BLOCK: usize = 4096;

/// A finished file, folder or link under a temporary name. Dropping it removes it, unless it was
/// installed.
pub struct Staged {
    root: Root,
    /// `None` once there is nothing to remove.
    pub(super) temporary: Option<RelPath>,
    /// Kept open while it is needed to sync the data or to hold the lock.
    pub(super) file: Option<File>,
    pub(super) locked: bool,
}

impl Staged {
    pub(super) fn new(root: &Root, temporary: RelPath) -> Self {
        Self { root: root.clone(), temporary: Some(temporary), file: None, locked: false }
    }

    pub fn temporary(&self) -> Option<&RelPath> {
        self.temporary.as_ref()
    }

    /// Keeps the temporary file on disk, for a later sweep to remove.
    pub fn leave_behind(mut self) {
        self.temporary = None;
    }

    pub fn is_locked(&self) -> bool {
        self.locked
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        // A panic leaves the file behind, as a kill would. If a temporary file is missing, a
        // two-way mirror assumes that it was installed.
        if std::thread::panicking() {
            return;
        }
        if let Some(place) = self.temporary.as_ref().and_then(|path| self.root.place(path).ok()) {
            let _ = remove(&place);
        }
    }
}

/// Removes a name of any kind. A folder must be empty.
pub(super) fn remove(place: &Place) -> Result<(), Errno> {
    match fs::unlinkat(&place.folder, &place.name, AtFlags::empty()) {
        Err(Errno::ISDIR) => fs::unlinkat(&place.folder, &place.name, AtFlags::REMOVEDIR),
        result => result,
    }
}

/// Opens and locks a temporary file. Fails if a running transfer has it locked.
pub(super) fn claim(place: &Place, create: OFlags) -> Result<File, Errno> {
    let flags = OFlags::RDWR | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC | create;
    let file = fs::openat(&place.folder, &place.name, flags, Mode::from_raw_mode(0o600))?;
    if fs::flock(&file, FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK) {
        return Err(Errno::WOULDBLOCK);
    }
    // The previous holder may have renamed the file into place just before unlocking it.
    let (held, named) =
        (fs::fstat(&file)?, fs::statat(&place.folder, &place.name, AtFlags::SYMLINK_NOFOLLOW)?);
    let ours = FileType::from_raw_mode(held.st_mode) == FileType::RegularFile
        && (held.st_ino, held.st_nlink) == (named.st_ino, 1)
        && (held.st_size == 0 || held.st_uid == rustix::process::geteuid().as_raw());
    if ours { Ok(file.into()) } else { Err(Errno::EXIST) }
}

/// A file that is being written.
pub struct TempFile {
    staged: Staged,
    file: File,
    hasher: blake3::Hasher,
    /// Blocks of zeros become holes.
    sparse: bool,
    unpacker: Option<Unpacker>,
    written_back: u64,
}

impl TempFile {
    /// With `findable`, uses the name that a later run looks for, unless another run holds it.
    pub(super) fn create(
        root: &Root,
        mut place: Place,
        path: &RelPath,
        findable: bool,
    ) -> io::Result<Self> {
        if findable {
            place.name = path.temporary(KNOWN_SALTS[0]).name().to_vec();
            if let Ok(file) = claim(&place, OFlags::CREATE) {
                let temp_file = Self::new(root, path.temporary(KNOWN_SALTS[0]), file, true);
                return temp_file.file.set_len(0).map(|()| temp_file);
            }
        }
        let temporary = path.temporary(getrandom::u64().map_err(io::Error::other)?);
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = fs::openat(&place.folder, temporary.name(), flags, Mode::from_raw_mode(0o600))?;
        Ok(Self::new(root, temporary, file.into(), false))
    }

    /// Reopens the partial file that an earlier run left for `path`, if it has at most `size`
    /// bytes.
    pub fn resume(root: &Root, path: &RelPath, size: u64) -> Option<Self> {
        let temporary = path.temporary(KNOWN_SALTS[0]);
        let file = claim(&root.place(&temporary).ok()?, OFlags::empty()).ok()?;
        let arrived = LiveFile::new(file.try_clone().ok()?, false).ok()?;
        let mut hasher = blake3::Hasher::new();
        let read =
            edit::for_each_chunk(&arrived, 0..arrived.size(), |chunk| hasher.write_all(chunk));
        (read.is_ok() && (1..=size).contains(&arrived.size()))
            .then(|| Self { hasher, ..Self::new(root, temporary, file, true) })
    }

    fn new(root: &Root, temporary: RelPath, file: File, locked: bool) -> Self {
        let mut staged = Staged::new(root, temporary);
        staged.locked = locked;
        Self {
            staged,
            file,
            hasher: blake3::Hasher::new(),
            sparse: false,
            unpacker: None,
            written_back: 0,
        }
    }

    /// Writes blocks of zeros as holes. With `packed_size`, the input is the packed form of a file
    /// of that size.
    pub fn leave_holes(&mut self, packed_size: Option<u64>) {
        (self.sparse, self.unpacker) = (true, packed_size.map(Unpacker::new));
    }

    pub(super) fn handle(&self) -> &File {
        &self.file
    }

    /// A reader for what has been written so far. It still works after this `TempFile` is dropped.
    pub fn contents(&self) -> io::Result<LiveFile> {
        LiveFile::new(self.file.try_clone()?, self.unpacker.is_some())
    }

    pub fn len(&self) -> u64 {
        self.hasher.count()
    }

    /// How much was written, and its hash.
    pub fn progress(&self) -> (u64, [u8; 32]) {
        (self.hasher.count(), self.hasher.finalize().into())
    }

    /// Keeps the partial file on disk if a later run could resume it.
    pub fn abandon(mut self) {
        if self.staged.locked && self.unpacker.is_none() && self.hasher.count() > 0 {
            self.staged.temporary = None;
        }
    }

    pub(super) fn finish(mut self, size: u64) -> io::Result<Staged> {
        if self.sparse {
            self.file.set_len(size)?;
        }
        self.staged.file = Some(self.file);
        Ok(self.staged)
    }
}

impl Write for TempFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (file, offset) = (&self.file, self.hasher.count());
        match &mut self.unpacker {
            Some(unpacker) => {
                unpacker.feed(bytes, |offset, bytes| write_with_holes(file, offset, bytes))?
            }
            None if self.sparse => write_with_holes(file, offset, bytes)?,
            None => file.write_all_at(bytes, offset)?,
        }
        self.hasher.update(bytes);
        if self.unpacker.is_none() && offset - self.written_back >= WRITEBACK_BYTES {
            // `DONTNEED` starts writeback, and does not drop pages that are still dirty.
            let len = (offset - self.written_back).try_into().ok();
            let _ = fs::fadvise(file.as_fd(), self.written_back, len, Advice::DontNeed);
            self.written_back = offset;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_with_holes(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    let (mut start, mut at) = (0, 0);
    while at < bytes.len() {
        let end = (at + BLOCK - (offset as usize + at) % BLOCK).min(bytes.len());
        if bytes[at..end] == [0; BLOCK][..end - at] {
            file.write_all_at(&bytes[start..at], offset + start as u64)?;
            start = end;
        }
        at = end;
    }
    file.write_all_at(&bytes[start..], offset + start as u64)
}
