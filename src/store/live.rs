//! Reading a file that others may be writing to.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{self, FileType, OFlags};

use super::scan::attr_policy::{self, now_nanos};
use super::sparse::Extents;
use super::{Root, check_interrupt};
use crate::edit::{self, ReadAt};
use crate::tree::{RelPath, Stamp, Time};

/// A write updates a file's times when it begins, not when it ends. It is assumed to last at most
/// `WRITE_NANOS` plus this much per byte (200 MB/s). Both are chosen: higher values are safer, but
/// more recently changed files are then read twice.
const WRITE_NANOS_PER_BYTE: u64 = 5;
const WRITE_NANOS: u64 = 50_000_000;
/// Attempts at a consistent copy. Chosen: trades wasted copies against giving up on a busy file.
const FREEZE_TRIES: usize = 8;

/// A regular file as it was when it was opened. Whatever is appended later is not seen.
#[derive(Clone)]
pub struct LiveFile {
    file: Arc<File>,
    pub file_size: u64,
    pub mtime: Time,
    pub stamp: Stamp,
    /// If set, reads return the packed form of the sparse file.
    extents: Option<Arc<Extents>>,
    /// A write may have been under way when it was opened.
    fresh: bool,
    /// A private copy, which nobody else can change.
    frozen: bool,
    /// The file passes through unusable states, as a database does, so two equal reads do not prove
    /// that a copy is good. Only unchanged times do.
    must_be_untouched: bool,
}

impl LiveFile {
    /// With `sparse`, a file that has holes reads as its packed form.
    pub fn open(root: &Root, path: &RelPath, sparse: bool) -> io::Result<Self> {
        // Without NONBLOCK, a FIFO that took the file's place would hang us.
        let file = root.open_at(path, OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY)?;
        Self::new(file.into(), sparse)
    }

    pub fn new(file: File, sparse: bool) -> io::Result<Self> {
        let stat = fs::fstat(&file)?;
        if FileType::from_raw_mode(stat.st_mode) != FileType::RegularFile {
            return Err(io::Error::new(io::ErrorKind::NotFound, "not a regular file"));
        }
        let (file_size, stamp) = (stat.st_size as u64, attr_policy::stamp(&stat));
        let extents = if sparse { Extents::of(&file, file_size)?.map(Arc::new) } else { None };
        let writing = WRITE_NANOS.saturating_add(file_size.saturating_mul(WRITE_NANOS_PER_BYTE));
        let fresh = stamp.racy || now_nanos().abs_diff(stamp.ctime_nanos) < writing;
        let mtime = attr_policy::mtime(&stat);
        let (file, frozen, must_be_untouched) = (file.into(), false, false);
        Ok(Self { file, file_size, mtime, stamp, extents, fresh, frozen, must_be_untouched })
    }

    pub(super) fn handle(&self) -> &File {
        &self.file
    }

    pub(super) fn only_if_untouched(self) -> Self {
        Self { must_be_untouched: true, ..self }
    }

    pub fn is_frozen(&self) -> bool {
        self.frozen
    }

    /// The same time and stamp, with no contents.
    pub fn emptied(self) -> Self {
        Self { file_size: 0, extents: None, frozen: true, ..self }
    }

    /// The same time and stamp, with the contents of a private `copy`.
    pub(super) fn with_contents(&self, copy: File, file_size: u64) -> Self {
        Self { file: copy.into(), file_size, frozen: true, ..self.clone() }
    }

    /// Copies the file to an unnamed file in `scratch`, or else in the system's temporary folder.
    /// Returns the copy and its hash.
    pub(super) fn copy_to(&self, scratch: &Path) -> io::Result<(File, [u8; 32])> {
        let copy_in = |folder: &Path| {
            let (mut copy, mut hasher) = (tempfile::tempfile_in(folder)?, blake3::Hasher::new());
            edit::for_each_chunk(self, 0..self.size(), |chunk| {
                hasher.update(chunk);
                copy.write_all(chunk)
            })?;
            Ok((copy, hasher.finalize().into()))
        };
        copy_in(scratch).or_else(|error: io::Error| match error.raw_os_error() {
            Some(_) => copy_in(&std::env::temp_dir()),
            None => Err(error),
        })
    }

    pub fn packed_len(&self) -> Option<u64> {
        self.extents.as_ref().map(|extents| extents.packed_len())
    }

    /// Limits reads to the first `file_size` bytes, which hides anything appended after them.
    pub fn cut_to(mut self, file_size: u64) -> Self {
        self.file_size = self.file_size.min(file_size);
        self
    }

    /// Whether its times prove that nothing was written since it was opened.
    pub fn is_untouched(&self) -> bool {
        let same = |now: fs::Stat| {
            attr_policy::stamp(&now).unchanged_since(&self.stamp)
                && attr_policy::mtime(&now) == self.mtime
        };
        self.frozen || (!self.fresh && fs::fstat(&self.file).is_ok_and(same))
    }

    /// Whether the bytes that were read, which hash to `hash`, were all in the file at one instant.
    ///
    /// If a second read gives the same hash, the file held those bytes between the two reads.
    pub fn held_still(&self, hash: &[u8; 32]) -> bool {
        self.is_untouched()
            || (!self.must_be_untouched && self.hash().is_ok_and(|again| again == *hash))
    }

    pub fn hash(&self) -> io::Result<[u8; 32]> {
        edit::hash_prefix(self, self.size())
    }

    /// Makes a consistent copy in an unnamed file in `scratch`. This is for a file that keeps
    /// changing before the sketch rounds can finish.
    pub fn frozen(&self, scratch: &Path) -> io::Result<Self> {
        if self.frozen {
            return Ok(self.clone());
        }
        for _ in 0..FREEZE_TRIES {
            let now = Self::new(self.file.try_clone()?, false)?;
            let now = Self { must_be_untouched: self.must_be_untouched, ..now };
            match now.copy_to(scratch) {
                Ok((copy, hash)) if now.held_still(&hash) => {
                    return Ok(now.with_contents(copy, now.file_size));
                }
                Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(error),
                _ => {}
            }
        }
        Err(io::Error::other("it never holds still"))
    }
}

impl ReadAt for LiveFile {
    fn size(&self) -> u64 {
        self.packed_len().unwrap_or(self.file_size)
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        check_interrupt()?;
        match &self.extents {
            Some(extents) => extents.read_packed(&self.file, offset, buf),
            None => self.file.read_exact_at(buf, offset),
        }
    }
}
