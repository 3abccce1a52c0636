//! What a receiver refuses: entries that it did not ask for, and deletions that look like a mishap.

use super::Receiver;
use crate::protocol::{Code, Extent, Failure, Guard, Offer, Result};
use crate::tree::{self, Entry, Kind, RelPath};

impl Receiver<'_> {
    /// Checks an offer's entries against each other and against our own request.
    pub(super) fn vet(
        &self,
        entries: &[Entry],
        removed: &[RelPath],
        extent: &Extent,
    ) -> Result<()> {
        let scope = &self.begin.scope;
        let partial = matches!(extent, Extent::Partial { .. });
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

    /// Why the whole pass must leave the destination alone, if it must.
    pub(super) fn halt(&self, offer: &Offer, old: &[Entry], doomed: &[usize]) -> Option<Failure> {
        let emptied = doomed.iter().any(|&at| offer.hollow.covers(&old[at].path));
        let present = old
            .iter()
            .filter(|entry| self.begin.scope.covers(&entry.path) && !entry.path.is_root())
            .count();
        let why = match self.guard {
            Guard::Confirmed => return None,
            _ if emptied && !self.options.allow_empty => format!(
                "the source is empty, as an unmounted disk would be, so nothing was changed; \
                 --allow-empty would delete {}",
                paths(doomed.len())
            ),
            Guard::FirstContact if 2 * doomed.len() > present => format!(
                "this mirror has never run, and would delete {} of the {} in its \
                 destination, so nothing was changed",
                doomed.len(),
                paths(present)
            ),
            Guard::ImpliedSource if 2 * doomed.len() > present => format!(
                "the one path that was given is the destination, and {} of the {} there \
                 would be deleted, so nothing was changed; if that is meant, give ./ as the source",
                doomed.len(),
                paths(present)
            ),
            _ => return None,
        };
        Some(Code::Guard.because(why))
    }

    /// Why nothing may be deleted, though the rest goes on.
    pub(super) fn too_many(&self, doomed: &[usize]) -> Option<Failure> {
        let most = self
            .options
            .max_delete
            .filter(|&most| doomed.len() as u64 > most && self.guard != Guard::Confirmed)?;
        Some(Code::Guard.because(format_args!(
            "{} would be deleted, and --max-delete allows {most}, so none was",
            paths(doomed.len())
        )))
    }
}

fn paths(count: usize) -> String {
    format!("{count} path{}", if count == 1 { "" } else { "s" })
}
