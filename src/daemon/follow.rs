//! Keeping a receiver in step with a feed, for as long as one link lasts.

use std::pin::pin;
use std::time::Duration;

use super::feed::{Inbox, News};
use crate::net::{Link, Woken};
use crate::protocol::report::Report;
use crate::protocol::{Code, Failure, Options, Result};
use crate::store::Scan;
use crate::sync::{Changes, Context, Memory, Sender, Standing, offer, unexpected};
use crate::tree::{self, PathSet};

/// After trouble, everything is tried again this soon, then ever later.
const FIRST_RETRY: Duration = Duration::from_secs(2);

pub fn replaced() -> Failure {
    Code::Guard.because(
        "the source is not the folder that it was: it is unmounted or replaced, so nothing was \
         changed",
    )
}

/// When to try again after passes with trouble.
#[derive(Default)]
pub struct Retry(Option<Duration>);

impl Retry {
    pub fn note(&mut self, report: &Report, longest: Duration) {
        let troubled = report.tally.code().is_some_and(|code| code != Code::Vanished);
        self.0 = troubled.then(|| self.0.map_or(FIRST_RETRY, |wait| 2 * wait).min(longest));
    }

    pub fn is_pending(&self) -> bool {
        self.0.is_some()
    }

    pub async fn due(&self) {
        tokio::time::sleep(self.0.unwrap_or(Duration::MAX)).await;
    }
}

/// Returns when `leave` resolves. `passed` hears of each pass, and whether it covered the whole tree.
#[allow(clippy::too_many_arguments)]
pub fn follow(
    link: &mut Link,
    inbox: &Inbox,
    origin: [u8; 8],
    options: &Options,
    context: &Context,
    memory: &Memory,
    leave: impl Future<Output = ()>,
    mut passed: impl FnMut(&mut Link, Report, bool) -> Result<()>,
) -> Result<()> {
    inbox.wait_for_first_scan(link)?;
    let (mut standing, mut retry, mut leave) =
        (Standing::new(options), Retry::default(), pin!(leave));
    let mut whole = true;
    loop {
        let news = inbox.take();
        let sources = inbox.sources()?;
        if sources.origin()? != origin {
            return Err(replaced());
        }
        let mut sender = Sender::new(&sources, options, context, Some(memory), &mut standing);
        let touched = inbox.listing(origin, Some(&news.paths));
        let changes =
            touched.as_ref().map(|touched| changes(&news, touched, memory)).unwrap_or_default();
        let counted = options.max_delete.is_some() && !changes.removed.is_empty();
        whole |= news.check
            || !changes.is_cheap()
            || counted
            || (retry.is_pending() && !changes.is_empty());
        let report = match (touched, whole) {
            // The feed has yet to see that the folder is back.
            (None, _) => None,
            (_, true) => {
                inbox.listing(origin, None).map(|scan| sender.send_tree(link, &scan)).transpose()?
            }
            _ if changes.is_empty() => None,
            (Some(touched), false) => {
                let hollow = if changes.removed.is_empty() {
                    PathSet::default()
                } else {
                    sources.hollow(&[])
                };
                let unread = touched
                    .unread
                    .iter()
                    .filter(|path| changes.removed.iter().any(|gone| path.is_within(gone)));
                let troubles = Scan { unread: unread.cloned().collect(), ..touched };
                Some(sender.send_changes(link, &changes, offer(&troubles, hollow), None)?.report)
            }
        };
        drop(sources);
        if let Some(report) = report {
            retry.note(&report, inbox.watching().rescan);
            passed(link, report, std::mem::take(&mut whole))?;
        }
        if !retry.is_pending() && !whole {
            inbox.delivered();
        }
        let woken = link.wait(async {
            tokio::select! {
                () = inbox.news() => Some(false),
                () = retry.due() => Some(true),
                () = &mut leave => None,
            }
        })?;
        match woken {
            Woken::Local(Some(retrying)) => whole |= retrying,
            Woken::Local(None) => return Ok(()),
            Woken::Peer => return Err(unexpected(&link.receive()?)),
        }
    }
}

fn changes(news: &News, touched: &Scan, memory: &Memory) -> Changes {
    let mut changes = Changes::default();
    for path in &news.paths {
        match tree::find(&touched.entries, path) {
            Some(entry) => changes.note(path, Some(entry), memory.entry(path)),
            None => changes.removed.push(path.clone()),
        }
    }
    changes
}
