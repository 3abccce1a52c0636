//! The thread that keeps a feed's listing current.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use super::Shared;
use super::events::Batch;
use super::seen::Seen;
use super::watches::Watches;
use crate::store::{Scan, resolved};
use crate::sync::{Context, Sources};
use crate::tree::{self, Entry, PathSet, RelPath};

/// How often the source is checked for having been unmounted or replaced, which has no event.
const TICK: Duration = Duration::from_secs(1);
/// Where inotify falls short, scans are at least this far apart and take a tenth of the time.
const FALLBACK_POLL: Duration = Duration::from_secs(2);
/// A large file that has just appeared or shrunk is likely half written, or about to be renamed
/// over another. Its batch waits until it has been left alone for the first time, or for the second.
const HOLD: (Duration, Duration) = (Duration::from_millis(1200), Duration::from_secs(5));
const HELD_SIZE: u64 = 64 << 10;

pub struct Keeper {
    shared: Arc<Shared>,
    context: Context,
    watches: Option<Watches>,
    /// Touched paths that were held back, and since when.
    held: Option<(Instant, BTreeMap<RelPath, bool>)>,
    next_check: Instant,
    next_poll: Instant,
}

impl Keeper {
    pub fn new(shared: Arc<Shared>, context: Context) -> Self {
        let (next_check, next_poll) = (Instant::now() + shared.watching.rescan, Instant::now());
        Self { shared, context, watches: None, held: None, next_check, next_poll }
    }

    pub fn run(mut self) {
        let mut batch = Some(Batch::default());
        while let Some(next) = batch {
            self.handle(next);
            if self.held.is_none() {
                self.shared.events.done();
            }
            let due =
                if self.polls() { self.next_check.min(self.next_poll) } else { self.next_check };
            let tick = if self.held.is_some() { TICK / 5 } else { TICK };
            batch =
                self.shared.events.next(tick.min(due.saturating_duration_since(Instant::now())));
        }
    }

    fn polls(&self) -> bool {
        self.watches.as_ref().is_none_or(|watches| !watches.see_everything())
    }

    fn handle(&mut self, mut batch: Batch) {
        let now = Instant::now();
        let check = now >= self.next_check;
        if check {
            self.next_check = now + self.shared.watching.rescan;
        }
        let opened = self.shared.sources().and_then(|sources| Ok((sources.origin()?, sources)));
        let (known, scanned) = {
            let seen = self.shared.seen.lock();
            (seen.origin, seen.scanned)
        };
        let Ok((origin, sources)) = opened else {
            (self.watches, self.held, self.next_poll) = (None, None, now + TICK);
            *self.shared.seen.lock() = Seen { scanned: true, ..Seen::default() };
            if known.is_some() || !scanned {
                self.shared.announce(&[], true);
            }
            return;
        };
        let replaced = known != Some(origin);
        // Watches are added by path, and a symlink may lead to the same folder by another now.
        let moved = self.watches.as_ref().zip(sources.roots().next());
        let moved = moved.is_some_and(|(old, now)| old.root != now.path_of(&RelPath::default()));
        if replaced || moved {
            self.watches = self.watch(&sources);
        }
        let held = self.held.take();
        held.iter()
            .flat_map(|held| &held.1)
            .for_each(|(path, deep)| *batch.touched.entry(path.clone()).or_default() |= deep);
        let everything = replaced
            || moved
            || check
            || batch.everything
            || (self.polls() && now >= self.next_poll);
        if everything
            || (!batch.touched.is_empty()
                && !self.look(&sources, batch.touched, held.map_or(now, |held| held.0)))
        {
            let mut scan = sources.scan_within(&sources.begin.scope, &|folder| self.enter(folder));
            self.complete(&sources, &mut scan);
            let changed = {
                let seen = &mut *self.shared.seen.lock();
                (seen.origin, seen.scanned) = (Some(origin), true);
                (seen.problems, seen.unread) = Default::default();
                seen.update(scan, &PathSet::everything())
            };
            let every = self.shared.watching.poll.unwrap_or(FALLBACK_POLL.max(10 * now.elapsed()));
            self.next_poll = Instant::now() + every;
            if check || replaced || !changed.is_empty() {
                self.shared.announce(
                    if replaced { &[] } else { &changed },
                    check || (replaced && scanned),
                );
            }
        }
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

    fn enter(&self, folder: &RelPath) -> bool {
        self.watches.iter().for_each(|watches| watches.add(folder));
        true
    }

    /// A two-way end takes only the paths from a feed, and hashes what it needs itself.
    fn complete(&self, sources: &Sources, scan: &mut Scan) {
        if !self.shared.options.two_way {
            sources.complete(scan, &self.context);
        }
    }

    /// Looks at the touched paths alone. Returns whether that was enough.
    fn look(
        &mut self,
        sources: &Sources,
        touched: BTreeMap<RelPath, bool>,
        since: Instant,
    ) -> bool {
        let deep: PathSet =
            touched.iter().filter(|touched| *touched.1).map(|touched| touched.0.clone()).collect();
        let mut scan = sources.scan_within(&deep, &|folder| self.enter(folder));
        let mut covered = Vec::from(deep.clone());
        for path in touched.keys().filter(|path| !deep.covers(path)) {
            let alone = sources.scan_within(&PathSet::from_iter([path.clone()]), &|_| false);
            covered.extend(tree::find(&alone.entries, path).is_none().then(|| path.clone()));
            scan.append(alone);
        }
        scan.sort();

        let seen = self.shared.seen.lock();
        let before = |entry: &Entry| seen.listing.get(&entry.path);
        // An event names only one name of a file. Whether trouble is over takes a whole scan too.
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
        let unfinished = |entry: &Entry| {
            let shrunk =
                before(entry).is_some_and(|before| before.size() > entry.size() + HELD_SIZE);
            let appeared = before(entry).is_none() && entry.size() > HELD_SIZE;
            (shrunk || appeared) && age(entry) < HOLD.0
        };
        if since.elapsed() < HOLD.1 && scan.entries.iter().any(unfinished) {
            self.held = Some((since, touched));
            return true;
        }
        drop(seen);
        self.complete(sources, &mut scan);
        let mut changed = self.shared.seen.lock().update(scan, &covered.into());
        if self.shared.options.two_way {
            // What the peer created and a user removed at once leaves no trace in the listing.
            changed.extend(touched.into_iter().filter_map(|(path, deep)| deep.then_some(path)));
        }
        if !changed.is_empty() {
            self.shared.announce(&changed, false);
        }
        true
    }
}

fn age(entry: &Entry) -> Duration {
    let written = Duration::new(entry.attrs.mtime.seconds.max(0) as u64, entry.attrs.mtime.nanos);
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().abs_diff(written)
}
