//! Live SQLite databases.
//!
//! A database and the files beside it only make sense together, and cannot be copied one after the
//! other. So a database is listed and read as the one file that it would be after a checkpoint.

mod snapshot;
mod wal;

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::fs::{self, FileType, OFlags, Stat};
pub use snapshot::open;

use super::scan::attr_policy;
use super::{Root, range_lock};
use crate::tree::{Entry, Kind, RelPath, Stamp, Time};

/// The first bytes of a database and of a rollback journal, from SQLite's file format document.
const MAGIC: &[u8; 16] = b"SQLite format 3\0";
const JOURNAL_MAGIC: [u8; 8] = [0xd9, 0xd5, 0x05, 0xf9, 0x20, 0xa1, 0x63, 0xd7];
/// Every page size is a multiple of this.
const MIN_PAGE_SIZE: u64 = 512;
/// The bytes of a database that SQLite locks (`os.h`). Readers share the last 510, and a writer
/// locks those exclusively while it changes the file.
const ALL_LOCKS: Range<u32> = 0x4000_0000..0x4000_0200;
const SHARED_LOCK: Range<u32> = 0x4000_0002..0x4000_0200;

/// A file that SQLite keeps beside a database.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Companion {
    Log,
    /// An index of the log, which SQLite builds anew when it is missing.
    SharedMemory,
    Journal,
}

impl Companion {
    const ALL: [Self; 3] = [Self::Log, Self::SharedMemory, Self::Journal];

    fn suffix(self) -> &'static [u8] {
        match self {
            Self::Log => b"-wal",
            Self::SharedMemory => b"-shm",
            Self::Journal => b"-journal",
        }
    }

    /// The path of this companion of `database`.
    pub fn of(self, database: &RelPath) -> Option<RelPath> {
        RelPath::new(&[database.bytes(), self.suffix()].concat()).ok()
    }

    /// If `path` is named like a companion, returns which one and the path of its database.
    pub fn named(path: &RelPath) -> Option<(Self, RelPath)> {
        Self::ALL.into_iter().find_map(|companion| {
            let database = RelPath::new(path.bytes().strip_suffix(companion.suffix())?).ok()?;
            (!database.is_root()).then_some((companion, database))
        })
    }
}

pub struct Database<'a> {
    root: &'a Root,
    path: RelPath,
    file: File,
}

impl<'a> Database<'a> {
    /// `None` if there is no database at `path`.
    pub fn at(root: &'a Root, path: &RelPath) -> Option<Self> {
        let file = open_file(root, path).filter(has_magic)?;
        Some(Self { root, path: path.clone(), file })
    }

    /// The database at the path of `entry`, if its log holds anything.
    pub fn with_log(root: &'a Root, entry: &Entry) -> Option<Self> {
        (entry.is_file() && may_be_database(entry.size())).then_some(())?;
        wal::header(&open_companion(root, &entry.path, Companion::Log)?)?;
        Self::at(root, &entry.path)
    }

    fn companion(&self, companion: Companion) -> Option<File> {
        open_companion(self.root, &self.path, companion)
    }

    /// Whether the journal holds pages that undo a transaction.
    fn journal_is_in_use(&self) -> bool {
        let mut magic = [0; 8];
        let read = self.companion(Companion::Journal).map(|file| file.read_exact_at(&mut magic, 0));
        read.is_some_and(|read| read.is_ok()) && magic == JOURNAL_MAGIC
    }

    /// Whether a writer died in a transaction. The database is then consistent only together with
    /// its journal, so both are sent as they are.
    pub fn has_hot_journal(&self) -> bool {
        self.journal_is_in_use() && !self.is_locked() && self.journal_is_in_use()
    }

    pub fn is_locked(&self) -> bool {
        range_lock::is_locked(&self.file, ALL_LOCKS)
    }

    /// Gives the database's `entry` the size, time and stamp that its snapshot has.
    pub fn describe(&self, entry: &mut Entry) {
        let Some(log) = self.companion(Companion::Log) else { return };
        let Some((header, stat)) = wal::header(&log).zip(fs::fstat(&log).ok()) else { return };
        (entry.attrs.mtime, entry.stamp) = with_log(entry.attrs.mtime, entry.stamp, &stat);
        if let Some(committed) = wal::Committed::read(&log, &header) {
            entry.kind = Kind::File { size: committed.database_size(), hash: None };
        }
    }
}

/// A database has changed when either it or its log has.
fn with_log(mtime: Time, stamp: Stamp, log: &Stat) -> (Time, Stamp) {
    let other = attr_policy::stamp(log);
    let (ctime_nanos, racy) = (stamp.ctime_nanos.max(other.ctime_nanos), stamp.racy || other.racy);
    (mtime.max(attr_policy::mtime(log)), Stamp { ctime_nanos, racy, ..stamp })
}

pub fn may_be_database(size: u64) -> bool {
    size > 0 && size.is_multiple_of(MIN_PAGE_SIZE)
}

fn has_magic(file: &File) -> bool {
    let mut magic = [0; 16];
    file.read_exact_at(&mut magic, 0).is_ok() && magic == *MAGIC
}

fn open_companion(root: &Root, database: &RelPath, companion: Companion) -> Option<File> {
    open_file(root, &companion.of(root.on_disk(database))?)
}

/// Only a regular file is opened, since opening a device or a FIFO has effects of its own.
fn open_file(root: &Root, path: &RelPath) -> Option<File> {
    let stat = fs::fstat(root.open_at(path, OFlags::PATH).ok()?).ok()?;
    (FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile).then_some(())?;
    root.open_at(path, OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY).ok().map(File::from)
}
