//! A watched source: one thread keeps its listing current, and tells each mirror which paths changed.

mod events;
mod keeper;
mod seen;
mod suspects;
mod watches;

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use events::Events;
use parking_lot::Mutex;
use seen::Seen;
use tokio::sync::Notify;

use crate::net::Link;
use crate::protocol::{Code, Options, Result};
use crate::store::Scan;
use crate::sync::{Base, Context, News, NewsSource, Sources};
use crate::tree::RelPath;

const DEFAULT_RESCAN: Duration = Duration::from_secs(300);
const MOST_PATHS: usize = 100_000;
const SHORTEST_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Watching {
    /// How often the source is scanned and the mirror checked, whatever the events said.
    pub rescan: Duration,
    /// How often to scan in place of using inotify.
    pub poll: Option<Duration>,
}

impl Watching {
    pub fn new(rescan: Option<Duration>, poll: Option<Duration>) -> Self {
        let rescan = rescan
            .filter(|every| !every.is_zero())
            .unwrap_or(DEFAULT_RESCAN)
            .max(SHORTEST_INTERVAL);
        Self {
            rescan,
            poll: poll.filter(|every| !every.is_zero()).map(|every| every.max(SHORTEST_INTERVAL)),
        }
    }
}

struct Shared {
    base: Base,
    path: Vec<u8>,
    options: Options,
    watching: Watching,
    events: Arc<Events>,
    seen: Mutex<Seen>,
    mailboxes: Mutex<Vec<Weak<Mailbox>>>,
}

/// The thread stops when the feed and its inboxes are gone.
#[derive(Clone)]
pub struct Feed(Arc<Owner>);

struct Owner(Arc<Shared>);

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.events.close();
    }
}

impl Feed {
    pub fn start(
        base: Base,
        path: &[u8],
        options: &Options,
        watching: Watching,
        context: &Context,
    ) -> Result<Self> {
        let (events, seen, mailboxes) = Default::default();
        let shared = Arc::new(Shared {
            base,
            path: path.into(),
            options: options.clone(),
            watching,
            events,
            seen,
            mailboxes,
        });
        let keeper = keeper::Keeper::new(shared.clone(), context.clone());
        std::thread::Builder::new()
            .spawn(|| keeper.run())
            .map_err(|error| Code::FileIo.of("cannot start a thread", &error))?;
        Ok(Self(Arc::new(Owner(shared))))
    }

    pub fn subscribe(&self) -> Inbox {
        let mailbox = Arc::default();
        self.0.0.mailboxes.lock().push(Arc::downgrade(&mailbox));
        Inbox { feed: self.clone(), mailbox }
    }
}

#[derive(Default)]
struct Mailbox {
    news: Mutex<News>,
    /// When the oldest change happened that is waiting, and the oldest that is being sent.
    since: Mutex<[Option<Instant>; 2]>,
    rung: Notify,
}

impl Shared {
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
            if news.paths.len() + news.suspects.len() > MOST_PATHS {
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
pub struct Inbox {
    feed: Feed,
    mailbox: Arc<Mailbox>,
}

impl Inbox {
    fn shared(&self) -> &Shared {
        &self.feed.0.0
    }

    /// All that was taken is on the mirror.
    pub fn delivered(&self) {
        self.mailbox.since.lock()[1] = None;
    }

    /// When the oldest change happened that the mirror may lack.
    pub fn behind_since(&self) -> Option<Instant> {
        let unseen = self.shared().events.pending_since();
        self.mailbox.since.lock().iter().copied().chain([unseen]).flatten().min()
    }

    pub fn wait_for_first_scan(&self, link: &mut Link) -> Result<()> {
        link.flush()?;
        while !self.shared().seen.lock().scanned {
            link.check_open()?;
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }

    /// The source, opened for one pass.
    pub fn sources(&self) -> Result<Sources> {
        self.shared().sources()
    }

    /// The listing, or its entries at `paths`. `None` if it is of another folder than `origin`.
    pub fn listing(&self, origin: [u8; 8], paths: Option<&BTreeSet<RelPath>>) -> Option<Scan> {
        let seen = self.shared().seen.lock();
        let entries = match paths {
            _ if seen.origin != Some(origin) => return None,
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

impl NewsSource for Inbox {
    async fn ready(&self) {
        self.mailbox.rung.notified().await;
    }

    fn take(&self) -> News {
        let mut news = self.mailbox.news.lock();
        let [waiting, sending] = &mut *self.mailbox.since.lock();
        *sending = sending.or(waiting.take());
        *waiting = None;
        std::mem::take(&mut news)
    }
}
