//! The sender's search for a basis, among the receiver's files whose contents it knows.
//!
//! It knows those that it has itself, unchanged, and those that it remembers. All of this is a guess
//! about the receiver, which the hash check confirms.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;

use super::Sender;
use super::changes::Changes;
use super::prepared::{self, Prepared};
use crate::delta::basis::{Signature, Similarity};
use crate::delta::{Delta, kept};
use crate::edit::ReadAt;
use crate::sketch::Seed;
use crate::store::LiveFile;
use crate::sync::similar::SimilarFiles;
use crate::tree::shortlist::Shortlist;
use crate::tree::{Entry, RelPath};

/// For a smaller file nothing is read in search of a basis. Chosen: it costs little more than the name
/// of one.
pub const MIN_SIZE: u64 = 256;
/// A remembered listing with up to this many entries is searched in full. Of a longer one, only this
/// many neighbours on each side of this many paths are. Chosen: each takes a few milliseconds.
const MAX_LOADED: u32 = 4096;
const NEIGHBOURS: u32 = 4;
const MAX_NEIGHBOURHOODS: usize = 1024;
/// The most files with one hash that are looked up. Chosen: one of them usually has the right name.
const MAX_EQUAL: u32 = 4;
/// The most files of a pass that get a primer from an unrelated neighbour. Chosen: later ones have the
/// earlier ones as their context.
const MAX_PRIMED_FILES: usize = 4;
/// A patch replaces the rounds for another basis if it costs at most one byte in this many of the
/// file. Chosen: rounds that have found no long match cost more.
const RIVAL_DIVISOR: u64 = 32;
/// A file may be the next version of one that is leaving if their sizes differ by less than one part in
/// this many. Chosen.
const PREDECESSOR_DIVISOR: u64 = 8;

/// The versions at the receiver that the sender no longer has at their paths, as it remembers them.
#[derive(Default)]
pub struct Versions {
    replaced: BTreeMap<RelPath, Entry>,
}

impl Versions {
    pub fn replaced_by(sender: &Sender, changes: Option<&Changes>) -> Self {
        let changes = changes.filter(|changes| changes.entries.iter().any(Entry::is_file));
        let Some((changes, memory)) = changes.zip(sender.memory) else { return Self::default() };
        let before = changes.before.iter().flatten().map(|before| (**before).clone());
        let removed = changes.removed.iter().filter_map(|path| memory.entry(path));
        let files = before.chain(removed).filter(|old| old.kind.hash().is_some());
        Self { replaced: files.map(|old| (old.path.clone(), old)).collect() }
    }

    pub fn at(&self, path: &RelPath) -> Option<&Entry> {
        self.replaced.get(path)
    }
}

/// The remembered files near those of `changes`, for a sender that has no listing at hand.
pub fn remembered_near(sender: &Sender, changes: &Changes) -> Vec<Entry> {
    let mut large = changes.entries.iter().filter(|new| new.size() >= MIN_SIZE).peekable();
    let Some(memory) = sender.memory.filter(|_| large.peek().is_some()) else { return Vec::new() };
    let index = &sender.context.index;
    let mut near = index.few_entries(memory.id, MAX_LOADED).unwrap_or_else(|| {
        let near = large
            .take(MAX_NEIGHBOURHOODS)
            .flat_map(|new| index.entries_around(memory.id, &new.path, NEIGHBOURS));
        BTreeMap::from_iter(near.map(|old| (old.path.clone(), old))).into_values().collect()
    });
    // A two-way mirror also remembers what its rules hide now.
    near.retain(|old| !sender.sources.filter().hides(&old.path, false));
    near
}

/// How good a patch must be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rival {
    /// The file would go whole.
    Whole,
    /// The receiver has a basis of its own, which sketches may yet make good use of.
    Sketches,
}

pub struct BasisFinder<'a> {
    sender: &'a Sender<'a>,
    seed: Seed,
    versions: &'a Versions,
    by_hash: HashMap<&'a [u8; 32], Vec<&'a Entry>>,
    similar: SimilarFiles<'a>,
    /// The files that may get a primer.
    primed: HashSet<&'a RelPath>,
    /// The index may know of equal files that are not in the pool.
    asks_index: bool,
}

impl<'a> BasisFinder<'a> {
    /// `held` are files that both ends have, and `wanted` those that need a basis.
    pub fn new(
        sender: &'a Sender,
        seed: Seed,
        versions: &'a Versions,
        held: impl Iterator<Item = &'a Entry>,
        wanted: &[&'a Entry],
    ) -> Self {
        let mut by_hash = HashMap::<_, Vec<_>>::new();
        for (hash, old) in
            versions.replaced.values().filter_map(|old| Some((old.kind.hash()?, old)))
        {
            by_hash.entry(hash).or_default().push(old);
        }
        let held =
            held.filter(|old| versions.at(&old.path).is_none() && !sender.is_backup(&old.path));
        let shortlist =
            Shortlist::new(held.chain(versions.replaced.values()), wanted.iter().copied());
        let mut folders = HashSet::new();
        let primed = wanted
            .iter()
            .filter(|new| new.size() >= MIN_SIZE && folders.insert(new.path.parent_bytes()));
        let primed = primed.take(MAX_PRIMED_FILES).map(|new| &new.path).collect();
        Self {
            sender,
            seed,
            versions,
            by_hash,
            similar: SimilarFiles::new(shortlist),
            primed,
            asks_index: false,
        }
    }

    /// For a pass that relies on memory alone.
    pub fn asking_the_index(self) -> Self {
        Self { asks_index: true, ..self }
    }

    /// Whether a search for this file could find anything.
    pub fn may_serve(&self, entry: &Entry) -> bool {
        match entry.size() {
            0 => !self.by_hash.is_empty(),
            1..MIN_SIZE => self.asks_index || !self.by_hash.is_empty(),
            _ => self.asks_index || !self.similar.shortlist.is_empty(),
        }
    }

    /// Whether a file that is replaced or removed in this pass had these contents.
    pub fn remembers(&self, hash: &[u8; 32]) -> bool {
        self.by_hash.contains_key(hash)
    }

    /// A patch against the file that the receiver has chosen, if the sender knows one of that `size`.
    pub fn with_size(
        &self,
        entry: &Entry,
        new: &LiveFile,
        size: u64,
    ) -> io::Result<Option<Prepared>> {
        if self.similar.shortlist.is_empty() {
            return Ok(None);
        }
        // A file that stays has been chosen only if it has the same name, in a folder that was copied.
        let shortlist = &self.similar.shortlist;
        let same_name = shortlist.with_name(entry).into_iter().find(|old| old.size() == size);
        let replaced = || {
            (!self.by_hash.is_empty()).then_some(())?;
            shortlist
                .with_size(entry, size)
                .into_iter()
                .find(|old| self.versions.at(&old.path).is_some())
        };
        let Some(old) = same_name.or_else(replaced) else { return Ok(None) };
        let patch = prepared::against(self.sender, old, new, &self.seed)?;
        Ok(patch.filter(|patch| patch.delta.literal_len(new.size()) <= new.size() / 2))
    }

    /// A patch against the most similar file.
    pub fn most_similar(
        &self,
        entry: &Entry,
        new: &LiveFile,
        rival: Rival,
    ) -> io::Result<Option<Prepared>> {
        if !self.may_serve(entry) || new.packed_len().is_some() {
            return Ok(None);
        }
        if let Some(equal) = self.equal(entry, new)? {
            return Ok(Some(equal));
        }
        if entry.size() < MIN_SIZE {
            return Ok(None);
        }
        let candidates = self.similar.shortlist.candidates(entry);
        let read = |old: &Entry| Signature::of(&*prepared::open_version(self.sender, old)?).ok();
        let best = match candidates.is_empty() {
            true => None,
            false => self.similar.best_of(candidates.clone(), &Signature::of(new)?, read),
        };
        // Signatures miss a file that has changed every few bytes, so one that it may replace is tried.
        let is_predecessor = |old: &&&Entry| {
            old.path != entry.path
                && self.versions.at(&old.path).is_some()
                && old.size().abs_diff(entry.size()) <= entry.size() / PREDECESSOR_DIVISOR
        };
        if let Some(old) = candidates
            .iter()
            .find(is_predecessor)
            .filter(|_| best.is_none() && rival == Rival::Whole)
            && let Some(patch) = prepared::against(self.sender, old, new, &self.seed)?
            && !patch.is_poor()
        {
            return Ok(Some(patch));
        }
        let patch = match best {
            Some((old, similarity)) if rival == Rival::Whole || similarity >= Similarity::HALF => {
                prepared::against(self.sender, old, new, &self.seed)?
            }
            None if rival == Rival::Whole && self.primed.contains(&entry.path) => {
                let sibling = self.similar.shortlist.sibling(entry);
                let is_useful = |old: &&Entry| {
                    self.versions.at(&old.path).is_none()
                        && kept::is_compressible(new).unwrap_or(false)
                };
                let Some(old) = sibling.filter(is_useful) else { return Ok(None) };
                Prepared::new(new, new.hash()?, Delta::whole(false), Some(old))
            }
            _ => None,
        };
        Ok(patch.filter(|patch| {
            rival == Rival::Whole || patch.delta.cost(new.size()) <= new.size() / RIVAL_DIVISOR
        }))
    }

    /// A file with the very same contents, found by its remembered hash.
    fn equal(&self, entry: &Entry, new: &LiveFile) -> io::Result<Option<Prepared>> {
        let memory = self.sender.memory.filter(|_| self.asks_index);
        if memory.is_none() && self.by_hash.is_empty() {
            return Ok(None);
        }
        let (index, hash) = (&self.sender.context.index, self.sender.context.index.hash(new)?);
        let stored = memory.filter(|_| !self.by_hash.contains_key(&hash));
        let stored = stored
            .map(|memory| index.entries_with_hash(memory.id, &hash, MAX_EQUAL))
            .unwrap_or_default();
        // All empty files are equal, so only the name shows where one has come from.
        let has_name = |old: &&Entry| old.path.name() == entry.path.name();
        let equal = self
            .by_hash
            .get(&hash)
            .into_iter()
            .flatten()
            .copied()
            .take(MAX_EQUAL as usize)
            .chain(&stored);
        let equal = equal
            .filter(|old| {
                !self.sender.is_backup(&old.path)
                    && !self.sender.sources.filter().hides(&old.path, false)
            })
            .filter(|old| old.path != entry.path && (entry.size() > 0 || has_name(old)));
        let best = equal.min_by_key(|old| !has_name(old));
        Ok(best.and_then(|old| Prepared::new(new, hash, Delta::identity(new.size()), Some(old))))
    }
}
