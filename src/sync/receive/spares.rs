//! The old files that may serve as the basis of a file at another path.

use std::borrow::Cow;
use std::collections::BTreeSet;

use super::destination::Destination;
use super::{Receiver, Visibility};
use crate::tree::plan::{Action, Plan};
use crate::tree::{Entry, PathSet, RelPath};

/// A smaller file is not worth a signature and a sketch. Chosen: those cost about 200 bytes.
pub const MIN_SPARE_SIZE: u64 = 1024;
/// The most folders that are listed in one search, and the largest size that one may have on the
/// disk, which is about 5,000 names. Chosen, so that placing a file never reads a whole tree.
const MAX_FOLDERS: usize = 16;
const MAX_FOLDER_BYTES: u64 = 256 << 10;

/// The files that the sender does not have as they are here: those that it lacks, and those that it
/// replaces. It searches the others itself.
pub struct Spares<'a> {
    receiver: &'a Receiver<'a>,
    dest: &'a Destination,
    listed: Vec<&'a Entry>,
    /// There may be more beside the offered files, which the pass has not looked at.
    has_unlisted: bool,
    /// What a two-way mirror never carries, such as this machine's key.
    private: PathSet,
}

impl<'a> Spares<'a> {
    pub fn new(
        receiver: &'a Receiver,
        dest: &'a Destination,
        plan: &Plan,
        old: &'a [Entry],
        is_partial: bool,
    ) -> Self {
        let fetches = plan.steps.iter().filter(|step| matches!(step.action, Action::Fetch(_)));
        let extras = plan.extras.iter().copied().filter(|_| !receiver.hides_extras());
        let listed = fetches.filter_map(|step| step.old).chain(extras).map(|at| &old[at]);
        let listed = listed.filter(|old| old.size() >= MIN_SPARE_SIZE).collect();
        let keeps_extras = is_partial && !receiver.options.delete && !receiver.hides_extras();
        let is_lone = receiver.begin.lone && receiver.visibility == Visibility::Destination;
        let private = receiver.options.two_way.then(|| receiver.context.private_within(&dest.root));
        Self {
            receiver,
            dest,
            listed,
            private: private.unwrap_or_default(),
            has_unlisted: (keeps_extras || is_lone) && !dest.created,
        }
    }

    /// About how many there are, beside the basis of a lone wanted file.
    pub fn count(&self, only_basis: Option<&Entry>) -> usize {
        let is_other = |old: &&&Entry| only_basis.is_none_or(|basis| basis.path != old.path);
        self.listed.iter().filter(is_other).count() + usize::from(self.has_unlisted)
    }

    /// Whether the sender may name this path as a basis. It could as well have offered a file there,
    /// and been sent a sketch of it.
    pub fn may_be_named(&self, path: &RelPath) -> bool {
        self.receiver.begin.scope.covers(path) && self.is_shown(path)
    }

    pub fn is_private(&self, path: &RelPath) -> bool {
        self.private.covers(path)
    }

    fn is_shown(&self, path: &RelPath) -> bool {
        !(self.is_private(path)
            || self.receiver.filter.hides(path, false)
            || path.is_temporary()
            || self.dest.is_backup(path))
    }

    /// All of them, with those in the folders of the `wanted` files.
    pub fn near<'w>(&self, wanted: impl Iterator<Item = &'w Entry>) -> Vec<Cow<'a, Entry>> {
        let mut all = Vec::from_iter(self.listed.iter().map(|&old| Cow::Borrowed(old)));
        let folders = wanted.filter(|_| self.has_unlisted).filter_map(|new| new.path.parent());
        for folder in BTreeSet::from_iter(folders).into_iter().take(MAX_FOLDERS) {
            if self.dest.root.folder_bytes(&folder).is_ok_and(|bytes| bytes <= MAX_FOLDER_BYTES) {
                let top = PathSet::from_iter([folder.clone()]);
                let scan =
                    self.receiver.scan_paths(self.dest, &top, &|path| *path == folder, usize::MAX);
                all.extend(scan.entries.into_iter().map(Cow::Owned));
            }
        }
        let sees_all = self.receiver.visibility == Visibility::Destination;
        all.retain(
            |old| if sees_all { self.is_shown(&old.path) } else { self.may_be_named(&old.path) },
        );
        all
    }
}
