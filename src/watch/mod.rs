//! A watched source: one thread keeps its listing current, and tells each mirror which paths changed.

mod events;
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

/// About 10 MB of paths. Past this, a mirror that is offline is checked in full instead.
const MAX_PATHS: usize = 100_000;

struct WatchState {
    base: Base,
    path: Vec<u8>,
    options: Options,
    watching: Watching,
    events: Arc<Events>,
    seen: Mutex<Seen>,
    mailboxes: Mutex<Vec<Weak<PendingNews>>>,
}

/// The thread stops when the feed and its inboxes are gone.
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
        let (events, seen, mailboxes) = Default::default();
        let shared = Arc::new(WatchState {
            base,
            path: path.into(),
            options: options.clone(),
            watching,
            events,
            seen,
            mailboxes,
        });
        let watch_loop = watch_loop::WatchLoop::new(shared.clone(), context.clone());
        std::thread::Builder::new()
            .spawn(|| watch_loop.run())
            .map_err(|error| Code::FileIo.of("cannot start a thread", &error))?;
        Ok(Self(Arc::new(WatcherOwner(shared))))
    }

    pub fn subscribe(&self) -> Subscription {
        let mailbox = Arc::default();
        self.0.0.mailboxes.lock().push(Arc::downgrade(&mailbox));
        Subscription { watcher: self.clone(), mailbox }
    }
}

#[derive(Default)]
struct PendingNews {
    news: Mutex<News>,
    /// When the oldest change happened that is waiting, and the oldest that is being sent.
    since: Mutex<[Option<Instant>; 2]>,
    rung: Notify,
}

impl WatchState {
    fn sources(&self) -> Result<Sources> {
        Sources::open(&self.base, &[&self.path], &self.options)
    }

    fn announce(&self, more: &News) {
        let since = self.events.pending_since().unwrap_or_else(Instant::now);
        self.mailboxes.lock().retain(|mailbox| {
            let Some(mailbox) = mailbox.upgrade() else { return false };
            let mut news = mailbox.news.lock();
            news.paths.extend(more.paths.iter().cloned());
            news.suspects.extend(more.suspects.iter().cloned());
            news.check |= more.check;
            news.trouble_changed |= more.trouble_changed;
            // While a mirror is offline, paths that come and go must not pile up.
            if news.paths.len() + news.suspects.len() > MAX_PATHS {
                *news = News { check: true, overflowed: true, ..News::default() };
            }
            if !more.paths.is_empty() {
                mailbox.since.lock()[0].get_or_insert(since);
            }
            mailbox.rung.notify_one();
            true
        });
    }
}

/// One mirror's view of a feed.
#[derive(Clone)]
pub struct Subscription {
    watcher: Watcher,
    mailbox: Arc<PendingNews>,
}

impl Subscription {
    fn shared(&self) -> &WatchState {
        &self.watcher.0.0
    }

    /// When the oldest change happened that the mirror may lack.
    pub fn behind_since(&self) -> Option<Instant> {
        let unseen = self.shared().events.pending_since();
        self.mailbox.since.lock().iter().copied().chain([unseen]).flatten().min()
    }
}

impl WatchedSource for Subscription {
    fn delivered(&self) {
        self.mailbox.since.lock()[1] = None;
    }

    fn wait_for_first_scan(&self, link: &mut Link) -> Result<()> {
        link.flush()?;
        while !self.shared().seen.lock().scanned {
            link.check_open()?;
            std::thread::sleep(Duration::from_millis(5));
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
        Box::pin(self.mailbox.rung.notified())
    }

    fn take(&self) -> News {
        let mut news = self.mailbox.news.lock();
        let [waiting, sending] = &mut *self.mailbox.since.lock();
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
