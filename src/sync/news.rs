//! How a running mirror hears that its folder has changed.

use std::collections::BTreeSet;

use crate::tree::RelPath;

#[derive(Default)]
pub struct News {
    /// Paths that may have changed.
    pub paths: BTreeSet<RelPath>,
    /// Files that may have been written to without any change to their times, through a map.
    pub suspects: BTreeSet<RelPath>,
    /// It is time to check the whole mirror.
    pub check: bool,
    /// There were too many paths to keep, so only that check finds them.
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
    fn ready(&self) -> impl Future<Output = ()>;

    fn take(&self) -> News;
}

/// A single pass has no source of news.
impl<S: NewsSource> NewsSource for Option<S> {
    async fn ready(&self) {
        match self {
            Some(source) => source.ready().await,
            None => std::future::pending().await,
        }
    }

    fn take(&self) -> News {
        self.as_ref().map(S::take).unwrap_or_default()
    }
}
