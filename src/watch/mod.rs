//! A watched source: one thread keeps its listing current, and tells each mirror which paths changed.

mod events;
mod hold;
mod seen;
mod suspects;
mod watch_loop;
mod watches;

use std::collections::BTreeSet;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use events::Events;
use parking_lot::Mutex;
use seen::Seen;
use tokio::sync::Notify;

use crate::config::Watching;
use crate::net::Link;
use crate::protocol::{Code, Options, Result};
use crate::store::Scan;
use crate::sync::{Base, Context, News, NewsSource, Sources, WatchedSource};
use crate::tree::RelPath;

/// With more pending paths than this, an offline mirror gets a full check instead. Chosen: at 100
/// bytes a path, this bounds the memory to about 10 MB.
const MAX_PATHS: usize = 100_000;
/// How often to check whether the first scan is done. Chosen: trades start-up lag against wake-ups.
const FIRST_SCAN_POLL: Duration = Duration::from_millis(5);

struct WatchState {
    base: Base,
    path: Vec<u8>,
    options: Options,
    watching: Watching,
    events: Arc<Events>,
    seen: Mutex<Seen>,
    subscribers: Mutex<Vec<Weak<PendingNews>>>,
}

/// A handle to the watching thread, which stops when the last `Watcher` and [`Subscription`] are
/// dropped.
#[derive(Clone)]
pub struct Watcher(Arc<WatcherOwner>);

struct WatcherOwner(Arc<WatchState>);

impl Drop for WatcherOwner {
    fn drop(&mut self) {
        self.0.events.close();
    }
}

impl Watcher {
    pub fn start(
        base: Base,
        path: &[u8],
        options: &Options,
        watching: Watching,
        context: &Context,
    ) -> Result<Self> {
        let (events, seen, subscribers) = Default::default();
        let shared = Arc::new(WatchState {
            base,
            path: path.into(),
            options: options.clone(),
            watching,
            events,
            seen,
            subscribers,
        });
        let watch_loop = watch_loop::WatchLoop::new(shared.clone(), context.clone());
        std::thread::Builder::new()
            .spawn(|| watch_loop.run())
            .map_err(|error| Code::FileIo.of("cannot start a thread", &error))?;
        Ok(Self(Arc::new(WatcherOwner(shared))))
    }

    pub fn subscribe(&self) -> Subscription {
        let pending = Arc::default();
        self.0.0.subscribers.lock().push(Arc::downgrade(&pending));
        Subscription { watcher: self.clone(), pending }
    }
}

#[derive(Default)]
struct PendingNews {
    news: Mutex<News>,
    /// The times of the oldest change that is waiting, and of the oldest that is being sent.
    since: Mutex<[Option<Instant>; 2]>,
    arrived: Notify,
}

impl WatchState {
    fn sources(&self) -> Result<Sources> {
        Sources::open(&self.base, &[&self.path], &self.options)
    }

    fn announce(&self, more: &News) {
        let since = self.events.pending_since().unwrap_or_else(Instant::now);
        self.subscribers.lock().retain(|pending| {
            let Some(pending) = pending.upgrade() else { return false };
            let mut news = pending.news.lock();
            news.paths.extend(more.paths.iter().cloned());
            news.suspects.extend(more.suspects.iter().cloned());
            news.check |= more.check;
            news.trouble_changed |= more.trouble_changed;
            // While a mirror is offline, paths that come and go must not pile up.
            if news.paths.len() + news.suspects.len() > MAX_PATHS {
                *news = News { check: true, overflowed: true, ..News::default() };
            }
            if !more.paths.is_empty() {
                pending.since.lock()[0].get_or_insert(since);
            }
            pending.arrived.notify_one();
            true
        });
    }
}

/// One mirror's view of a [`Watcher`].
#[derive(Clone)]
pub struct Subscription {
    watcher: Watcher,
    pending: Arc<PendingNews>,
}

impl Subscription {
    fn shared(&self) -> &WatchState {
        &self.watcher.0.0
    }

    /// The time of the oldest change that the mirror may not have yet.
    pub fn behind_since(&self) -> Option<Instant> {
        let unseen = self.shared().events.pending_since();
        self.pending.since.lock().iter().copied().chain([unseen]).flatten().min()
    }
}

impl WatchedSource for Subscription {
    fn delivered(&self) {
        self.pending.since.lock()[1] = None;
    }

    fn wait_for_first_scan(&self, link: &mut Link) -> Result<()> {
        link.flush()?;
        while !self.shared().seen.lock().scanned {
            link.check_open()?;
            std::thread::sleep(FIRST_SCAN_POLL);
        }
        Ok(())
    }

    fn sources(&self) -> Result<Sources> {
        self.shared().sources()
    }

    fn listing(&self, root_id: [u8; 8], paths: Option<&BTreeSet<RelPath>>) -> Option<Scan> {
        let seen = self.shared().seen.lock();
        let entries = match paths {
            _ if seen.root_id != Some(root_id) => return None,
            Some(paths) => {
                paths.iter().filter_map(|path| seen.listing.get(path)).cloned().collect()
            }
            None => seen.listing.values().cloned().collect(),
        };
        Some(Scan {
            entries,
            problems: seen.problems.clone(),
            unread: seen.unread.iter().cloned().collect(),
            ..Scan::default()
        })
    }
}

impl NewsSource for Subscription {
    fn ready(&self) -> Pin<Box<dyn Future<Output = ()> + '_>> {
        Box::pin(self.pending.arrived.notified())
    }

    fn take(&self) -> News {
        let mut news = self.pending.news.lock();
        let [waiting, sending] = &mut *self.pending.since.lock();
        *sending = sending.or(waiting.take());
        *waiting = None;
        std::mem::take(&mut news)
    }
}

/// Watches a folder for a server whose client keeps a mirror of it.
pub fn for_server(
    base: Base,
    path: &[u8],
    options: &Options,
    rescan: Duration,
    context: &Context,
) -> Result<Box<dyn WatchedSource>> {
    let watcher = Watcher::start(base, path, options, Watching::new(Some(rescan), None), context)?;
    Ok(Box::new(watcher.subscribe()))
}
