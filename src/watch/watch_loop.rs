//! The thread that keeps the listing of a watched source current.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::WatchState;
use super::events::Batch;
use super::hold::{HOLD_TICK, Hold};
use super::seen::Seen;
use super::suspects::Suspects;
use super::watches::Watches;
use crate::store::{Scan, resolved};
use crate::sync::{Context, News, Sources};
use crate::tree::{self, Entry, PathSet, RelPath};

/// How often to check whether the source was unmounted or replaced, which gives no event. Chosen:
/// trades lag against idle wake-ups.
const TICK: Duration = Duration::from_secs(1);
/// The shortest pause between scans where inotify misses ordinary changes. Chosen: trades lag
/// against CPU time.
const FALLBACK_POLL: Duration = Duration::from_secs(2);
/// That pause also lasts at least this many times as long as the last scan. Chosen: scans then take
/// about a tenth of the time.
const FALLBACK_PAUSE_FACTOR: u32 = 10;
/// The shortest pause between the scans that supplement a working inotify, which still misses
/// writes through `mmap` or through a hard link outside the source. Chosen: trades lag for those
/// writes against idle CPU time.
const QUIET_POLL: Duration = Duration::from_secs(4);
/// That pause also lasts at least this many times as long as the last scan. Chosen: scans then take
/// about 0.5% of the time.
const QUIET_PAUSE_FACTOR: u32 = 200;

pub struct WatchLoop {
    shared: Arc<WatchState>,
    context: Context,
    watches: Option<Watches>,
    /// Touched paths that were held back.
    held: Option<(Hold, BTreeMap<RelPath, bool>)>,
    suspects: Suspects,
    /// Files that a writer has closed, and that have yet to be looked at.
    closed: BTreeSet<RelPath>,
    next_check: Instant,
    next_poll: Instant,
}

impl WatchLoop {
    pub fn new(shared: Arc<WatchState>, context: Context) -> Self {
        let (next_check, next_poll) = (Instant::now() + shared.watching.rescan, Instant::now());
        let (suspects, closed) = Default::default();
        Self { shared, context, watches: None, held: None, suspects, closed, next_check, next_poll }
    }

    pub fn run(mut self) {
        let mut batch = Some(Batch::default());
        while let Some(next) = batch {
            self.handle(next);
            if self.held.is_none() {
                self.shared.events.done();
            }
            let due = if self.held.is_none() {
                self.next_check.min(self.next_poll)
            } else {
                self.next_check
            };
            let tick = if self.held.is_some() { HOLD_TICK } else { TICK };
            batch =
                self.shared.events.next(tick.min(due.saturating_duration_since(Instant::now())));
        }
    }

    /// Whether ordinary changes may come without an event, as those behind a symlink do.
    fn needs_polling(&self) -> bool {
        self.shared.options.copy_links
            || self.watches.as_ref().is_none_or(|watches| !watches.are_reliable())
    }

    fn handle(&mut self, mut batch: Batch) {
        let now = Instant::now();
        let check = now >= self.next_check;
        if check {
            self.next_check = now + self.shared.watching.rescan;
        }
        let opened = self
            .shared
            .sources()
            .and_then(|sources| Ok((sources.root_id(&self.context)?, sources)));
        let (known, scanned) = {
            let seen = self.shared.seen.lock();
            (seen.root_id, seen.scanned)
        };
        let Ok((root_id, sources)) = opened else {
            (self.watches, self.held, self.next_poll) = (None, None, now + TICK);
            *self.shared.seen.lock() = Seen { scanned: true, ..Seen::default() };
            if known.is_some() || !scanned {
                self.shared.announce(&News { check: true, ..News::default() });
            }
            return;
        };
        let replaced = known != Some(root_id);
        // Watches are added by path, and a symlink may now reach the same folder by another path.
        let moved = self.watches.as_ref().zip(sources.roots().next());
        let moved = moved.is_some_and(|(old, now)| old.root != now.path_of(&RelPath::default()));
        if replaced || moved {
            self.watches = self.watch(&sources);
        }
        let held = self.held.take();
        held.iter()
            .flat_map(|held| &held.1)
            .for_each(|(path, deep)| *batch.touched.entry(path.clone()).or_default() |= deep);
        self.closed.append(&mut batch.closed);
        let problems = self.shared.seen.lock().problems.clone();
        let mut news = News { check: check || (replaced && scanned), ..News::default() };
        let everything = replaced
            || moved
            || check
            || batch.everything
            || (self.needs_polling() && now >= self.next_poll)
            || (!batch.touched.is_empty()
                && !self.scan_touched(
                    &sources,
                    batch.touched,
                    held.map_or_else(Hold::new, |held| held.0),
                    &mut news,
                ));
        if everything || (now >= self.next_poll && self.held.is_none()) {
            self.scan_all(&sources, root_id, !everything, &mut news);
        }
        if self.held.is_none() {
            self.collect_suspects(&mut news);
        }
        if replaced {
            // Each mirror begins with a whole pass.
            news.paths.clear();
        } else {
            let now = &self.shared.seen.lock().problems;
            news.trouble_changed =
                now.len() != problems.len() || now.iter().any(|new| !problems.contains(new));
        }
        if replaced
            || news.check
            || news.trouble_changed
            || !news.paths.is_empty()
            || !news.suspects.is_empty()
        {
            self.shared.announce(&news);
        }
    }

    /// Scans the whole tree. `is_quiet` says that all events so far have been processed, so any
    /// change found came without one.
    fn scan_all(&mut self, sources: &Sources, root_id: [u8; 8], is_quiet: bool, news: &mut News) {
        let start = Instant::now();
        let mut scan =
            sources.scan_within(&sources.begin.scope, &|folder| self.watch_folder(folder));
        self.complete(sources, &mut scan);
        let (min_pause, pause_factor) = if self.needs_polling() {
            (FALLBACK_POLL, FALLBACK_PAUSE_FACTOR)
        } else {
            (QUIET_POLL, QUIET_PAUSE_FACTOR)
        };
        let seen = &mut *self.shared.seen.lock();
        (seen.root_id, seen.scanned) = (Some(root_id), true);
        (seen.problems, seen.unread) = Default::default();
        let changed = seen.update(scan, &PathSet::everything());
        let entries = changed.iter().filter_map(|path| seen.listing.get(path));
        entries.for_each(|entry| self.suspects.note(entry, !is_quiet));
        news.paths.extend(changed);
        news.suspects.extend(self.suspects.due(&seen.listing));
        self.next_poll = Instant::now()
            + self.shared.watching.poll.unwrap_or(min_pause.max(pause_factor * start.elapsed()));
    }

    /// Adds to `news.suspects` the files that were closed without a change to their times, and
    /// drops the cached hash of every suspect.
    fn collect_suspects(&mut self, news: &mut News) {
        self.closed.iter().for_each(|path| self.suspects.close(path));
        news.suspects.append(&mut self.closed);
        let seen = self.shared.seen.lock();
        news.suspects.retain(|path| {
            !news.paths.contains(path) && seen.listing.get(path).is_some_and(Entry::is_file)
        });
        news.suspects
            .iter()
            .for_each(|path| self.context.index.forget_hash(&seen.listing[path].stamp));
    }

    fn watch(&self, sources: &Sources) -> Option<Watches> {
        let root = sources
            .roots()
            .next()
            .filter(|_| self.shared.watching.poll.is_none())?
            .path_of(&RelPath::default());
        let (filter, state) =
            (self.shared.options.rules.compile().ok()?, self.context.index.folder());
        let watches = Watches::new(root, filter, resolved(state), self.shared.events.clone());
        if sources.begin.lone {
            watches.add(&RelPath::default());
        }
        Some(watches)
    }

    fn watch_folder(&self, folder: &RelPath) -> bool {
        self.watches.iter().for_each(|watches| watches.add(folder));
        true
    }

    /// Finishes a scan. A two-way mirror takes only paths from the watcher, and hashes what it
    /// needs itself.
    fn complete(&self, sources: &Sources, scan: &mut Scan) {
        if !self.shared.options.two_way {
            sources.complete(scan, &self.context);
        } else {
            sources.guard_missing_disks(scan, &self.context);
        }
    }

    /// Scans only the touched paths. Returns false if a full scan is needed instead.
    fn scan_touched(
        &mut self,
        sources: &Sources,
        touched: BTreeMap<RelPath, bool>,
        mut hold: Hold,
        news: &mut News,
    ) -> bool {
        let deep: PathSet =
            touched.iter().filter(|touched| *touched.1).map(|touched| touched.0.clone()).collect();
        let mut scan = sources.scan_within(&deep, &|folder| self.watch_folder(folder));
        let mut covered = Vec::from(deep.clone());
        for path in touched.keys().filter(|path| !deep.covers(path)) {
            let alone = sources.scan_within(&PathSet::from_iter([path.clone()]), &|_| false);
            covered.extend(tree::find(&alone.entries, path).is_none().then(|| path.clone()));
            scan.append(alone);
        }
        scan.sort();

        let seen = self.shared.seen.lock();
        // An event names only one of the hard links to a file, so those need a full scan. So does
        // finding out whether an earlier problem is over.
        let linked = || {
            scan.entries
                .iter()
                .chain(touched.keys().filter_map(|path| seen.listing.get(path)))
                .any(|e| e.stamp.linked)
        };
        let troubled = || {
            touched.keys().any(|path| {
                [path.clone()]
                    .into_iter()
                    .chain(path.ancestors())
                    .any(|path| seen.unread.contains(&path))
            })
        };
        if (self.shared.options.hard_links && (linked() || !covered.is_empty()))
            || seen.has_other_names(&scan.entries)
            || (!seen.problems.is_empty() && troubled())
        {
            return false;
        }
        let covered = PathSet::from(covered);
        if hold.goes_on(&seen, &scan, &covered) {
            self.held = Some((hold, touched));
            return true;
        }
        drop(seen);
        self.complete(sources, &mut scan);
        let seen = &mut *self.shared.seen.lock();
        let changed = seen.update(scan, &covered);
        changed
            .iter()
            .filter_map(|path| seen.listing.get(path))
            .for_each(|entry| self.suspects.note(entry, true));
        news.paths.extend(changed);
        if self.shared.options.two_way {
            // A path that the peer created and a user removed at once leaves no trace in the
            // listing, so it is reported from its event.
            news.paths.extend(touched.into_iter().filter_map(|(path, deep)| deep.then_some(path)));
        }
        true
    }
}
