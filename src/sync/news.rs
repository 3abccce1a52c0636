//! How a running mirror learns that its folder has changed. The `watch` module implements it.

use std::collections::BTreeSet;
use std::pin::Pin;
use std::time::Duration;

use super::{Base, Context, Sources};
use crate::net::Link;
use crate::protocol::{Options, Result};
use crate::store::Scan;
use crate::tree::RelPath;

#[derive(Default)]
pub struct News {
    /// Paths that may have changed.
    pub paths: BTreeSet<RelPath>,
    /// Files that may have been written through a memory map, without any change to their times.
    pub suspects: BTreeSet<RelPath>,
    /// It is time to check the whole mirror.
    pub check: bool,
    /// There were too many changed paths to keep, so only a whole check finds them.
    pub overflowed: bool,
    /// Something has become unreadable, or readable again.
    pub trouble_changed: bool,
}

impl News {
    pub fn into_all_paths(mut self) -> BTreeSet<RelPath> {
        self.paths.append(&mut self.suspects);
        self.paths
    }
}

pub trait NewsSource {
    /// Resolves when there may be something to take.
    fn ready(&self) -> Pin<Box<dyn Future<Output = ()> + '_>>;

    fn take(&self) -> News;
}

/// For a single pass, which does not watch.
pub struct NoNews;

impl NewsSource for NoNews {
    fn ready(&self) -> Pin<Box<dyn Future<Output = ()> + '_>> {
        Box::pin(std::future::pending())
    }

    fn take(&self) -> News {
        News::default()
    }
}

/// A source whose listing is kept current.
pub trait WatchedSource: NewsSource {
    /// Returns once the watches are set, so that no later change is missed.
    fn wait_for_first_scan(&self, link: &mut Link) -> Result<()>;

    /// The source, opened for one pass.
    fn sources(&self) -> Result<Sources>;

    /// The listing, or its entries at `paths`. `None` if the folder that was listed does not have
    /// this `root_id`.
    fn listing(&self, root_id: [u8; 8], paths: Option<&BTreeSet<RelPath>>) -> Option<Scan>;

    /// Notes that all the news that was taken has reached the mirror.
    fn delivered(&self);
}

/// Starts to watch a path, and to check it in full at this interval.
pub type StartWatching =
    fn(Base, &[u8], &Options, Duration, &Context) -> Result<Box<dyn WatchedSource>>;
