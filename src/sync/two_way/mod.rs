//! Two-way mirrors: the two ends take turns as sender and receiver on one link.
//!
//! The [`Leader`] dials. In a *full pass* it learns the [`Follower`]'s listing, decides with
//! [`crate::tree::two_way::decide`], and sends and fetches accordingly. Between full passes either
//! end just sends its own changes, as a one-way mirror would. The receiver takes a change only
//! where its own side is as last agreed, and anything that it turns down brings on a full pass.

mod follower;
mod leader;

pub use follower::Follower;
pub use leader::Leader;

use super::receive::{Expected, Received};
use super::{
    Base, Changes, Context, Memory, Receiver, Sender, Sources, Standing, offer, send::Passed,
};
use crate::net::Link;
use crate::protocol::{Begin, Message, Offer, Options, Result};
use crate::store::{MirrorId, Scan};
use crate::tree::{self, Entry, Kind, PathSet, RelPath};

/// What the two ends have in common.
struct End<'a> {
    base: Base,
    /// Ends in a slash.
    folder: Vec<u8>,
    options: &'a Options,
    context: &'a Context,
    /// What was last agreed on, with this end's stamps.
    memory: Memory,
    receiver: Receiver<'a>,
    standing: Standing,
}

/// The folder as it is now.
struct Listed {
    /// With hashes, and without the root and what could not be read.
    scan: Scan,
    origin: [u8; 8],
    hollow: PathSet,
}

impl<'a> End<'a> {
    fn new(
        base: Base,
        folder: &[u8],
        id: MirrorId,
        options: &'a Options,
        context: &'a Context,
    ) -> Result<Self> {
        let folder = if folder.is_empty() { b"./".into() } else { [folder, b"/"].concat() };
        let begin = Begin { scope: PathSet::everything(), lone: false, origin: None };
        let receiver = Receiver::new(base.clone(), &folder, begin, options, context)?;
        let (memory, standing) = (Memory::new(context, id), Standing::new(options));
        Ok(Self { base, folder, options, context, memory, receiver, standing })
    }

    fn sources(&self) -> Result<Sources> {
        Sources::open(&self.base, &[&self.folder], self.options)
    }

    fn list(&self) -> Result<Listed> {
        let sources = self.sources()?;
        let mut scan = sources.scan(self.context);
        let (hollow, unread) = (sources.hollow(&scan.entries), PathSet::from(scan.unread.clone()));
        scan.entries.retain(|entry| !entry.path.is_root() && !unread.covers(&entry.path));
        self.receiver.apply_aliases(&sources, &mut scan.entries);
        self.memory.apportion(&scan.entries, true);
        Ok(Listed { scan, hollow, origin: sources.origin()? })
    }

    /// Which of these paths differ from what was agreed. Our own writes do not.
    fn changes(&self, paths: impl IntoIterator<Item = RelPath>) -> Result<Changes> {
        let (sources, mut changes, mut unchanged) =
            (self.sources()?, Changes::default(), Vec::new());
        for path in paths.into_iter().filter(|path| !path.is_root()) {
            let mut scan = sources.scan_within(&PathSet::from_iter([path.clone()]), &|_| false);
            scan.entries.retain(|entry| entry.path == path);
            self.receiver.apply_aliases(&sources, &mut scan.entries);
            let before = self.memory.entry(&path);
            let same_look = |now: &Entry, before: &Entry| {
                now.attrs == before.attrs && now.size() == before.size()
            };
            if scan
                .entries
                .first()
                .zip(before.as_ref())
                .is_some_and(|(now, before)| same_look(now, before) && !now.is_as(before))
            {
                sources.complete(&mut scan, self.context);
            }
            match (scan.entries.pop(), before) {
                _ if !scan.unread.is_empty() => {}
                (Some(now), Some(before)) if now.is_file() && now.looks_like(&before) => {
                    unchanged.push(now)
                }
                (now, before) => changes.note(&path, now.map(without_hash).as_ref(), before),
            }
        }
        self.memory.agree(&sources, self.context, &unchanged, &[]);
        Ok(changes)
    }

    /// The changes that give the other end what `listing` has at these paths.
    fn changes_at<'p>(
        &self,
        paths: impl IntoIterator<Item = &'p RelPath>,
        listing: &[Entry],
    ) -> Changes {
        let mut changes = Changes::default();
        for path in paths {
            match tree::find(listing, path) {
                Some(entry) => changes.push(without_hash(entry.clone()), self.memory.entry(path)),
                None => changes.removed.push(path.clone()),
            }
        }
        changes
    }

    /// Whether these can go without a full pass, which alone can bring back what was deleted or
    /// hold all deletions against a limit.
    fn is_simple(&self, changes: &Changes) -> bool {
        changes.removed.is_empty() || (self.options.delete && self.options.max_delete.is_none())
    }

    fn send(&mut self, link: &mut Link, changes: &Changes, sound: bool) -> Result<Passed> {
        let sources = self.sources()?;
        let hollow =
            if changes.removed.is_empty() { PathSet::default() } else { sources.hollow(&[]) };
        let offer = Offer { sound, ..offer(&Scan::default(), hollow) };
        let mut sender = Sender::new(
            &sources,
            self.options,
            self.context,
            Some(&self.memory),
            &mut self.standing,
        );
        sender.send_changes(link, changes, offer, None)
    }

    /// Without a `listing` of this end, what is expected here is what was agreed.
    fn receive(
        &mut self,
        link: &mut Link,
        first: Message,
        listing: Option<&[Entry]>,
    ) -> Result<Received> {
        let memory = &self.memory;
        let expected: Expected = &|path| {
            listing.map_or_else(|| memory.entry(path), |listing| tree::find(listing, path).cloned())
        };
        let received = self.receiver.pass(link, first, Some(expected))?;
        if !self.options.dry_run {
            self.memory.agree(&self.sources()?, self.context, &received.taken, &received.deleted);
        }
        Ok(received)
    }

    /// Stores `listing` as agreed, apart from the paths that are `pending`.
    fn agree(&self, listing: &[Entry], pending: impl Fn(&RelPath) -> bool) -> Result<()> {
        if !self.options.dry_run {
            let Changes { mut entries, mut removed, .. } = self.memory.changes(listing);
            entries.retain(|entry| !pending(&entry.path));
            removed.retain(|path| !pending(path));
            self.memory.agree(&self.sources()?, self.context, &entries, &removed);
        }
        Ok(())
    }
}

/// The receiver hashes what it builds, so sending the hash as well would only cost bytes.
fn without_hash(mut entry: Entry) -> Entry {
    if let Kind::File { hash, .. } = &mut entry.kind {
        *hash = None;
    }
    entry
}
