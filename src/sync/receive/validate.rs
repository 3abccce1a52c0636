//! Refusing an offer that is malformed, or has entries that the receiver did not ask for.

use super::Receiver;
use crate::protocol::{Extent, Failure, Result};
use crate::tree::{self, Entry, Kind, RelPath};

impl Receiver<'_> {
    /// Checks an offer's entries against each other and against our own request.
    pub(super) fn validate(
        &self,
        entries: &[Entry],
        removed: &[RelPath],
        extent: &Extent,
    ) -> Result<()> {
        let scope = &self.begin.scope;
        let partial = extent.is_partial();
        if self.options.two_way && !partial {
            return Err(Failure::peer("a whole listing in a two-way pass"));
        }
        let asked_for = |path: &RelPath, is_folder: bool| {
            let hidden = if partial {
                self.filter.hides(path, is_folder)
            } else {
                self.filter.excludes(path, is_folder)
            };
            scope.covers(path) && !hidden && !path.is_temporary()
        };
        // The listed entries above the present one.
        let mut above: Vec<&Entry> = Vec::new();
        for entry in entries {
            let path = &entry.path;
            let refuse = |why: &str| Err(Failure::peer(format_args!("the entry {path}, {why}")));
            if above.last().is_some_and(|last| last.path >= *path) {
                return refuse("twice or out of order");
            }
            while above.pop_if(|last| !path.is_within(&last.path)).is_some() {}
            let parent_is_listed =
                above.last().map_or(&[][..], |last| last.path.bytes()) == path.parent_bytes();
            if above.last().is_some_and(|last| !last.is_folder()) || !(partial || parent_is_listed)
            {
                return refuse("beneath something that is not a folder");
            }
            let on_the_way = entry.is_folder() && scope.leads_through(path);
            let fits = match &entry.kind {
                Kind::Folder => !self.begin.lone,
                _ if path.is_root() => false,
                Kind::Special { .. } => self.options.specials,
                Kind::HardLink { leader, .. } => {
                    let listed = tree::find(entries, leader).map_or(partial, Entry::is_file);
                    self.options.hard_links
                        && listed
                        && asked_for(leader, false)
                        && !self.filter.hides(leader, false)
                }
                Kind::File { size, .. } => *size <= i64::MAX as u64,
                Kind::Symlink(_) => true,
            };
            if !fits || !(on_the_way || asked_for(path, entry.is_folder())) {
                return refuse("which was not asked for");
            }
            above.push(entry);
        }
        let concerns = |path: &RelPath| scope.covers(path) || scope.leads_through(path);
        match removed.iter().find(|path| !partial || path.is_root() || !concerns(path)) {
            Some(path) => Err(Failure::peer(format_args!(
                "a deletion of {path}, which is outside the request"
            ))),
            None => Ok(()),
        }
    }
}
