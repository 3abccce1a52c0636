//! Folders that were renamed, moved or copied, found by reconciling a small set of folder items.
//!
//! A folder's *anchor* is the lowest hash of any name beneath it. The anchor stays the same when
//! the folder moves or its files are edited, and nearly always when a few files are added or
//! removed. A folder's item is 32 bits for its anchor, 16 for its name and 16 for its parent's
//! name. So one move changes few items, however much lies beneath the folder. A wrong guess costs
//! only bytes.

use std::collections::{HashMap, HashSet};

use rand_chacha::rand_core::Rng;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Entry, PathSet, RelPath, find, subtree};
use crate::sketch::Seed;

/// A folder with fewer entries beneath it gets no item, because its files are cheap enough to
/// reconcile one by one. A tuned value.
const MIN_ENTRIES: usize = 8;
/// A chosen limit, which bounds the size of a probe and the receiver's work.
const MAX_MOVES: usize = 4096;
/// The limit on a move's destination, in bytes. A move lengthens every path beneath the folder, so
/// without a limit a peer could exhaust the receiver's memory.
const MAX_TARGET_LEN: usize = 512;
/// The most folders with one anchor that are tried as the original of a copy. Chosen to bound time.
const MAX_ORIGINALS: usize = 4;

/// The receiver's folder with this item is now at `to`, or a copy of it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    #[serde(with = "postcard::fixint::le")]
    item: u64,
    to: RelPath,
}

/// The paths of a listing's folders that have at least `MIN_ENTRIES` entries, by item.
pub struct FolderItems(HashMap<u64, RelPath>);

impl FolderItems {
    pub fn of(listing: &[Entry], seed: &Seed) -> Self {
        let salt = seed.stream("folders", 0).next_u64();
        let hash = xxh3_64_with_seed;
        let mut folders = HashMap::new();
        // Walk backwards, so that a folder comes after its contents. `open` holds, for each folder
        // whose contents are being visited, its path, the lowest (rank, tag) so far, and the number
        // of entries beneath it.
        let mut open: Vec<(&[u8], (u64, u64), usize)> = Vec::new();
        for entry in listing.iter().rev().filter(|entry| !entry.path.is_root()) {
            let (path, name) = (&entry.path, entry.path.name());
            let (mut least, mut weight) = ((hash(name, salt), 0), 1);
            if let Some((_, (rank, tag), beneath)) = open.pop_if(|top| top.0 == path.bytes()) {
                if beneath >= MIN_ENTRIES {
                    let parent = path.parent().unwrap_or_default();
                    let place = hash(name, salt) >> 48 << 16 | hash(parent.name(), salt) >> 48;
                    folders.insert(tag << 32 | place, path.clone());
                }
                (least, weight) = ((rank, tag), beneath + 1);
            }
            // The tag hashes every name on the way down to the anchor, so nested folders get
            // different tags.
            least.1 = hash(name, least.1 ^ salt);
            match open.last_mut().filter(|top| top.0 == path.parent_bytes()) {
                Some(top) => (top.1, top.2) = (top.1.min(least), top.2 + weight),
                None => open.push((path.parent_bytes(), least, weight)),
            }
        }
        Self(folders)
    }

    pub fn items(&self) -> Vec<u64> {
        self.0.keys().copied().collect()
    }

    /// For the sender: pairs each folder that only it has with one that only the receiver has, if
    /// their anchors are equal.
    pub fn moves(&self, difference: &HashSet<u64>) -> Vec<Move> {
        let mut theirs: Vec<u64> =
            difference.iter().copied().filter(|i| !self.0.contains_key(i)).collect();
        theirs.sort_unstable();
        let mut own: Vec<(&RelPath, u64)> =
            difference.iter().filter_map(|item| Some((self.0.get(item)?, *item))).collect();
        own.sort();
        let mut moves: Vec<Move> = Vec::new();
        for (to, own) in own {
            let start = theirs.partition_point(|item| item >> 32 < own >> 32);
            let same_anchor = || theirs[start..].iter().take_while(|&item| item >> 32 == own >> 32);
            let same_name = same_anchor().find(|&item| item >> 16 == own >> 16);
            let carried =
                same_name.is_some() && moves.last().is_some_and(|above| to.is_within(&above.to));
            if let Some(&item) = same_name.or(same_anchor().next()).filter(|_| !carried) {
                moves.push(Move { item, to: to.clone() });
            }
        }
        moves.truncate(MAX_MOVES);
        moves
    }

    /// For the sender: pairs each folder that only it has, and that `moves` do not explain, with one
    /// that both have and that holds mostly the same names.
    pub fn copies(
        &self,
        difference: &HashSet<u64>,
        moves: &[Move],
        listing: &[Entry],
    ) -> Vec<Move> {
        let (mut own, mut shared): (Vec<_>, Vec<_>) = self
            .0
            .iter()
            .map(|(item, path)| (*item, path))
            .partition(|folder| difference.contains(&folder.0));
        own.sort_by_key(|folder| folder.1);
        shared.sort_by_key(|&(item, path)| (item >> 32, path));
        let moved: PathSet = moves.iter().map(|moved| moved.to.clone()).collect();
        let mut copies: Vec<Move> = Vec::new();
        for (own, to) in own {
            if moved.covers(to) || copies.last().is_some_and(|above| to.is_within(&above.to)) {
                continue;
            }
            // Versions have neighbouring names, so the folders just before this one come first.
            let at = shared.partition_point(|&(item, path)| (item >> 32, path) < (own >> 32, to));
            let same_anchor = |folder: &&(u64, &RelPath)| folder.0 >> 32 == own >> 32;
            let before = shared[..at].iter().rev().take_while(same_anchor).take(MAX_ORIGINALS);
            let after = shared[at..].iter().take_while(same_anchor).take(MAX_ORIGINALS);
            let rated = before.chain(after).map(|&(item, from)| (overlap(listing, from, to), item));
            let best = rated.filter(|rated| rated.0 > 0).min_by_key(|rated| -rated.0);
            copies.extend(best.map(|(_, item)| Move { item, to: to.clone() }));
        }
        copies.truncate(MAX_MOVES);
        copies
    }

    /// For the receiver: looks up the source of each move and copy. One is dropped if its destination
    /// is too long or already exists in `listing`. Copies may at most double the listing.
    pub fn resolve(&self, moves: &[Move], copies: &[Move], listing: &[Entry]) -> FolderMoves {
        let resolve = |Move { item, to }: &Move| {
            let fits = to.bytes().len() <= MAX_TARGET_LEN && find(listing, to).is_none();
            fits.then_some((self.0.get(item)?.clone(), to.clone()))
        };
        let forward: HashMap<_, _> = moves.iter().take(MAX_MOVES).filter_map(resolve).collect();
        let mut room = listing.len();
        let fits = |(from, _): &(RelPath, RelPath)| {
            room.checked_sub(subtree(listing, from).len()).map(|left| room = left).is_some()
        };
        let copies = Vec::from_iter(copies.iter().take(MAX_MOVES).filter_map(resolve).filter(fits));
        let all = forward.iter().chain(copies.iter().map(|(from, to)| (from, to)));
        FolderMoves {
            back: all.map(|(from, to)| (to.clone(), from.clone())).collect(),
            forward,
            copies,
        }
    }
}

/// How many more entries of the folder `from` are in `to` with the same size than are missing there.
fn overlap(listing: &[Entry], from: &RelPath, to: &RelPath) -> i64 {
    let twin = |entry: &Entry| find(listing, &to.join(entry.path.strip(from)?));
    let rate = |entry| twin(entry).map_or(-1, |twin| i64::from(twin.size() == entry.size()));
    subtree(listing, from).iter().map(rate).sum()
}

/// Resolved folder moves, in both directions.
#[derive(Default)]
pub struct FolderMoves {
    forward: HashMap<RelPath, RelPath>,
    /// The original and the new path of each copied folder.
    copies: Vec<(RelPath, RelPath)>,
    /// The old path of each moved or copied folder.
    back: HashMap<RelPath, RelPath>,
}

impl FolderMoves {
    /// The listing as it would be after the moves.
    pub fn apply(&self, listing: &[Entry]) -> Vec<Entry> {
        let mut moved = listing.to_vec();
        for entry in &mut moved {
            entry.path = follow(&self.forward, &entry.path).unwrap_or_else(|| entry.path.clone());
        }
        for (from, to) in &self.copies {
            let copy = |entry: &Entry| {
                Some(Entry { path: to.join(entry.path.strip(from)?), ..entry.clone() })
            };
            moved.extend(subtree(listing, from).iter().filter_map(copy));
        }
        moved.sort_by(|a, b| a.path.cmp(&b.path));
        moved.dedup_by(|a, b| a.path == b.path);
        moved
    }

    /// Whether `path` is, or lies in, a folder that was moved.
    pub fn is_moved(&self, path: &RelPath) -> bool {
        follow(&self.forward, path).is_some()
    }

    /// Where `path` was before, if it was moved or copied.
    pub fn old_path(&self, path: &RelPath) -> Option<RelPath> {
        follow(&self.back, path)
    }
}

fn follow(moves: &HashMap<RelPath, RelPath>, path: &RelPath) -> Option<RelPath> {
    if moves.is_empty() {
        return None;
    }
    let mut folders = std::iter::once(path.clone()).chain(path.ancestors());
    folders.find_map(|folder| Some(moves.get(&folder)?.join(path.strip(&folder)?)))
}
