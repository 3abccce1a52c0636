//! The guards that keep a sketch from deleting the files of a folder that it was not meant for.
//!
//! Removing a file costs a sketch almost nothing, so a failure to decode is no such guard.

use std::collections::HashSet;

use super::manifest::contents_id;
use crate::edit::truncate_hash;
use crate::sketch::Seed;
use crate::tree::{self, Entry, Kind, RelPath};
use crate::update::error::{Error, Result};
use crate::update::format::FolderUpdate;

/// The paths that a sketch names as samples. Chosen: 32 bytes, and they only decide on a message.
const SAMPLES: usize = 8;

/// The files and symlinks of a copy that would be gone, under any name.
pub struct Removals<'a> {
    paths: Vec<&'a RelPath>,
    /// How many files and symlinks the copy has.
    present: usize,
}

impl<'a> Removals<'a> {
    pub fn of(old: &'a [Entry], new: &'a [Entry]) -> Self {
        // Empty files and symlinks have too little in them to be told apart without their names.
        let contents = |entry: &'a Entry| match &entry.kind {
            Kind::Symlink(target) => (None, entry.path.name(), &target[..]),
            _ if entry.size() == 0 => (contents_id(entry), entry.path.name(), &[][..]),
            _ => (contents_id(entry), &[][..], &[][..]),
        };
        let kept: HashSet<_> = files(new).map(contents).collect();
        let is_replaced = |file: &Entry| {
            let new = tree::find(new, &file.path).filter(|new| !new.is_folder());
            new.is_some_and(|new| new.is_file() == file.is_file())
        };
        let removed =
            files(old).filter(|file| !is_replaced(file) && !kept.contains(&contents(file)));
        Self { paths: removed.map(|file| &file.path).collect(), present: files(old).count() }
    }

    pub fn count(&self) -> u64 {
        self.paths.len() as u64
    }

    /// More than half, which is also where the first run of a mirror stops.
    pub fn are_most(&self) -> bool {
        2 * self.paths.len() > self.present
    }

    /// `is_known` says that the copy is known to be the right folder.
    pub fn check(&self, update: &FolderUpdate, is_known: bool) -> Result<()> {
        let (count, limit) = (self.count(), update.max_removals);
        match self.paths.first() {
            _ if self.are_most() && !is_known => Err(Error::OtherFolder(format!(
                "it would delete {count} of the {} files here",
                self.present
            ))),
            Some(path) if count > limit => {
                Err(Error::TooManyRemovals { count, limit, example: path.to_string() })
            }
            _ => Ok(()),
        }
    }
}

fn files(entries: &[Entry]) -> impl Iterator<Item = &Entry> {
    entries.iter().filter(|entry| !entry.is_folder())
}

fn short_hash<const N: usize>(seed: &Seed, bytes: &[u8]) -> [u8; N] {
    truncate_hash(seed.hasher().update(bytes).finalize().as_bytes())
}

/// How a sketch names a copy that may lose most of its files.
pub fn copy_id(seed: &Seed, manifest: &[u8]) -> [u8; 8] {
    short_hash(seed, manifest)
}

/// The lowest short hashes of the paths of files, which are a random sample of them.
pub fn samples(seed: &Seed, entries: &[Entry]) -> Vec<[u8; 4]> {
    let mut hashes = Vec::from_iter(files(entries).map(|file| short_hash(seed, file.path.bytes())));
    hashes.sort_unstable();
    hashes.truncate(SAMPLES);
    hashes
}

/// Whether `entries` has files, and at most a quarter of the `samples` among them.
pub fn lacks_samples(seed: &Seed, samples: &[[u8; 4]], entries: &[Entry]) -> bool {
    let own: HashSet<[u8; 4]> =
        files(entries).map(|file| short_hash(seed, file.path.bytes())).collect();
    let found = samples.iter().filter(|sample| own.contains(*sample)).count();
    !own.is_empty() && 4 * found <= samples.len()
}
