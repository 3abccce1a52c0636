//! Chooses the entry of a copy from which each new entry is guessed.
//!
//! A sender makes the same choice for each copy that it is given, so the rules are part of the
//! format.

use std::collections::{HashMap, HashSet};
use std::io;

use super::manifest::{ContentsId, contents_id};
use super::snapshot::{Files, Snapshot};
use crate::edit::ReadAt;
use crate::tree::{self, Attrs, Entry};
use crate::update::distance::distance;
use crate::update::pieces::{Layout, Selection};

/// What a copy takes the new folder to be, once it knows the manifest.
pub struct Guess<'a> {
    /// For each new entry.
    pub bases: Vec<Option<&'a Entry>>,
    pub contents: Files<'a>,
}

impl<'a> Guess<'a> {
    /// `spares` are further files, which are used only if they have the right contents.
    pub fn new(new: &[Entry], copy: &'a Snapshot, spares: &'a [Entry]) -> Self {
        let bases = choose(new, &copy.entries, spares);
        Self { contents: copy.concatenate(bases.clone()), bases }
    }

    pub fn attrs(&self) -> Vec<Attrs> {
        let attrs = |basis: &Option<&Entry>| basis.map(|basis| basis.attrs.clone());
        self.bases.iter().map(|basis| attrs(basis).unwrap_or_default()).collect()
    }

    /// The sum of the edit distances from each basis to its file in `new`, or `None` if that is
    /// above `k`. `new` has full hashes, and `contents` has its files one after another.
    pub fn distance(
        &self,
        new: &[Entry],
        contents: &dyn ReadAt,
        k: u32,
    ) -> io::Result<Option<u32>> {
        let mut sum = 0;
        for (at, range) in layout(new).ranges().enumerate() {
            if self.bases[at].is_some_and(|basis| basis.kind == new[at].kind) {
                continue;
            }
            let basis = Selection::one(&self.contents, self.contents.layout.range(at));
            match distance(&basis, &Selection::one(contents, range), k - sum)? {
                Some(edits) => sum += edits,
                None => return Ok(None),
            }
        }
        Ok(Some(sum))
    }
}

/// Where each entry lies in a folder's contents.
pub fn layout(entries: &[Entry]) -> Layout {
    Layout::new(entries.iter().map(Entry::size))
}

fn choose<'a>(new: &[Entry], old: &'a [Entry], spares: &'a [Entry]) -> Vec<Option<&'a Entry>> {
    let wanted: HashSet<ContentsId> = new.iter().filter_map(contents_id).collect();
    let stays = |file: &Entry| tree::find(new, &file.path).is_some_and(Entry::is_file);
    // A later file replaces an earlier one in these maps. So a file that is leaving is preferred,
    // since it can be renamed instead of copied.
    let (staying, leaving): (Vec<_>, Vec<_>) = old.iter().partition(|file| stays(file));
    let files = || {
        let all = spares.iter().chain(staying.iter().chain(&leaving).copied());
        all.filter_map(|file| Some((contents_id(file)?, file)))
    };
    let by_contents: HashMap<_, _> = files().collect();
    let by_contents_and_name: HashMap<_, _> =
        files().map(|(id, file)| ((id, file.path.name()), file)).collect();
    let is_unused = |file: &&Entry| contents_id(file).is_some_and(|id| !wanted.contains(&id));
    let similar = Similar::among(leaving.iter().copied().filter(is_unused).collect());
    let basis = |entry: &Entry| {
        let own = tree::find(old, &entry.path).filter(|own| own.is_file() == entry.is_file());
        let Some(id) = contents_id(entry) else { return own };
        (own.filter(|own| contents_id(own) == Some(id)))
            .or_else(|| by_contents_and_name.get(&(id, entry.path.name())).copied())
            .or_else(|| by_contents.get(&id).copied())
            .or(own)
            .or_else(|| similar.to(entry))
    };
    new.iter().map(basis).collect()
}

/// Files that may have been renamed and edited, sorted by size.
struct Similar<'a> {
    all: Vec<&'a Entry>,
    by_name: HashMap<&'a [u8], Vec<&'a Entry>>,
}

impl<'a> Similar<'a> {
    fn among(mut all: Vec<&'a Entry>) -> Self {
        all.sort_by_key(|file| file.size());
        let mut by_name = HashMap::<_, Vec<_>>::new();
        all.iter().for_each(|file| by_name.entry(file.path.name()).or_default().push(*file));
        Self { all, by_name }
    }

    /// The nearest in size of those with the same name, or else of all.
    fn to(&self, entry: &Entry) -> Option<&'a Entry> {
        let namesakes = self.by_name.get(entry.path.name());
        namesakes.and_then(|files| nearest(files, entry)).or_else(|| nearest(&self.all, entry))
    }
}

/// Only a size within half of that of `entry` counts. A wrong basis then costs at most half as many
/// edits again as none.
fn nearest<'a>(files: &[&'a Entry], entry: &Entry) -> Option<&'a Entry> {
    let after = files.partition_point(|file| file.size() < entry.size());
    let around = &files[after.saturating_sub(1)..files.len().min(after + 1)];
    let difference = |file: &&Entry| file.size().abs_diff(entry.size());
    around
        .iter()
        .copied()
        .min_by_key(difference)
        .filter(|file| difference(file) <= entry.size() / 2)
}
