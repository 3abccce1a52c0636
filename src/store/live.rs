//! Reading a file that others may be writing to.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{self, FileType, OFlags};

use super::scan::sight::{self, now_nanos};
use super::sparse::Extents;
use super::{Root, check_interrupt};
use crate::edit::{self, ReadAt};
use crate::tree::{RelPath, Stamp, Time};

/// A write sets a file's times when it begins. At worst it then takes this long for each byte.
const WRITE_NANOS_PER_BYTE: u64 = 5;
const WRITE_NANOS: u64 = 50_000_000;
const FREEZE_TRIES: usize = 8;

/// A regular file as it was when it was opened. Whatever is appended later is not seen.
#[derive(Clone)]
pub struct LiveFile {
    file: Arc<File>,
    pub file_size: u64,
    pub mtime: Time,
    pub stamp: Stamp,
    /// With these, it reads as its packed form.
    extents: Option<Arc<Extents>>,
    /// A write may have been under way when it was opened.
    fresh: bool,
    /// A private copy, which nobody else can change.
    frozen: bool,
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
        let (file_size, stamp) = (stat.st_size as u64, sight::stamp(&stat));
        let extents = if sparse { Extents::of(&file, file_size)?.map(Arc::new) } else { None };
        let writing = WRITE_NANOS.saturating_add(file_size.saturating_mul(WRITE_NANOS_PER_BYTE));
        let fresh = stamp.racy || now_nanos().abs_diff(stamp.ctime_nanos) < writing;
        let mtime = sight::mtime(&stat);
        Ok(Self { file: file.into(), file_size, mtime, stamp, extents, fresh, frozen: false })
    }

    pub fn packed_len(&self) -> Option<u64> {
        self.extents.as_ref().map(|extents| extents.packed_len())
    }

    /// As it was when it had `file_size` bytes, if it has only grown since.
    pub fn cut_to(mut self, file_size: u64) -> Self {
        self.file_size = self.file_size.min(file_size);
        self
    }

    /// Whether its times prove that nothing was written since it was opened.
    pub fn is_untouched(&self) -> bool {
        let same = |now: fs::Stat| {
            sight::stamp(&now).is_as(&self.stamp) && sight::mtime(&now) == self.mtime
        };
        self.frozen || (!self.fresh && fs::fstat(&self.file).is_ok_and(same))
    }

    /// Whether the bytes that were read, whose hash this is, were all there at one instant.
    ///
    /// They were if a second reading agrees with the first: at the instant between the two.
    pub fn held_still(&self, hash: &[u8; 32]) -> bool {
        self.is_untouched() || self.hash().is_ok_and(|again| again == *hash)
    }

    pub fn hash(&self) -> io::Result<[u8; 32]> {
        edit::hash_prefix(self, self.size())
    }

    /// A consistent copy in an unnamed file in `scratch`, for a file that never holds still for
    /// as long as the rounds take.
    pub fn frozen(&self, scratch: &Path) -> io::Result<Self> {
        let mut copy = tempfile::tempfile_in(scratch)?;
        for _ in 0..FREEZE_TRIES {
            let now = Self::new(self.file.try_clone()?, false)?;
            io::Seek::rewind(&mut copy)?;
            let mut hasher = blake3::Hasher::new();
            let copied = edit::for_each_chunk(&now, 0..now.size(), |chunk| {
                hasher.update(chunk);
                copy.write_all(chunk)
            });
            if copied.is_ok() && now.held_still(hasher.finalize().as_bytes()) {
                return Ok(Self { file: copy.into(), frozen: true, ..now });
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
