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
mod follower;
mod guards;
mod leader;
mod listing;
mod outdated;

pub use follower::Follower;
pub use leader::Leader;

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::receive::{Expected, Received};
use super::{
    Base, Changes, Context, Memory, Receiver, Sender, Sources, Standing, offer, send::Passed,
};
use crate::net::Link;
use crate::protocol::{Begin, Code, Failure, Message, Offer, Options, Result};
use crate::store::{Lock, MirrorId, Scan, Sight, Target};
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

    /// Fails if the folder is missing, or is no longer the one that was listed.
    fn sources(&self) -> Result<Sources> {
        let sources = Sources::open(&self.base, &[&self.folder], self.options)?;
        match self.origin {
            Some(listed) if listed != sources.origin()? => Err(replaced()),
            _ => Ok(sources),
        }
    }

    /// The backup folder, if it lies within this one. Each side keeps its own to itself.
    fn backups(&self, sources: &Sources) -> PathSet {
        let inside = self.options.backup_dir.as_ref().zip(sources.roots().next());
        let inside = inside.and_then(|(backup, root)| {
            let backup = Path::new(OsStr::from_bytes(backup));
            let backup = backup.strip_prefix(root.path_of(&RelPath::default())).unwrap_or(backup);
            backup.is_relative().then(|| RelPath::normalised(backup.as_os_str().as_bytes()).ok())?
        });
        inside.into_iter().filter(|path| !path.is_root()).collect()
    }

    fn list(&mut self) -> Result<Listed> {
        let sources = match self.sources() {
            // A dry run has not created it.
            Err(failure) if failure.code == Code::NoSource && self.options.dry_run => {
                let hollow = PathSet::everything();
                return Ok(Listed { scan: Scan::default(), hollow, origin: [0; 8] });
            }
            opened => opened?,
        };
        let backups = self.backups(&sources);
        let mut scan = sources.scan_within(&PathSet::everything(), &|path| !backups.covers(path));
        scan.entries.retain(|entry| !backups.covers(&entry.path));
        sources.complete(&mut scan, self.context);
        let (hollow, unread) = (sources.hollow(&scan.entries), PathSet::from(scan.unread.clone()));
        scan.entries.retain(|entry| !entry.path.is_root() && !unread.covers(&entry.path));
        self.receiver.apply_aliases(&sources, &mut scan.entries);
        self.litter = std::mem::take(&mut scan.litter);
        self.memory.apportion(&scan.entries, true);
        Ok(Listed { scan, hollow, origin: *self.origin.insert(sources.origin()?) })
    }

    /// Which of these paths differ from what was agreed. Our own writes do not.
    fn changes(&self, paths: BTreeSet<RelPath>) -> Result<Changes> {
        let (sources, mut changes, mut unchanged) =
            (self.sources()?, Changes::default(), Vec::new());
        let (backups, mut lost_folders) = (self.backups(&sources), Vec::new());
        for path in paths.into_iter().filter(|path| !path.is_root() && !backups.covers(path)) {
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
                (now, before) => {
                    let [is, was] =
                        [&now, &before].map(|e| e.as_ref().is_some_and(Entry::is_folder));
                    lost_folders.extend((was && !is).then(|| path.clone()));
                    changes.note(&path, now.map(without_hash).as_ref(), before);
                }
            }
        }
        changes.removed.extend(self.agreed_beneath(lost_folders.into()));
        changes.removed.sort();
        changes.removed.dedup();
        self.memory.agree(&sources, self.context, &unchanged, &[])?;
        Ok(changes)
    }

    /// What went with these folders, whether or not an event or a pass named it.
    fn agreed_beneath(&self, folders: PathSet) -> Vec<RelPath> {
        let agreed = if folders.is_empty() { Vec::new() } else { self.memory.listing() };
        let paths = agreed.into_iter().map(|entry| entry.path);
        paths.filter(|path| path.parent().is_some_and(|above| folders.covers(&above))).collect()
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
        let memory = &self.memory;
        let expected: Expected = &|path| {
            listing.map_or_else(|| memory.entry(path), |listing| tree::find(listing, path).cloned())
        };
        let received = self.receiver.pass(link, first, Some(expected))?;
        if let Some(sources) = sources {
            let replaced = received.taken.iter().filter(|entry| !entry.is_folder());
            let ended = received.deleted.iter().chain(replaced.map(|entry| &entry.path));
            let folders =
                ended.filter(|path| memory.entry(path).is_some_and(|was| was.is_folder()));
            let mut gone = self.agreed_beneath(folders.cloned().collect());
            gone.extend_from_slice(&received.deleted);
            memory.agree(&sources, self.context, &received.taken, &gone)?;
        }
        Ok(received)
    }

    /// Removes what a transfer that was killed has left, unless another writer is at work. It
    /// comes last in a full pass, which may have gone on from such a file.
    fn sweep(&mut self) -> Result<()> {
        let litter = std::mem::take(&mut self.litter);
        if litter.is_empty() || self.options.dry_run {
            return Ok(());
        }
        let Ok(root) = self.base.open(&self.folder)? else { return Ok(()) };
        let lock = match &self.base {
            Base::Account => Lock::try_take(&root, &RelPath::default()),
            share => {
                let path = share.confined(&self.folder)?;
                share.open(b"")?.ok().and_then(|top| Lock::try_take(&top, &path))
            }
        };
        if lock.is_some() {
            let (rights, scope) = (self.base.rights(), PathSet::everything());
            let sight = Sight::new(self.options, Some(rights));
            Target::new(&root, &sight, rights, None, &scope).sweep(
                &litter,
                &scope,
                &Default::default(),
            );
        }
        Ok(())
    }

    /// Stores `listing` as agreed, apart from the paths that are `pending`.
    fn agree(&self, listing: &[Entry], pending: impl Fn(&RelPath) -> bool) -> Result<()> {
        if !self.options.dry_run {
            let Changes { mut entries, mut removed, .. } = self.memory.changes(listing);
            entries.retain(|entry| !pending(&entry.path));
            removed.retain(|path| !pending(path));
            self.memory.agree(&self.sources()?, self.context, &entries, &removed)?;
        }
        Ok(())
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
