//! Makes the sketch of a folder.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::bases::Guess;
use super::guards::{self, Removals};
use super::snapshot::{self, Snapshot};
use super::{attributes, manifest};
use crate::edit::{MAX_K, ReadAt, hash_prefix};
use crate::sketch::Seed;
use crate::store::resolved;
use crate::tree::{Attrs, Entry, RelPath};
use crate::update::distance::least_k;
use crate::update::encode::{Covering, Encoder};
use crate::update::error::{Error, Result};
use crate::update::format::{FolderUpdate, TimesForm, Update};
use crate::update::section::Section;

/// The wrong rows of a manifest that every sketch corrects, however low its k. Chosen to allow for
/// five new or renamed paths, which take about three rows each.
const MIN_ROWS: u32 = 16;
/// Modes or times that compress to this many bytes are carried whole, so that they also reach a
/// copy that has not kept its own. Chosen: the times of 500 files that were written one after
/// another take a little less.
const CHEAP_ATTRIBUTE_BYTES: u64 = 2048;

/// The copies that a sketch must serve.
#[derive(Clone, Copy)]
pub enum Coverage<'a> {
    Within(u32),
    Copies(&'a [&'a Path]),
}

pub fn sketch(path: &Path, coverage: Coverage, seed: Seed, skip: Option<&Path>) -> Result<Update> {
    let new = scan_new(path, skip)?;
    let copies = match coverage {
        Coverage::Within(_) => Vec::new(),
        Coverage::Copies(paths) => {
            paths.iter().map(|path| scan(path, skip)).collect::<Result<_>>()?
        }
    };
    let entries = &new.entries;
    let manifest = manifest::encode(entries);
    manifest::check_limits(entries, manifest.len())?;

    let bytes = new.concatenate(entries.iter().map(Some).collect());
    let guesses = Vec::from_iter(copies.iter().map(|copy| Guess::new(entries, copy, &[])));
    let k = match coverage {
        Coverage::Within(k) => Some(k),
        Coverage::Copies(_) => least_k(&guesses, |guess| guess.distance(entries, &bytes, MAX_K))?,
    };
    let guessed = Vec::from_iter(guesses.iter().map(|guess| &guess.contents as &dyn ReadAt));
    let Covering { section: contents, is_general } =
        Encoder::new(&bytes, &seed)?.covering(&guessed, k)?;
    // Equal hashes before and after show that the buckets were made from those very bytes.
    if hash_prefix(&bytes, bytes.size())? != contents.hash {
        return Err(Error::Changed(new.root.show(&RelPath::default())));
    }

    // Each of k edits may be in another file, and so change another row.
    let rows = k.filter(|_| is_general).unwrap_or(0).max(MIN_ROWS);
    let old_manifests = Vec::from_iter(copies.iter().map(|copy| manifest::encode(&copy.entries)));
    let removals = Vec::from_iter(copies.iter().map(|copy| Removals::of(&copy.entries, entries)));
    let known_copies = (removals.iter().zip(&old_manifests))
        .filter(|(removals, _)| removals.are_most())
        .map(|(_, manifest)| guards::copy_id(&seed, manifest));
    let attrs = AttributeEncoder::new(entries, &guesses, &seed, rows);
    let (times_form, times) = attrs.times()?;
    let folder = FolderUpdate {
        max_removals: removals.iter().map(Removals::count).max().or(k.map(u64::from)).unwrap_or(0),
        samples: guards::samples(&seed, entries),
        known_copies: known_copies.collect(),
        manifest: fitted(&manifest, &old_manifests, &seed, rows)?,
        modes: attrs.modes()?,
        times_form,
        times,
    };
    Ok(Update { seed, k, is_general, contents, folder: Some(folder) })
}

fn scan(path: &Path, skip: Option<&Path>) -> Result<Snapshot> {
    let skipped = skip.and_then(|skip| path_within(path, skip));
    Snapshot::take(snapshot::open(path)?, |entry| Some(&entry.path) == skipped.as_ref())
}

/// Like [`scan`], and warns of what it leaves out.
fn scan_new(path: &Path, skip: Option<&Path>) -> Result<Snapshot> {
    let (new, skipped) = (scan(path, skip)?, skip.and_then(|skip| path_within(path, skip)));
    let is_expected = |path: &RelPath| Some(path) == skipped.as_ref() || path.is_lost_and_found();
    for path in new.ignored.iter().filter(|path| !is_expected(path)) {
        tracing::warn!("skipping {}, which is no file, folder or symlink", new.root.show(path));
    }
    Ok(new)
}

fn path_within(folder: &Path, path: &Path) -> Option<RelPath> {
    RelPath::new(resolved(path).strip_prefix(resolved(folder)).ok()?.as_os_str().as_bytes()).ok()
}

fn fitted(bytes: &[u8], guesses: &[Vec<u8>], seed: &Seed, rows: u32) -> io::Result<Section> {
    let guesses = Vec::from_iter(guesses.iter().map(|guess| guess as &dyn ReadAt));
    Encoder::new(&bytes, seed)?.fitted(&guesses, rows)
}

struct AttributeEncoder<'a> {
    entries: &'a [Entry],
    attrs: Vec<Attrs>,
    /// What each copy takes `attrs` to be.
    guesses: Vec<Vec<Attrs>>,
    seed: &'a Seed,
    rows: u32,
}

impl<'a> AttributeEncoder<'a> {
    fn new(entries: &'a [Entry], guesses: &[Guess], seed: &'a Seed, rows: u32) -> Self {
        let attrs = entries.iter().map(|entry| entry.attrs.clone()).collect();
        // Replacing a file also changes the time of its folder, which several files tend to share.
        let rows = rows + rows / 2;
        Self { entries, attrs, guesses: guesses.iter().map(Guess::attrs).collect(), seed, rows }
    }

    fn modes(&self) -> Result<Section> {
        let encode = |attrs: &[Attrs]| attributes::encode_modes(self.entries, attrs);
        let whole = Encoder::new(&encode(&self.attrs), self.seed)?.whole()?;
        if whole.size() > attributes::max_lens(self.entries.len())[0] {
            return Err(Error::TooLarge("the folder has too many setuid or setgid files"));
        }
        Ok(self.instead_of(&whole, encode)?.unwrap_or(whole))
    }

    fn times(&self) -> io::Result<(TimesForm, Section)> {
        let differences = attributes::encode_times(TimesForm::Differences, &self.attrs);
        let whole = Encoder::new(&differences, self.seed)?.whole()?;
        let rows =
            self.instead_of(&whole, |attrs| attributes::encode_times(TimesForm::Rows, attrs))?;
        Ok(rows.map_or((TimesForm::Differences, whole), |rows| (TimesForm::Rows, rows)))
    }

    /// A smaller section that corrects the guesses, unless `whole` is cheap.
    fn instead_of(
        &self,
        whole: &Section,
        encode: impl Fn(&[Attrs]) -> Vec<u8>,
    ) -> io::Result<Option<Section>> {
        if whole.cost() <= CHEAP_ATTRIBUTE_BYTES {
            return Ok(None);
        }
        let guesses = Vec::from_iter(self.guesses.iter().map(|guess| encode(guess)));
        let section = fitted(&encode(&self.attrs), &guesses, self.seed, self.rows)?;
        Ok((section.cost() < whole.cost()).then_some(section))
    }
}
