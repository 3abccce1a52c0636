//! Driving the protocol over a link and the disk.
//!
//! A [`Sender`] lists its [`Sources`] and offers them in *passes*; a [`Receiver`] takes each pass
//! into its destination. They run on ordinary threads and know nothing of who dialled.
//! [`two_way`] lets the two roles take turns on one link.

mod backlog;
mod follow;
pub mod guards;
mod held_folders;
mod lists;
mod news;
mod receive;
mod send;
mod similar;
mod sources;
#[cfg(test)]
mod tests;
pub mod two_way;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

pub use backlog::{Backlog, Coverage};
pub use follow::Follow;
pub use held_folders::HeldFolders;
pub use lists::{receive_report, send_report};
pub use news::{News, NewsSource, NoNews, StartWatching, WatchedSource};
pub use receive::{Receiver, Visibility};
pub use send::{Changes, Memory, PassResult, PatchCache, Sender, SenderState, offer};
pub use sources::Sources;

use crate::delta::bundle::VerifyTag;
use crate::edit::truncate_hash;
use crate::protocol::{Code, Failure, Result};
use crate::sketch::Seed;
use crate::store::{Index, Rights, Root, resolved};
use crate::tree::{PathSet, RelPath};

/// What the paths that a user or a peer names are relative to.
#[derive(Clone, Debug, PartialEq)]
pub enum Base {
    /// The working folder, with all the rights of this process.
    Account,
    /// A folder that nothing may leave.
    Share { name: String, folder: PathBuf, privileged: bool },
}

impl Base {
    pub fn rights(&self) -> Rights {
        Rights { privileged: !matches!(self, Self::Share { privileged: false, .. }) }
    }

    /// Opens the folder at `path`. The outer error is for a path that may not be named at all.
    fn open(&self, path: &[u8]) -> Result<io::Result<Root>> {
        use std::os::unix::ffi::OsStrExt;
        let Self::Share { name, folder, .. } = self else {
            let path = if path.is_empty() { b"." } else { path };
            return Ok(Root::open(std::ffi::OsStr::from_bytes(path).as_ref()));
        };
        let share = Root::open(folder)
            .map_err(|error| Code::FileIo.of(format_args!("the share {name}"), &error))?;
        let path = self.confined(path)?;
        match share.shown_as(name).sub(&path) {
            Err(error) if error.raw_os_error().is_none() => {
                Err(Code::Refused.of(format_args!("{name}/{path}"), &error))
            }
            opened => Ok(opened),
        }
    }

    fn confined(&self, path: &[u8]) -> Result<RelPath> {
        RelPath::normalised(path).map_err(|_| {
            Code::Refused.because(format_args!("{} leaves the share", self.show(path)))
        })
    }

    pub fn show(&self, path: &[u8]) -> String {
        match self {
            Self::Account => crate::tree::escape(path),
            Self::Share { name, .. } => format!("{name}/{}", crate::tree::escape(path)),
        }
    }
}

/// What all passes of a connection share.
#[derive(Clone)]
pub struct Context {
    pub index: Index,
    /// The user's cap on the size of the index.
    pub state_cap: Option<u64>,
    /// The key, the configuration and the state, which no two-way mirror may carry.
    pub private: Vec<PathBuf>,
    pub progress: Arc<Progress>,
    pub patch_cache: Arc<PatchCache>,
    pub held_folders: Arc<HeldFolders>,
    pub on_contention: OnContention,
}

/// How often a folder's lock is tried. Chosen to be about as long as a small pass holds it.
pub const LOCK_POLL: Duration = Duration::from_millis(20);
/// One second of tries at `LOCK_POLL`. Chosen so that short waits are silent.
const TRIES_BEFORE_WARNING: u32 = 50;

/// Waits before the next try at a folder's lock, after so many `tries`.
pub fn wait_for_lock(tries: u32) {
    if tries == TRIES_BEFORE_WARNING {
        tracing::warn!("waiting for another edsync that writes to the same folder");
    }
    std::thread::sleep(LOCK_POLL);
}

/// A callback that waits briefly while another writer holds a folder. Its arguments are the folder
/// and the number of tries so far.
type OnContention = Arc<dyn Fn(&Path, u32) + Send + Sync>;

impl Context {
    pub fn new(index: Index, state_cap: Option<u64>) -> Self {
        let on_contention = Arc::new(|_: &Path, tries| wait_for_lock(tries));
        let (private, progress, patch_cache, held_folders) = Default::default();
        Self { index, state_cap, private, progress, patch_cache, held_folders, on_contention }
    }

    /// The private paths that lie, or will lie, within `root`.
    fn private_within(&self, root: &Root) -> PathSet {
        use std::os::unix::ffi::OsStrExt;
        let root = root.path_of(&RelPath::default());
        let inside = self.private.iter().filter_map(|path| {
            RelPath::new(resolved(path).strip_prefix(&root).ok()?.as_os_str().as_bytes()).ok()
        });
        inside.filter(|path| !path.is_root()).collect()
    }

    /// The context for one run. A dry run reads the index, and all that it writes is discarded.
    pub fn for_run(&self, dry_run: bool) -> Self {
        let index = if dry_run { self.index.discarding_writes() } else { self.index.clone() };
        Self { index, ..self.clone() }
    }
}

/// Bytes of files, for a progress bar.
#[derive(Default)]
pub struct Progress {
    total: AtomicU64,
    done: AtomicU64,
}

impl Progress {
    pub fn expect(&self, bytes: u64) {
        self.total.fetch_add(bytes, Ordering::Relaxed);
    }

    pub fn advance(&self, bytes: u64) {
        self.done.fetch_add(bytes, Ordering::Relaxed);
    }

    /// Returns the bytes done and the total.
    pub fn get(&self) -> (u64, u64) {
        (self.done.load(Ordering::Relaxed), self.total.load(Ordering::Relaxed))
    }
}

/// A keyed hash of a file's contents and path, which the receiver verifies. Nobody without the seed
/// can aim for a collision, so 16 bytes of it are as good as the whole hash.
fn tag(seed: &Seed, path: &RelPath, hash: &[u8; 32]) -> VerifyTag {
    truncate_hash(seed.hasher().update(hash).update(path.bytes()).finalize().as_bytes())
}

/// A short check of `hash`. It is keyed anew for each attempt, so a collision does not repeat.
fn check<const N: usize>(seed: &Seed, attempt: u8, hash: &[u8; 32]) -> [u8; N] {
    truncate_hash(seed.hasher().update(hash).update(&[0, attempt]).finalize().as_bytes())
}

fn group_tag(seed: &Seed, tags: impl IntoIterator<Item = VerifyTag>) -> VerifyTag {
    let mut hasher = seed.hasher();
    tags.into_iter().for_each(|tag| _ = hasher.update(&tag));
    truncate_hash(hasher.finalize().as_bytes())
}

fn sketch_seed(seed: &Seed, file: u32, attempt: u8) -> Seed {
    seed.derive("file", u64::from(file) << 8 | u64::from(attempt))
}

/// Delta-encodes ascending numbers as the gaps between them.
fn to_gaps(numbers: impl IntoIterator<Item = u32>) -> impl Iterator<Item = u32> {
    numbers.into_iter().scan(0, |last, number| Some(number - std::mem::replace(last, number)))
}

/// Turns the next gap back into the number of a file, in a listing of `count`.
fn after_gap(last: &mut u32, gap: u32, count: usize) -> Result<u32> {
    let file = last.checked_add(gap).filter(|&file| (file as usize) < count);
    *last = file.ok_or_else(|| Failure::peer("the number of a file that was not offered"))?;
    Ok(*last)
}
