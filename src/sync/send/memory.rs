//! What a sender remembers of a mirror: its listing, and a sketch of each file that is worth one.

use std::collections::HashSet;

use parking_lot::Mutex;
use rayon::prelude::*;

use super::sent::Sent;
use crate::delta::Remembered;
use crate::edit::ReadAt;
use crate::protocol::{Code, Failure, Result};
use crate::sketch::one_sided::{Purpose, Sketch};
use crate::store::{Durability, Index, MirrorId};
use crate::sync::{Context, Sources};
use crate::tree::{self, Entry, Kind, PathSet, RelPath};

/// Without a cap from the user, sketches take a fiftieth of the tree, or this much if that is more.
/// Chosen: trades disk space against patches that need no round trip.
const MIN_CAP: u64 = 4 << 20;
/// While there is room, each file's sketch may take at least this much, so a smaller file is stored
/// whole. Chosen: trades disk space against the size of patches.
const MAX_FLOOR: u64 = 64 << 10;
/// Estimated bytes for a stored sketch's header and row.
const SKETCH_OVERHEAD: u64 = 128;
/// Estimated bytes for an entry's row, without its path.
const ROW_OVERHEAD: u64 = 80;
/// Sketches are made and stored in batches of about this many bytes. Chosen: trades memory against
/// the number of transactions.
const BATCH_BYTES: u64 = 4 << 20;
/// A file gets no sketch if its quota is below both this and its size. Chosen: twice
/// `SKETCH_OVERHEAD`.
const MIN_SKETCH_BYTES: u64 = 256;
/// A sketch's usual share of its file's size: a fiftieth, like the default cap.
const MAX_THOUSANDTHS: u64 = 20;
/// If the changes exceed twice the resized files by more than this, most files were probably only
/// touched, and reconciliation is cheaper. Chosen: trades bytes against round trips.
const MANY_TOUCHED: usize = 256;
/// This many new paths beside a removal may be a moved folder, which reconciliation finds. Chosen:
/// trades bytes against round trips.
const MANY_CREATED: usize = 16;

/// How a listing differs from what is remembered.
#[derive(Clone, Default)]
pub struct Changes {
    pub entries: Vec<Entry>,
    /// What was remembered at the path of each of `entries`.
    pub before: Vec<Option<Box<Entry>>>,
    pub removed: Vec<RelPath>,
    /// Whether anything was remembered at all.
    pub remembered: bool,
}

impl Changes {
    pub fn between(remembered: &[Entry], listing: &[Entry]) -> Self {
        let mut changes = Self { remembered: !remembered.is_empty(), ..Self::default() };
        for (now, before) in tree::pair(listing, remembered) {
            let (now, before) = (now.map(|at| &listing[at]), before.map(|at| &remembered[at]));
            now.or(before)
                .into_iter()
                .for_each(|entry| changes.note(&entry.path, now, before.cloned()));
        }
        changes
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.removed.is_empty()
    }

    pub fn removed_tops(&self) -> PathSet {
        self.removed.iter().filter(|path| !path.is_root()).cloned().collect()
    }

    /// Whether naming each change costs less than reconciliation, and is as safe.
    pub fn is_cheap(&self) -> bool {
        let created =
            || self.pairs().filter(|(_, before)| before.is_none()).map(|(entry, _)| &entry.path);
        let resized = self
            .pairs()
            .filter(|(entry, before)| before.is_none_or(|before| before.size() != entry.size()));
        let mostly_touched = self.entries.len() > MANY_TOUCHED + 2 * resized.count();
        let maybe_moved = !self.removed.is_empty() && created().count() >= MANY_CREATED;
        // Only a scan shows how a receiver that folds case spells a name.
        let folded = |path: &RelPath| String::from_utf8_lossy(path.bytes()).to_lowercase();
        let removed: HashSet<String> = self.removed.iter().map(folded).collect();
        !(mostly_touched || maybe_moved || created().any(|path| removed.contains(&folded(path))))
    }

    /// Removes and returns the changed files whose size and time are the same as before.
    /// Reconciliation would not notice them.
    pub fn take_hidden(&mut self) -> Self {
        let all =
            std::mem::take(&mut self.entries).into_iter().zip(std::mem::take(&mut self.before));
        let (hidden, rest): (Vec<_>, Vec<_>) = all.partition(|(entry, before)| {
            before.as_ref().is_some_and(|old| {
                entry.is_file()
                    && (old.size(), old.attrs.mtime) == (entry.size(), entry.attrs.mtime)
            })
        });
        (self.entries, self.before) = rest.into_iter().unzip();
        let (entries, before) = hidden.into_iter().unzip();
        Self { entries, before, removed: Vec::new(), remembered: true }
    }

    fn pairs(&self) -> impl Iterator<Item = (&Entry, Option<&Entry>)> {
        self.entries.iter().zip(self.before.iter().map(Option::as_deref))
    }

    pub fn push(&mut self, entry: Entry, before: Option<Entry>) {
        self.entries.push(entry);
        self.before.push(before.map(Box::new));
    }

    /// Adds a path if it has changed. Paths must come in order.
    pub fn note(&mut self, path: &RelPath, now: Option<&Entry>, before: Option<Entry>) {
        match (now, before) {
            (Some(now), Some(before))
                if now.unchanged_since(&before)
                    && now.kind.hash().is_none_or(|_| now.kind == before.kind) => {}
            (Some(now), before) => self.push(now.clone(), before),
            (None, Some(_)) => self.removed.push(path.clone()),
            (None, None) => {}
        }
    }
}

/// An entry that the mirror is known to hold.
pub struct Confirmed<'a> {
    pub entry: &'a Entry,
    pub sent: Option<&'a Sent>,
}

/// Each file's sketch may take this many thousandths of its size, or the floor if that is more.
#[derive(Clone, Copy)]
struct SketchQuota {
    thousandths: u64,
    floor: u64,
    /// The listing fits under the user's cap.
    listing: bool,
}

impl SketchQuota {
    fn of(self, size: u64) -> u64 {
        let room = (size / 1000 * self.thousandths).max(size.min(self.floor));
        if room < size.min(MIN_SKETCH_BYTES) || size == 0 { 0 } else { room }
    }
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
    quota: Mutex<SketchQuota>,
    durability: Durability,
}

impl Memory {
    pub fn new(context: &Context, id: MirrorId) -> Self {
        let quota =
            SketchQuota { thousandths: MAX_THOUSANDTHS, floor: MAX_FLOOR, listing: true }.into();
        let (index, durability) = (context.index.clone(), Durability::Eventual);
        Self { index, id, cap: context.state_cap, quota, durability }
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

    /// Shares the room for sketches among the files of a whole tree.
    pub fn share_sketch_quota(&self, listing: &[Entry], needs_listing: bool) {
        let rows: u64 =
            listing.iter().map(|entry| ROW_OVERHEAD + entry.path.bytes().len() as u64).sum();
        let cap = match self.cap {
            // Allow an eighth of the cap for the space that the database wastes in each page.
            Some(cap) => (cap / 8 * 7).saturating_sub(rows),
            None => (listing.iter().map(Entry::size).sum::<u64>() / 50).max(MIN_CAP),
        };
        let fits = needs_listing || self.cap.is_none_or(|cap| rows <= cap);
        let floors = [MAX_FLOOR, 16 << 10, 4 << 10, 1 << 10, MIN_SKETCH_BYTES]
            .map(|floor| (MAX_THOUSANDTHS, floor));
        let mut choices = floors
            .into_iter()
            .chain([MAX_THOUSANDTHS, 15, 10, 5, 2, 1].map(|thousandths| (thousandths, 0)));
        let quota = |(thousandths, floor)| SketchQuota { thousandths, floor, listing: fits };
        let chosen = choices.find(|&choice| {
            let rooms =
                listing.iter().map(|entry| quota(choice).of(entry.size())).filter(|&room| room > 0);
            rooms.map(|room| room + SKETCH_OVERHEAD).sum::<u64>() <= cap + SKETCH_OVERHEAD
        });
        *self.quota.lock() = quota(chosen.unwrap_or((0, 0)));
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
        let mut confirmed = confirmed.peekable();
        loop {
            let mut bytes = 0;
            let batch: Vec<Confirmed> = std::iter::from_fn(|| {
                let next = confirmed.next_if(|_| bytes < BATCH_BYTES)?;
                bytes += ROW_OVERHEAD + quota.of(next.entry.size());
                Some(next)
            })
            .collect();
            let _occupied = context.patch_cache.occupy();
            let (rows, sketches): (Vec<Entry>, Vec<_>) = batch
                .par_iter()
                .map(|confirmed| self.row(sources, context, confirmed, quota))
                .unzip();
            // Removals go last, so that a renamed file's sketch is never without an entry.
            let last = confirmed.peek().is_none();
            let removed = if last { removed } else { &[] };
            let stored = self.index.remember(self.id, &rows, removed, self.durability);
            self.check_stored(stored)?;
            if stored {
                self.index.save_sketches(&Vec::from_iter(sketches.into_iter().flatten()));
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

    /// The entry to store, and its sketch if that is new.
    fn row(
        &self,
        sources: &Sources,
        context: &Context,
        confirmed: &Confirmed,
        quota: SketchQuota,
    ) -> (Entry, Option<Remembered>) {
        let mut row = confirmed.entry.clone();
        if !row.is_file() {
            return (row, None);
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
        (row, sketch)
    }
}
