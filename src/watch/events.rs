//! inotify events, gathered into batches. They are only hints of where to look.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use notify::event::{EventKind, ModifyKind};
use parking_lot::{Condvar, Mutex};

use crate::tree::RelPath;

/// A batch goes once events have stopped for the first time, or have gone on for the second.
const SETTLE: (Duration, Duration) = (Duration::from_millis(60), Duration::from_millis(400));
/// A batch that begins within the first time of the one before is part of a trickle of changes.
/// Each pass costs some 300 bytes, so fewer are made then.
const SETTLE_TRICKLE: (Duration, Duration) =
    (Duration::from_millis(400), Duration::from_millis(1500));
/// Deletions wait longer, so that a folder that is being emptied is seen empty, and not halfway.
const SETTLE_DELETIONS: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(3));
/// With more touched paths than this, one scan of everything is quicker.
const MAX_TOUCHED: usize = 10_000;

#[derive(Default)]
pub struct Batch {
    /// Each path, and whether all beneath it must be looked at too.
    pub touched: BTreeMap<RelPath, bool>,
    /// The files that a writer has closed.
    pub closed: BTreeSet<RelPath>,
    /// Events were lost.
    pub everything: bool,
}

#[derive(Default)]
struct Gathered {
    batch: Batch,
    /// When the first and the last event came, and the last deletion.
    first: Option<Instant>,
    last: Option<Instant>,
    last_deletion: Option<Instant>,
    /// When the batch that is being looked at began.
    in_hand: Option<Instant>,
    /// The last event of the batches before.
    earlier: Option<Instant>,
    closed: bool,
}

impl Gathered {
    /// When the batch goes, unless more events come. `None` if there are none.
    fn due(&self) -> Option<Instant> {
        let first = self.first?;
        let due =
            |last: Option<Instant>, (quiet, longest)| Some((last? + quiet).min(first + longest));
        let trickles = self.earlier.is_some_and(|earlier| first < earlier + SETTLE_TRICKLE.0);
        due(self.last, if trickles { SETTLE_TRICKLE } else { SETTLE })
            .max(due(self.last_deletion, SETTLE_DELETIONS))
    }
}

#[derive(Default)]
pub struct Events {
    gathered: Mutex<Gathered>,
    arrived: Condvar,
}

impl Events {
    /// When the oldest event came that has not been looked into.
    pub fn pending_since(&self) -> Option<Instant> {
        let gathered = self.gathered.lock();
        gathered.in_hand.or(gathered.first)
    }

    pub fn close(&self) {
        self.gathered.lock().closed = true;
        self.arrived.notify_all();
    }

    pub fn note(&self, paths: Vec<RelPath>, kind: EventKind, everything: bool) {
        let (gathered, now) = (&mut *self.gathered.lock(), Instant::now());
        let deep = !kind.is_access()
            && !matches!(kind, EventKind::Modify(ModifyKind::Data(_) | ModifyKind::Metadata(_)));
        gathered.batch.closed.extend(paths.iter().filter(|_| kind.is_access()).cloned());
        paths.into_iter().for_each(|path| *gathered.batch.touched.entry(path).or_default() |= deep);
        if everything || gathered.batch.touched.len() > MAX_TOUCHED {
            gathered.batch = Batch { everything: true, ..Batch::default() };
        }
        gathered.last = Some(now);
        gathered.last_deletion = kind.is_remove().then_some(now).or(gathered.last_deletion);
        if gathered.first.is_none() {
            gathered.first = Some(now);
            self.arrived.notify_all();
        }
    }

    /// The next batch, which is empty if `timeout` passes first. `None` once closed.
    pub fn next(&self, timeout: Duration) -> Option<Batch> {
        let (mut gathered, idle_until) = (self.gathered.lock(), Instant::now() + timeout);
        while !gathered.closed {
            let due = gathered.due().unwrap_or(idle_until);
            if Instant::now() >= due {
                let Gathered { batch, first, last, in_hand, earlier, .. } =
                    std::mem::take(&mut *gathered);
                (gathered.in_hand, gathered.earlier) = (in_hand.or(first), last.or(earlier));
                return Some(batch);
            }
            self.arrived.wait_until(&mut gathered, due);
        }
        None
    }

    /// All batches so far have been passed on.
    pub fn done(&self) {
        self.gathered.lock().in_hand = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lone_change_goes_soon_and_a_trickle_is_gathered() {
        let start = Instant::now();
        let at = |millis| Some(start + Duration::from_millis(millis));
        for (name, earlier, last, last_deletion, due) in [
            ("lone", 0, 1000, None, 1060),
            ("unceasing", 0, 1390, None, 1400),
            ("trickle", 800, 1000, None, 1400),
            ("unceasing trickle", 800, 2400, None, 2500),
            ("deletion", 0, 1000, at(1000), 1250),
        ] {
            let (earlier, first, last) = (at(earlier), at(1000), at(last));
            let gathered = Gathered { earlier, first, last, last_deletion, ..Gathered::default() };
            assert_eq!(gathered.due(), at(due), "{name}");
        }
    }
}
