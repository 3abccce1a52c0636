//! Which old files are worth a look as the basis of a new one, judged by names, sizes and times alone.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::OnceLock;

use super::{Entry, RelPath};

/// The files that are taken on each side, in the order of paths and in that of sizes. Chosen: dated
/// and numbered names are next to each other.
const NEIGHBOURS: usize = 3;
/// How far the search for the best of many equal names or sizes goes on each side. Chosen to bound
/// the time for each file.
const WINDOW: usize = 16;
/// The most files that are taken for an equal name, and for an equal size. Chosen.
const EQUALS: usize = 3;
/// A pool of at most this many files, and this many more for each wanted file, is searched in full.
/// Both are chosen: the reading stays in proportion to what is sent.
const SMALL_POOL: usize = 32;
const POOL_PER_WANTED: usize = 4;
/// No larger pool is searched in full, since the comparisons grow with its square.
const MAX_FULL_POOL: usize = 2048;
/// Files whose sizes differ by more than this factor are hardly versions of each other. Chosen.
const MAX_SIZE_RATIO: u64 = 16;

/// A pool of old files. Each index is built when it is first needed.
pub struct Shortlist<'a> {
    /// Sorted by path.
    pool: Vec<&'a Entry>,
    /// The names of the wanted files.
    names: HashSet<&'a [u8]>,
    is_searched_in_full: bool,
    by_size: OnceLock<Vec<&'a Entry>>,
    /// The files with each wanted name, sorted by their paths read backwards.
    by_name: OnceLock<HashMap<&'a [u8], Vec<&'a Entry>>>,
}

fn backwards(path: &RelPath) -> impl Iterator<Item = &u8> {
    path.bytes().iter().rev()
}

fn around(at: usize, reach: usize, len: usize) -> Range<usize> {
    at.saturating_sub(reach)..(at + reach).min(len)
}

/// Up to `reach` files on each side of `at`: first those before it, the nearest first.
fn nearest<'a>(files: &[&'a Entry], at: usize, reach: usize) -> impl Iterator<Item = &'a Entry> {
    let range = around(at, reach, files.len());
    files[range.start..at].iter().rev().chain(&files[at..range.end]).copied()
}

/// Lower for an old file whose path ends more like that of `new`, and then for a nearer size.
fn distance(old: &Entry, new: &Entry) -> impl Ord + use<> {
    let shared = backwards(&old.path).zip(backwards(&new.path)).take_while(|(a, b)| a == b);
    let same_name = old.path.name() == new.path.name();
    let folders = shared.filter(|(byte, _)| **byte == b'/').count();
    let is_other_time = old.attrs.mtime != new.attrs.mtime;
    (old.path != new.path, !same_name, !folders, old.size().abs_diff(new.size()), is_other_time)
}

impl<'a> Shortlist<'a> {
    /// `wanted` are the files that bases will be sought for.
    pub fn new(
        pool: impl IntoIterator<Item = &'a Entry>,
        wanted: impl IntoIterator<Item = &'a Entry>,
    ) -> Self {
        let mut pool =
            Vec::from_iter(pool.into_iter().filter(|old| old.is_file() && old.size() > 0));
        pool.sort_by(|a, b| a.path.cmp(&b.path));
        let (mut names, mut full_pool) = (HashSet::new(), SMALL_POOL);
        for entry in wanted.into_iter().take_while(|_| !pool.is_empty()) {
            names.insert(entry.path.name());
            full_pool = (full_pool + POOL_PER_WANTED).min(MAX_FULL_POOL);
        }
        let (by_size, by_name) = Default::default();
        Self { is_searched_in_full: pool.len() <= full_pool, pool, names, by_size, by_name }
    }

    pub fn is_empty(&self) -> bool {
        self.pool.is_empty()
    }

    /// The likely bases of `new`, the likeliest first.
    pub fn candidates(&self, new: &Entry) -> Vec<&'a Entry> {
        let (size, by_size) = (new.size(), self.by_size());
        let at_path = self.pool.partition_point(|old| old.path < new.path);
        let at_size = by_size.partition_point(|old| old.size() < size);
        let rest = if self.is_searched_in_full { &self.pool[..] } else { &[] };
        let all = (self.with_size(new, size).into_iter().chain(self.with_name(new)))
            .chain(nearest(&self.pool, at_path, NEIGHBOURS))
            .chain(nearest(by_size, at_size, NEIGHBOURS))
            .chain(rest.iter().copied());
        let mut seen = HashSet::new();
        let is_near = |old: &Entry| size.max(old.size()) / MAX_SIZE_RATIO <= size.min(old.size());
        all.filter(|old| is_near(old) && seen.insert(std::ptr::from_ref(*old))).collect()
    }

    /// The likeliest bases of `new` that have exactly `size` bytes.
    pub fn with_size(&self, new: &Entry, size: u64) -> Vec<&'a Entry> {
        let by_size = self.by_size();
        let at =
            by_size.partition_point(|old| (old.size(), old.attrs.mtime) < (size, new.attrs.mtime));
        let mut equal = self.with_name(new);
        equal.extend(nearest(by_size, at, WINDOW).filter(|old| old.path.name() != new.path.name()));
        equal.retain(|old| old.size() == size);
        equal.sort_by_key(|old| distance(old, new));
        equal.truncate(EQUALS);
        equal
    }

    /// The likeliest bases of `new` that have its name.
    pub fn with_name(&self, new: &Entry) -> Vec<&'a Entry> {
        let by_name = self.by_name.get_or_init(|| {
            let mut by_name = HashMap::<_, Vec<&Entry>>::new();
            for &old in self.pool.iter().filter(|old| self.names.contains(old.path.name())) {
                by_name.entry(old.path.name()).or_default().push(old);
            }
            for files in by_name.values_mut() {
                files.sort_by(|a, b| backwards(&a.path).cmp(backwards(&b.path)));
            }
            by_name
        });
        let Some(files) = by_name.get(new.path.name()) else { return Vec::new() };
        let at = files.partition_point(|old| backwards(&old.path).lt(backwards(&new.path)));
        let mut best = Vec::from_iter(nearest(files, at, WINDOW));
        best.sort_by_key(|old| distance(old, new));
        best.truncate(EQUALS);
        best
    }

    /// A neighbour in the same folder with the same suffix, which is likely to have the same form.
    pub fn sibling(&self, new: &Entry) -> Option<&'a Entry> {
        let suffix =
            |path: &RelPath| path.name().rsplit(|&byte| byte == b'.').next().map(Vec::from);
        let at = self.pool.partition_point(|old| old.path < new.path);
        nearest(&self.pool, at, NEIGHBOURS).find(|old| {
            old.path.parent_bytes() == new.path.parent_bytes()
                && suffix(&old.path) == suffix(&new.path)
        })
    }

    fn by_size(&self) -> &[&'a Entry] {
        self.by_size.get_or_init(|| {
            let mut by_size = self.pool.clone();
            by_size.sort_by_cached_key(|old| (old.size(), old.attrs.mtime));
            by_size
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_likely_basis_is_among_a_few_of_many_files() {
        let mut pool =
            Vec::from_iter((0..5000).map(|n| Entry::example(&format!("other/{n}/mod.py"), 40)));
        let likely = [("v1/a/mod.py", 50), ("logs/day-20.csv", 90), ("elsewhere/original", 77)];
        pool.extend(likely.map(|(path, size)| Entry::example(path, size)));
        let wanted = [("v2/a/mod.py", 41), ("logs/day-21.csv", 20), ("a/copy", 77)];
        let wanted = wanted.map(|(path, size)| Entry::example(path, size));
        let shortlist = Shortlist::new(&pool, &wanted);
        for (new, (path, _)) in wanted.iter().zip(likely) {
            let candidates = shortlist.candidates(new);
            assert_eq!(candidates[0].path.bytes(), path.as_bytes());
            assert!(candidates.len() <= 2 * EQUALS + 4 * NEIGHBOURS);
        }
    }
}
