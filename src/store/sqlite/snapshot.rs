//! A consistent copy of a database, made while its writer goes on.
//!
//! With a write-ahead log, the copy is the database with the log's committed pages applied. A
//! concurrent checkpoint does no harm, since it writes only pages from the log. The copy is wrong
//! only if the log restarts, which changes the log's header.
//!
//! With a rollback journal, the copy is right if the file did not change and no commit was under
//! way. Only after repeated failures is a read lock taken, which blocks the writer for the length
//! of one local copy.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use super::wal::{self, Committed};
use super::{Companion, Database, SHARED_LOCK, has_magic, may_be_database, with_log};
use crate::store::{Index, LiveFile, Root, range_lock};
use crate::tree::RelPath;

/// The byte of the shared memory that a reader of the database file locks (`WAL_READ_LOCK(0)`).
/// While it is held a checkpoint does nothing, so the log starts again at most once. Writers do
/// not wait for it.
const CHECKPOINT_LOCK: Range<u32> = 123..124;
/// Chosen: trades wasted copies against blocking the database's writer.
const TRIES_WITHOUT_LOCK: usize = 8;
/// Chosen so that the tries, `PAUSE` apart, outlast a commit of two seconds.
const MAX_TRIES: usize = 100;
const PAUSE: Duration = Duration::from_millis(20);

/// What to send for `file`, which was opened at `path`. For a database that is in use, this is a
/// copy in an unnamed file beside the `index`.
pub fn open(root: &Root, path: &RelPath, file: LiveFile, index: &Index) -> io::Result<LiveFile> {
    if !may_be_database(file.file_size) || !has_magic(file.handle()) {
        return Ok(file);
    }
    let database = Database { root, path: path.clone(), file: file.handle().try_clone()? };
    let has_log = database.companion(Companion::Log).is_some_and(|log| wal::header(&log).is_some());
    let is_at_rest = !has_log && !database.is_locked() && file.is_untouched();
    if is_at_rest || database.has_hot_journal() {
        return Ok(file.only_if_untouched());
    }
    let snapshot = database.snapshot(&index.scratch());
    range_lock::release(&database.file, SHARED_LOCK);
    snapshot
}

impl Database<'_> {
    fn snapshot(&self, scratch: &Path) -> io::Result<LiveFile> {
        let shared_memory = self.companion(Companion::SharedMemory);
        for tried in 0..MAX_TRIES {
            crate::store::check_interrupt()?;
            if let Some(memory) = &shared_memory {
                let _ = range_lock::try_share(memory, CHECKPOINT_LOCK);
            }
            if tried >= TRIES_WITHOUT_LOCK {
                let _ = range_lock::try_share(&self.file, SHARED_LOCK);
            }
            match self.try_snapshot(scratch, tried + 1 == MAX_TRIES) {
                Ok(Some(snapshot)) => return Ok(snapshot),
                Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
                    return Err(io::Error::other(format!("its snapshot failed: {error}")));
                }
                _ => std::thread::sleep(PAUSE),
            }
        }
        Err(io::Error::other("it is a database in the middle of a long transaction"))
    }

    /// `None` if the writer got in the way.
    fn try_snapshot(&self, scratch: &Path, is_last: bool) -> io::Result<Option<LiveFile>> {
        let log = self.companion(Companion::Log).and_then(|log| Some((wal::header(&log)?, log)));
        let now = LiveFile::new(self.file.try_clone()?, false)?;
        let Some((header, log)) = log else {
            if self.is_being_written(is_last) {
                return Ok(None);
            }
            let (copy, hash) = now.copy_to(scratch)?;
            let is_consistent = !self.is_being_written(is_last) && now.held_still(&hash);
            return Ok(is_consistent.then(|| now.with_contents(copy, now.file_size)));
        };
        let (mtime, stamp) = with_log(now.mtime, now.stamp, &rustix::fs::fstat(&log)?);
        let (copy, _) = now.copy_to(scratch)?;
        let committed = Committed::read(&log, &header);
        committed.iter().try_for_each(|committed| committed.apply(&log, &copy))?;
        let inode = |file: &File| file.metadata().ok().map(|stat| stat.ino());
        let is_same_log =
            self.companion(Companion::Log).is_some_and(|named| inode(&named) == inode(&log));
        let size = committed.map_or(now.file_size, |committed| committed.database_size());
        let mut snapshot = now.with_contents(copy, size);
        (snapshot.mtime, snapshot.stamp) = (mtime, stamp);
        Ok((is_same_log && wal::header(&log) == Some(header)).then_some(snapshot))
    }

    /// Whether the file may be halfway between two committed states.
    fn is_being_written(&self, is_last_try: bool) -> bool {
        if self.companion(Companion::Log).is_some_and(|log| wal::header(&log).is_some()) {
            return true;
        }
        // Some programs never release their lock. For those, the journal shows when they write.
        let has_no_journal = || self.companion(Companion::Journal).is_none() && !is_last_try;
        range_lock::is_locked_exclusively(&self.file, SHARED_LOCK)
            && (self.journal_is_in_use() || has_no_journal())
    }
}
