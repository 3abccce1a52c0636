//! Holds a batch back while it seems to be half of a larger change, which would cost far more in two
//! passes than in one.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use super::seen::Seen;
use crate::store::Scan;
use crate::tree::{Entry, PathSet};

/// A batch is held until its cause has been still for this long. Chosen: trades lag against bytes.
const QUIET: Duration = Duration::from_millis(1200);
/// The longest that a batch is held for a file, and for a tree. Chosen: they bound the lag while a
/// file keeps growing, or new files keep coming.
const MAX_FILE_HOLD: Duration = Duration::from_secs(5);
const MAX_TREE_HOLD: Duration = Duration::from_secs(20);
/// How often a held batch is examined again. Chosen: a small part of `QUIET`.
pub const HOLD_TICK: Duration = Duration::from_millis(200);
/// Only a change of more bytes than this is held. Chosen: below it, sending too early wastes few.
const HELD_SIZE: u64 = 64 << 10;

pub struct Hold {
    since: Instant,
    /// Once files have been seen missing: how many paths had gone or come, and since when.
    moving: Option<(usize, Instant)>,
}

impl Hold {
    pub fn new() -> Self {
        Self { since: Instant::now(), moving: None }
    }

    /// Whether to hold back `scan`, which is complete beneath `covered`.
    pub fn goes_on(&mut self, seen: &Seen, scan: &Scan, covered: &PathSet) -> bool {
        self.has_moving_files(seen, scan, covered) || self.has_unfinished_file(seen, scan)
    }

    /// A large file that has just appeared or shrunk is probably half written, or about to be renamed
    /// over another.
    fn has_unfinished_file(&self, seen: &Seen, scan: &Scan) -> bool {
        let is_unfinished = |entry: &Entry| {
            let is_doubtful = match seen.listing.get(&entry.path) {
                Some(before) => before.size() > entry.size() + HELD_SIZE,
                None => entry.size() > HELD_SIZE,
            };
            is_doubtful && age(entry) < QUIET
        };
        self.since.elapsed() < MAX_FILE_HOLD && scan.entries.iter().any(is_unfinished)
    }

    /// Files that have gone may come back under other names, as when a release is deleted and the next
    /// is unpacked. The mirror needs the old ones to build the new.
    fn has_moving_files(&mut self, seen: &Seen, scan: &Scan, covered: &PathSet) -> bool {
        let total = |sum: (usize, u64), entry: &Entry| (sum.0 + 1, sum.1 + entry.size());
        let gone = seen.missing_from(scan, covered).fold((0, 0), total);
        let come = scan
            .entries
            .iter()
            .filter(|entry| !seen.listing.contains_key(&entry.path))
            .fold((0, 0), total);
        let is_moving = match self.moving {
            Some((paths, _)) => paths != gone.0 + come.0,
            None => gone.1 > HELD_SIZE && gone.1 > come.1,
        };
        if is_moving {
            self.moving = Some((gone.0 + come.0, Instant::now()));
        }
        self.since.elapsed() < MAX_TREE_HOLD
            && self.moving.is_some_and(|(_, since)| since.elapsed() < QUIET)
    }
}

fn age(entry: &Entry) -> Duration {
    let written = Duration::new(entry.attrs.mtime.seconds.max(0) as u64, entry.attrs.mtime.nanos);
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().abs_diff(written)
}
