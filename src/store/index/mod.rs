//! The index: hashes of files, what file systems made of attributes, and what mirrors hold.
//!
//! Losing the index loses no data: a failed read counts as a miss, and a damaged index is
//! recreated. A failed write leaves the old rows, so the writes that two-way mirrors rely on return
//! whether they succeeded.

mod aliases;
mod cap;
mod hashes;
mod kept;
mod mirrors;
#[cfg(test)]
pub mod pause;
mod records;
mod reserve;
mod upgrade;

use std::fs::{DirBuilder, File, OpenOptions, TryLockError};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};
use std::time::Duration;

pub use aliases::Alias;
pub use kept::KeptCopy;
pub use mirrors::MirrorId;
use parking_lot::Mutex;
pub use records::{Table, Transaction};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, TransactionBehavior};

/// The file name changes only for a schema that older releases cannot use. Compatible additions
/// keep the name and raise `SCHEMA_VERSION`.
const FILE_NAME: &str = "index-1.sqlite";
const SCHEMA: &str = "
    PRAGMA auto_vacuum = FULL;
    PRAGMA journal_mode = WAL;
    BEGIN IMMEDIATE;
    CREATE TABLE IF NOT EXISTS hash(device INTEGER, inode INTEGER, version BLOB, hash BLOB, UNIQUE(device, inode));
    CREATE TABLE IF NOT EXISTS alias(path BLOB PRIMARY KEY, attrs BLOB) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS mirror(id INTEGER PRIMARY KEY, origin BLOB);
    CREATE TABLE IF NOT EXISTS entry(mirror INTEGER, path BLOB, entry BLOB, sketch INTEGER,
        PRIMARY KEY(mirror, path)) WITHOUT ROWID;
    CREATE INDEX IF NOT EXISTS entry_sketch ON entry(sketch) WHERE sketch IS NOT NULL;
    CREATE TABLE IF NOT EXISTS sketch(key INTEGER UNIQUE, bytes BLOB);
    CREATE TABLE IF NOT EXISTS record(scope INTEGER, path BLOB, value BLOB,
        PRIMARY KEY(scope, path)) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS recent(mirror INTEGER UNIQUE);
    CREATE TABLE IF NOT EXISTS kept(key INTEGER UNIQUE, credit INTEGER, bytes BLOB);
    PRAGMA user_version = 3;
    COMMIT;";
/// What `SCHEMA` sets. Earlier versions lack the last tables, which are added when it is opened.
const SCHEMA_VERSION: i64 = 3;
/// Together these make the one second that `lock_briefly` waits.
const LOCK_TRIES: u32 = 100;
const LOCK_PAUSE: Duration = Duration::from_millis(10);
/// The wait for another process's write. Chosen: trades stalling against going without the index.
const BUSY_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    /// A power cut may undo the last writes.
    Eventual,
    Synced,
}

#[derive(Clone)]
pub struct Index {
    shared: Arc<SharedIndex>,
    /// Each write is rolled back.
    discards_writes: bool,
}

struct SharedIndex {
    folder: PathBuf,
    /// The open connection, and the inode of its database file.
    connection: Mutex<Option<(Connection, u64)>>,
    unsaved_hashes: Mutex<Vec<hashes::HashRow>>,
    warned: Once,
    run: [u8; 4],
}

impl Index {
    /// Nothing is opened or created until something is to be stored.
    pub fn in_folder(folder: &Path) -> Self {
        let shared = Arc::new(SharedIndex {
            folder: folder.into(),
            connection: Mutex::default(),
            unsaved_hashes: Mutex::default(),
            warned: Once::new(),
            run: getrandom::u32().unwrap_or_else(|_| std::process::id()).to_le_bytes(),
        });
        Self { shared, discards_writes: false }
    }

    /// The same index for a dry run. A write runs and reports success, and is then rolled back.
    pub fn discarding_writes(&self) -> Self {
        Self { discards_writes: true, ..self.clone() }
    }

    pub fn discards_writes(&self) -> bool {
        self.discards_writes
    }

    fn exists(&self) -> bool {
        self.shared.connection.lock().is_some() || self.folder().join(FILE_NAME).exists()
    }

    pub fn folder(&self) -> &Path {
        &self.shared.folder
    }

    /// A random id that distinguishes this process from all other users of the index.
    pub fn run(&self) -> [u8; 4] {
        self.shared.run
    }

    /// A folder for unnamed copies of files, which may be too large for `/tmp`.
    pub fn scratch(&self) -> PathBuf {
        if self.folder().is_dir() { self.folder().into() } else { std::env::temp_dir() }
    }

    fn read<T>(&self, query: impl FnMut(&mut Connection) -> rusqlite::Result<T>) -> Option<T> {
        self.exists().then(|| self.with(query)).flatten()
    }

    fn write(&self, change: impl FnMut(&Connection) -> rusqlite::Result<()>) -> bool {
        self.write_with(Durability::Eventual, change)
    }

    fn write_with(
        &self,
        durability: Durability,
        mut change: impl FnMut(&Connection) -> rusqlite::Result<()>,
    ) -> bool {
        self.close_if_removed();
        if self.discards_writes && !self.exists() {
            let blank = Connection::open_in_memory();
            return blank
                .and_then(|blank| blank.execute_batch(SCHEMA).and_then(|()| change(&blank)))
                .is_ok();
        }
        #[cfg(test)]
        pause::at_write();
        let written = self.with(|connection| {
            // With a write-ahead log, only FULL syncs at a commit.
            let level = if durability == Durability::Synced { "FULL" } else { "NORMAL" };
            connection.pragma_update(None, "synchronous", level)?;
            let transaction =
                connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            change(&transaction)?;
            if self.discards_writes { transaction.rollback() } else { transaction.commit() }
        });
        #[cfg(test)]
        pause::at_write();
        written.is_some()
    }

    fn with<T>(&self, mut action: impl FnMut(&mut Connection) -> rusqlite::Result<T>) -> Option<T> {
        let (mut connection, path) = (self.shared.connection.lock(), self.folder().join(FILE_NAME));
        for _ in 0..2 {
            let opened = connection.take().map_or_else(|| self.open(&path), Ok);
            let error = match opened.and_then(|opened| action(&mut connection.insert(opened).0)) {
                Ok(value) => return Some(value),
                Err(error) => error,
            };
            let lack_of_room =
                [ErrorCode::DiskFull, ErrorCode::SystemIoFailure, ErrorCode::CannotOpen];
            if error.sqlite_error_code().is_some_and(|code| lack_of_room.contains(&code))
                && reserve::release(self.folder())
            {
                continue;
            }
            // SQLite reports a missing table or column as `Unknown`.
            let damage = [ErrorCode::DatabaseCorrupt, ErrorCode::NotADatabase, ErrorCode::Unknown];
            if error.sqlite_error_code().is_some_and(|code| !damage.contains(&code)) {
                let path = path.display();
                self.shared.warned.call_once(|| {
                    tracing::warn!("the index {path} is not usable ({error}); going on without it")
                });
                return None;
            }
            tracing::warn!("the index {} is damaged ({error}); starting it afresh", path.display());
            *connection = None;
            self.remove_files(&["", "-wal", "-shm"]);
        }
        None
    }

    /// Closes the connection if its file was removed, by a user or by a process that found damage.
    fn close_if_removed(&self) {
        let named = self.folder().join(FILE_NAME).metadata().ok().map(|file| file.ino());
        if let Some((stale, _)) =
            self.shared.connection.lock().take_if(|open| Some(open.1) != named)
        {
            // Otherwise closing would delete the log by name, and that name may now belong to the
            // new database.
            let _ = stale.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true);
        }
    }

    fn remove_files(&self, endings: &[&str]) {
        for ending in endings {
            let _ = std::fs::remove_file(self.folder().join(format!("{FILE_NAME}{ending}")));
        }
    }

    fn open(&self, path: &Path) -> rusqlite::Result<(Connection, u64)> {
        // The index is private because sketches reveal file contents. SQLite gives its other files
        // the mode of this one. An existing file is never opened here, since closing a descriptor
        // drops the process's POSIX locks on it.
        let _ = DirBuilder::new().recursive(true).mode(0o700).create(self.folder());
        let _one_at_a_time = File::open(self.folder()).inspect(lock_briefly);
        let created = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
        if let (Ok(file), Ok(folder)) = (created, self.folder().metadata()) {
            // SQLite finds these files by name, and another process may still be using those of a
            // removed database.
            self.remove_files(&["-wal", "-shm"]);
            // When root makes the service's index, the service must be able to use it.
            let _ = std::os::unix::fs::fchown(&file, Some(folder.uid()), Some(folder.gid()));
        }
        let connection = Connection::open(path)?;
        connection.busy_timeout(BUSY_TIMEOUT)?;
        connection.execute_batch("PRAGMA journal_size_limit = 1048576;")?;
        if connection.pragma_query_value(None, "user_version", |row| row.get::<_, i64>(0))?
            < SCHEMA_VERSION
        {
            connection.execute_batch("PRAGMA synchronous = NORMAL;")?;
            connection.execute_batch(SCHEMA)?;
        }
        Ok((connection, path.metadata().map_or(0, |file| file.ino())))
    }
}

/// Locks the folder, but gives up after a second, since a transfer into it may hold the lock too.
fn lock_briefly(folder: &File) {
    for _ in 0..LOCK_TRIES {
        match folder.try_lock() {
            Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_PAUSE),
            _ => return,
        }
    }
}

fn encode(value: &impl serde::Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).unwrap_or_default()
}
