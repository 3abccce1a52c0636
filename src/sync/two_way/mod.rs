//! Two-way mirrors: the two ends take turns as sender and receiver on one link.
//!
//! The [`Leader`] dials. In a *full pass* it learns the [`Follower`]'s listing, decides with
//! [`crate::tree::two_way::decide`], and sends and fetches accordingly. Between full passes either
//! end just sends its own changes, as a one-way mirror would. The receiver takes a change only
//! where its own side is as last agreed, and anything that it turns down brings on a full pass.
//!
//! That shortcut is safe only while both ends remember the same agreement about the same two
//! folders. So it is taken only after a full pass that left nothing undone, and a link ends when
//! either folder is replaced.

mod conflicts;
mod folder;
mod follower;
mod guards;
mod leader;
mod listing;
mod outdated;

pub use follower::Follower;
pub use leader::Leader;

use std::cell::RefCell;
use std::collections::BTreeSet;

use super::receive::{Received, Wariness};
use super::{Base, Changes, Context, Memory, Receiver, Sender, Standing, offer, send::Passed};
use crate::net::Link;
use crate::protocol::{Begin, Code, Failure, Message, Offer, Options, Result};
use crate::store::{Change, MirrorId, Scan};
use crate::tree::{self, Doubt, Entry, Kind, PathSet, RelPath};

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
    /// Of the folder, once it has been listed.
    origin: Option<[u8; 8]>,
    /// The temporary files that the last listing came across.
    litter: Vec<RelPath>,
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
        let (memory, standing) = (Memory::of_agreement(context, id), Standing::new(options));
        Ok(Self {
            base,
            folder,
            options,
            context,
            memory,
            receiver,
            standing,
            origin: None,
            litter: Vec::new(),
        })
    }

    /// Which of these paths differ from what was agreed. Our own writes do not.
    fn changes(&self, mut paths: BTreeSet<RelPath>) -> Result<Changes> {
        let (sources, mut changes, mut unchanged) =
            (self.sources()?, Changes::default(), Vec::new());
        let (backups, private) = (self.backups(&sources), self.private(&sources));
        paths.retain(|path| !path.is_root() && !backups.covers(path) && !private.covers(path));
        // No event names what went with a folder, or left a new one before it was watched.
        let beneath = self.agreed_beneath(paths.iter().cloned().collect());
        paths.extend(
            beneath.into_iter().filter(|was| !self.receiver.hides(was)).map(|was| was.path),
        );
        for path in paths {
            let mut scan = sources.scan_within(&PathSet::from_iter([path.clone()]), &|_| false);
            scan.entries.retain(|entry| entry.path == path);
            self.receiver.apply_aliases(&sources, &mut scan.entries);
            let before = self.memory.entry(&path);
            // Only its hash tells whether a file of the same size has other contents.
            let pair = scan.entries.first().zip(before.as_ref());
            if pair.is_some_and(|(now, before)| now.size() == before.size() && !now.is_as(before)) {
                sources.complete(&mut scan, self.context);
            }
            match (scan.entries.pop(), before) {
                _ if !scan.unread.is_empty() => {}
                (Some(now), Some(before))
                    if now.is_file()
                        && now.looks_like(&before)
                        && !now.stamp.has_come_back(&before.stamp) =>
                {
                    unchanged.push(now)
                }
                (now, before) => changes.note(&path, now.as_ref(), before),
            }
        }
        self.memory.agree(&sources, self.context, &unchanged, &[])?;
        self.cast_doubt(&changes.entries, &changes.removed)?;
        changes.entries = changes.entries.into_iter().map(without_hash).collect();
        Ok(changes)
    }

    fn agreed_beneath(&self, folders: PathSet) -> Vec<Entry> {
        folders.tops().flat_map(|folder| self.memory.beneath(folder)).collect()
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
        // Nothing is written to a folder that has taken the place of ours.
        let sources = (!self.options.dry_run).then(|| self.sources()).transpose()?;
        let (memory, announced) = (&self.memory, RefCell::new(Vec::new()));
        let expected = &|path: &RelPath| {
            listing.map_or_else(|| memory.entry(path), |listing| tree::find(listing, path).cloned())
        };
        let folder = self.origin.filter(|_| sources.is_some());
        let announce = &|changes: &[Change]| {
            announced.replace(changes.iter().map(|change| change.0.clone()).collect());
            folder.map_or(Ok(()), |folder| memory.cast_doubt(folder, changes, Doubt::IfTouched))
        };
        let received = self.receiver.pass(link, first, Some(Wariness { expected, announce }))?;
        if let Some((sources, folder)) = sources.zip(folder) {
            let replaced = received.taken.iter().filter(|entry| !entry.is_folder());
            let ended = received.deleted.iter().chain(replaced.map(|entry| &entry.path));
            let beneath = self.agreed_beneath(ended.cloned().collect()).into_iter();
            let gone = Vec::from_iter(beneath.map(|was| was.path).chain(received.deleted.clone()));
            self.cast_doubt(&received.taken, &gone)?;
            self.context.index.lift_doubt(folder, &announced.take());
            self.memory.agree(&sources, self.context, &received.taken, &gone)?;
        }
        Ok(received)
    }

    /// Stores `listing` as agreed, apart from the paths that are `pending`.
    fn agree(&self, listing: &[Entry], pending: impl Fn(&RelPath) -> bool) -> Result<()> {
        if self.options.dry_run {
            return Ok(());
        }
        self.enrol()?;
        let sources = self.sources()?;
        let Changes { entries, before, mut removed, .. } = self.memory.changes(listing);
        // Another mirror may have cast its doubt since the listing was made.
        let holds = |(entry, before): &(Entry, Option<Box<Entry>>)| {
            let look =
                || sources.scan_within(&PathSet::from_iter([entry.path.clone()]), &|_| false);
            let is_there = |scan: Scan| {
                tree::find(&scan.entries, &entry.path)
                    .is_some_and(|now| now.stamp.is_as(&entry.stamp))
            };
            before.as_ref().is_none_or(|before| before.stamp.doubt == Doubt::None)
                || is_there(look())
        };
        let pairs = entries.into_iter().zip(before).filter(|pair| !pending(&pair.0.path));
        let entries = Vec::from_iter(pairs.filter(holds).map(|pair| pair.0));
        // What the rules hide now stays agreed, for a pass with other rules.
        let is_hidden = |path| self.memory.entry(path).is_some_and(|was| self.receiver.hides(&was));
        removed =
            removed.iter().filter(|path| !pending(path) && !is_hidden(path)).cloned().collect();
        self.memory.agree(&sources, self.context, &entries, &removed)
    }
}

fn replaced() -> Failure {
    Code::Guard.because("one of the two folders was replaced by another, so nothing was changed")
}

/// The receiver hashes what it builds, so sending the hash as well would only cost bytes.
fn without_hash(mut entry: Entry) -> Entry {
    if let Kind::File { hash, .. } = &mut entry.kind {
        *hash = None;
    }
    entry
}
