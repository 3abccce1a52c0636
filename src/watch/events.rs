//! inotify events, gathered into batches. They are only hints of where to look.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use notify::event::{EventKind, ModifyKind};
use parking_lot::{Condvar, Mutex};

use crate::tree::RelPath;

/// A batch is sent after `quiet` without events, or `max_wait` after its first event.
#[derive(Clone, Copy)]
struct Debounce {
    quiet: Duration,
    max_wait: Duration,
}

/// The usual wait. Chosen: trades lag against the number of passes.
const SETTLE: Debounce =
    Debounce { quiet: Duration::from_millis(60), max_wait: Duration::from_millis(400) };
/// The wait during a trickle of changes, that is, when a batch begins less than `quiet` after the
/// last event of the previous one. Chosen: each pass costs about 300 bytes, so this accepts more
/// lag for fewer passes.
const SETTLE_TRICKLE: Debounce =
    Debounce { quiet: Duration::from_millis(400), max_wait: Duration::from_millis(1500) };
/// Deletions wait longer, so that a folder that is being emptied is seen empty, not half empty.
/// Chosen: trades lag against the size of folder for which that holds.
const SETTLE_DELETIONS: Debounce =
    Debounce { quiet: Duration::from_millis(250), max_wait: Duration::from_secs(3) };
/// With more touched paths than this, the whole tree is scanned instead. Chosen: trades one lookup
/// for each path against the cost of a full scan.
const MAX_TOUCHED: usize = 10_000;

#[derive(Default)]
pub struct Batch {
    /// Each path, and whether all beneath it must be looked at too.
    pub touched: BTreeMap<RelPath, bool>,
    /// The files that a writer has closed.
    pub closed: BTreeSet<RelPath>,
    /// Events were lost or too many, so the whole tree must be scanned.
    pub everything: bool,
}

#[derive(Default)]
struct EventQueue {
    batch: Batch,
    /// When the first and the last event came, and the last deletion.
    first: Option<Instant>,
    last: Option<Instant>,
    last_deletion: Option<Instant>,
    /// When the first event came of the batch that is being processed.
    processing_since: Option<Instant>,
    /// When the last event of the earlier batches came.
    previous_event: Option<Instant>,
    closed: bool,
}

impl EventQueue {
    /// When the batch will be sent, unless more events come. `None` if it has no events.
    fn due(&self) -> Option<Instant> {
        let first = self.first?;
        let due = |last: Option<Instant>, wait: Debounce| {
            Some((last? + wait.quiet).min(first + wait.max_wait))
        };
        let trickles = self
            .previous_event
            .is_some_and(|previous_event| first < previous_event + SETTLE_TRICKLE.quiet);
        due(self.last, if trickles { SETTLE_TRICKLE } else { SETTLE })
            .max(due(self.last_deletion, SETTLE_DELETIONS))
    }
}

#[derive(Default)]
pub struct Events {
    queue: Mutex<EventQueue>,
    arrived: Condvar,
}

impl Events {
    /// When the oldest unprocessed event came.
    pub fn pending_since(&self) -> Option<Instant> {
        let queue = self.queue.lock();
        queue.processing_since.or(queue.first)
    }

    pub fn close(&self) {
        self.queue.lock().closed = true;
        self.arrived.notify_all();
    }

    pub fn note(&self, paths: Vec<RelPath>, kind: EventKind, everything: bool) {
        let (queue, now) = (&mut *self.queue.lock(), Instant::now());
        let deep = !kind.is_access()
            && !matches!(kind, EventKind::Modify(ModifyKind::Data(_) | ModifyKind::Metadata(_)));
        queue.batch.closed.extend(paths.iter().filter(|_| kind.is_access()).cloned());
        paths.into_iter().for_each(|path| *queue.batch.touched.entry(path).or_default() |= deep);
        if everything || queue.batch.touched.len() > MAX_TOUCHED {
            queue.batch = Batch { everything: true, ..Batch::default() };
        }
        queue.last = Some(now);
        queue.last_deletion = kind.is_remove().then_some(now).or(queue.last_deletion);
        if queue.first.is_none() {
            queue.first = Some(now);
            self.arrived.notify_all();
        }
    }

    /// The next batch, which is empty if `timeout` passes first. `None` once closed.
    pub fn next(&self, timeout: Duration) -> Option<Batch> {
        let (mut queue, idle_until) = (self.queue.lock(), Instant::now() + timeout);
        while !queue.closed {
            let due = queue.due().unwrap_or(idle_until);
            if Instant::now() >= due {
                let EventQueue { batch, first, last, processing_since, previous_event, .. } =
                    std::mem::take(&mut *queue);
                (queue.processing_since, queue.previous_event) =
                    (processing_since.or(first), last.or(previous_event));
                return Some(batch);
            }
            self.arrived.wait_until(&mut queue, due);
        }
        None
    }

    /// Records that all batches so far have been processed.
    pub fn done(&self) {
        self.queue.lock().processing_since = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lone_change_goes_soon_and_a_trickle_is_gathered() {
        let start = Instant::now();
        let at = |millis| Some(start + Duration::from_millis(millis));
        for (name, previous_event, last, last_deletion, due) in [
            ("lone", 0, 1000, None, 1060),
            ("unceasing", 0, 1390, None, 1400),
            ("trickle", 800, 1000, None, 1400),
            ("unceasing trickle", 800, 2400, None, 2500),
            ("deletion", 0, 1000, at(1000), 1250),
        ] {
            let (previous_event, first, last) = (at(previous_event), at(1000), at(last));
            let queue =
                EventQueue { previous_event, first, last, last_deletion, ..EventQueue::default() };
            assert_eq!(queue.due(), at(due), "{name}");
        }
    }
}
