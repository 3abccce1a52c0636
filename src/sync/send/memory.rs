//! What a sender remembers of a mirror: its listing, and a sketch or a copy of each file that is worth
//! one.

use parking_lot::Mutex;
use rayon::prelude::*;

use super::changes::Changes;
use super::keeping::Keeper;
use super::quota::{Quota, ROW_OVERHEAD};
use super::sent::Sent;
use crate::delta::Remembered;
use crate::edit::ReadAt;
use crate::protocol::{Code, Failure, Result};
use crate::sketch::one_sided::{Purpose, Sketch};
use crate::store::{Durability, Index, KeptCopy, MirrorId};
use crate::sync::{Context, Sources};
use crate::tree::{Entry, Kind, RelPath};

/// Sketches are made and stored in batches of about this many bytes. Chosen: trades memory against
/// the number of transactions.
const BATCH_BYTES: u64 = 4 << 20;

/// An entry that the mirror is known to hold.
pub struct Confirmed<'a> {
    pub entry: &'a Entry,
    pub sent: Option<&'a Sent>,
}

pub fn unwritable(index: &Index) -> Failure {
    Code::FileIo.because(format_args!(
        "cannot write to the index in {}, which a two-way pass must; is its disk full?",
        index.folder().display()
    ))
}

pub struct Memory {
    index: Index,
    pub id: MirrorId,
    cap: Option<u64>,
    quota: Mutex<Quota>,
    durability: Durability,
}

impl Memory {
    pub fn new(context: &Context, id: MirrorId) -> Self {
        let (index, durability) = (context.index.clone(), Durability::Eventual);
        Self { index, id, cap: context.state_cap, quota: Mutex::default(), durability }
    }

    /// The memory of a two-way mirror's ancestors. Outdated rows would be trusted, so a failed
    /// write is an error.
    pub fn of_agreement(context: &Context, id: MirrorId) -> Self {
        Self { durability: Durability::Synced, ..Self::new(context, id) }
    }

    fn check_stored(&self, stored: bool) -> Result<()> {
        match stored || self.durability == Durability::Eventual {
            true => Ok(()),
            false => Err(unwritable(&self.index)),
        }
    }

    /// Shares the room for sketches and kept versions among the files of a whole tree.
    pub fn share_quota(&self, listing: &[Entry], needs_listing: bool) {
        let quota = match self.cap {
            Some(cap) => Quota::within_cap(listing, cap),
            None => Quota::by_default(listing, self.index.free_space()),
        };
        *self.quota.lock() = Quota { listing: quota.listing || needs_listing, ..quota };
    }

    /// For a memory that takes the place of `other`, for the same tree.
    pub fn take_quota_of(&self, other: &Self) {
        *self.quota.lock() = *other.quota.lock();
    }

    /// How a whole tree differs from what is remembered.
    pub fn changes(&self, listing: &[Entry]) -> Changes {
        Changes::between(&self.listing(), listing)
    }

    /// Removes and returns the files whose stamps alone have changed, as after a remount or a new
    /// hard link. A local hash tells them from files that were written to.
    pub fn take_unchanged(&self, changes: &mut Changes, sources: &Sources) -> Vec<Entry> {
        let known_hash = |(entry, before): (&Entry, &Option<Box<Entry>>)| {
            let before = before
                .as_ref()
                .filter(|old| (old.size(), &old.attrs) == (entry.size(), &entry.attrs))?;
            let known = before.kind.hash().filter(|_| entry.is_file())?;
            let file = sources.open_file(entry, &self.index).ok()?;
            (self.index.hash(&file).ok()? == *known).then(|| before.kind.clone())
        };
        let kinds =
            Vec::from_par_iter(changes.entries.par_iter().zip(&changes.before).map(known_hash));
        let all = std::mem::take(&mut changes.entries)
            .into_iter()
            .zip(std::mem::take(&mut changes.before));
        let mut restamped = Vec::new();
        for ((entry, before), kind) in all.zip(kinds) {
            match kind {
                Some(_) if before.as_ref().is_some_and(|before| entry.unchanged_since(before)) => {}
                Some(kind) => restamped.push(Entry { kind, ..entry }),
                None => changes.push(entry, before.map(|before| *before)),
            }
        }
        restamped
    }

    pub fn listing(&self) -> Vec<Entry> {
        self.index.entries(self.id)
    }

    pub fn entry(&self, path: &RelPath) -> Option<Entry> {
        self.index.entry(self.id, path)
    }

    pub fn beneath(&self, folder: &RelPath) -> Vec<Entry> {
        self.index.entries_beneath(self.id, folder)
    }

    /// Stores entries that both sides are known to have.
    pub fn agree(
        &self,
        sources: &Sources,
        context: &Context,
        entries: &[Entry],
        removed: &[RelPath],
    ) -> Result<()> {
        self.record(
            sources,
            context,
            entries.iter().map(|entry| Confirmed { entry, sent: None }),
            removed,
        )
    }

    pub(super) fn record<'a>(
        &self,
        sources: &Sources,
        context: &Context,
        confirmed: impl Iterator<Item = Confirmed<'a>>,
        removed: &[RelPath],
    ) -> Result<()> {
        if context.index.discards_writes() {
            // Making sketches only to discard them would read every file.
            return Ok(());
        }
        let quota = *self.quota.lock();
        if !quota.listing {
            self.index.forget(self.id);
            return Ok(());
        }
        let (mut confirmed, keeper) =
            (confirmed.peekable(), Keeper::new(&self.index, self.id, quota));
        loop {
            let mut bytes = 0;
            let batch: Vec<Confirmed> = std::iter::from_fn(|| {
                let next = confirmed.next_if(|_| bytes < BATCH_BYTES)?;
                bytes += ROW_OVERHEAD
                    + quota.of(next.entry.size())
                    + keeper.expected_len(next.entry.size());
                Some(next)
            })
            .collect();
            let _occupied = context.patch_cache.occupy();
            let (rows, (sketches, copies)): (Vec<Entry>, (Vec<_>, Vec<_>)) = batch
                .par_iter()
                .map(|confirmed| self.row(sources, context, confirmed, quota, &keeper))
                .unzip();
            // Removals go last, so that a renamed file's sketch is never without an entry.
            let last = confirmed.peek().is_none();
            let removed = if last { removed } else { &[] };
            let stored = self.index.remember(self.id, &rows, removed, self.durability);
            self.check_stored(stored)?;
            if stored {
                self.index.save_sketches(&Vec::from_iter(sketches.into_iter().flatten()));
                keeper.store(copies.into_iter().flatten().collect());
            }
            if last {
                break;
            }
        }
        self.index.save_hashes();
        if let Some(cap) = self.cap {
            self.index.mark_used(self.id);
            self.index.shrink_to(cap, self.id);
        }
        Ok(())
    }

    /// The entry to store, with its sketch and its copy if those are new.
    fn row(
        &self,
        sources: &Sources,
        context: &Context,
        confirmed: &Confirmed,
        quota: Quota,
        keeper: &Keeper,
    ) -> (Entry, (Option<Remembered>, Option<KeptCopy>)) {
        let mut row = confirmed.entry.clone();
        if !row.is_file() {
            return (row, (None, None));
        }
        let (size, mtime) =
            confirmed.sent.map_or((row.size(), row.attrs.mtime), |sent| (sent.size, sent.mtime));
        let room = quota.of(size);
        let file = (room > 0)
            .then(|| sources.open_file(&row, &self.index).ok())
            .flatten()
            .map(|file| file.cut_to(size));
        let known = confirmed.sent.and_then(|sent| sent.hash).or(row.kind.hash().copied());
        let untouched = file.as_ref().filter(|file| file.stamp.unchanged_since(&row.stamp));
        let hash = known.or_else(|| self.index.hash(untouched?).ok());
        (row.kind, row.attrs.mtime) = (Kind::File { size, hash: hash.map(Box::new) }, mtime);
        let copy = hash
            .zip(file.as_ref())
            .and_then(|(hash, file)| keeper.copy(&row.path, confirmed.sent, file, hash));
        let sketch =
            hash.filter(|hash| room > 0 && !self.index.has_sketch(hash)).and_then(|hash| {
                let kept = context.patch_cache.take_remembered(&hash);
                if let Some(kept) = kept.filter(|kept| kept.fits(room)) {
                    return Some(kept);
                }
                let file = file?;
                let k = Some(Sketch::k_within(file.size(), room)).filter(|&k| k > 0)?;
                let sketch =
                    Sketch::for_purpose(&file, &crate::net::random().into(), k, Purpose::Memory)
                        .ok()?;
                (*sketch.file_hash() == hash).then(|| sketch.into())
            });
        (row, (sketch, copy))
    }
}
