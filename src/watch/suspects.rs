//! Files that a program may be writing to through `mmap`.
//!
//! Such a write gives no event. It changes the file's time only if the page was clean, so further
//! writes leave no trace until the kernel has written the page back. These files are therefore
//! compared by their contents from time to time, which costs no bytes.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::tree::{Entry, RelPath};

/// How long a page may stay dirty. By default Linux writes it back within 35 s
/// (`vm.dirty_expire_centisecs` plus `vm.dirty_writeback_centisecs`); the rest is margin.
const DIRTY_FOR: Duration = Duration::from_secs(60);
/// Past this many suspects, the oldest is dropped. Chosen: a program maps few files for writing,
/// and each suspect is read repeatedly.
const MAX_SUSPECTS: usize = 64;
/// Each file is read at no more than this many bytes a second on average. Chosen: a few percent of
/// what a small machine can hash.
const READ_RATE: u64 = 2 << 20;

struct Suspect {
    changed: Instant,
    /// The file has changed without an event, so it stays a suspect until it is closed.
    is_mapped: bool,
    next_check: Instant,
}

#[derive(Default)]
pub struct Suspects(BTreeMap<RelPath, Suspect>);

impl Suspects {
    /// Notes a file that has been seen to change, with or without an event.
    pub fn note(&mut self, entry: &Entry, had_event: bool) {
        let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let age =
            since_epoch.abs_diff(Duration::from_nanos(entry.stamp.ctime_nanos.unsigned_abs()));
        if !entry.is_file() || entry.size() == 0 || (had_event && age > DIRTY_FOR) {
            return;
        }
        let now = Instant::now();
        let is_mapped = !had_event || self.0.get(&entry.path).is_some_and(|known| known.is_mapped);
        self.0.insert(
            entry.path.clone(),
            Suspect { changed: now, is_mapped, next_check: now + check_interval(entry) },
        );
        if self.0.len() > MAX_SUSPECTS {
            let oldest = self.0.iter().min_by_key(|(_, known)| (known.is_mapped, known.changed));
            oldest.map(|(path, _)| path.clone()).and_then(|path| self.0.remove(&path));
        }
    }

    pub fn close(&mut self, path: &RelPath) {
        self.0.remove(path);
    }

    /// The files of `listing` that are to be compared now.
    pub fn due(&mut self, listing: &BTreeMap<RelPath, Entry>) -> Vec<RelPath> {
        let (now, mut due) = (Instant::now(), Vec::new());
        self.0.retain(|path, suspect| {
            let Some(entry) = listing.get(path) else { return false };
            if now < suspect.next_check {
                return true;
            }
            suspect.next_check = now + check_interval(entry);
            due.push(path.clone());
            suspect.is_mapped || now < suspect.changed + DIRTY_FOR
        });
        due
    }
}

fn check_interval(entry: &Entry) -> Duration {
    Duration::from_secs(entry.size() / READ_RATE)
}
