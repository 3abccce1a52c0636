//! Makes a sketch of a file or a folder on the disk.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::error::{Error, Result, cannot_read};
use super::file;
use super::folder::{self, Coverage};
use super::sketch::{Format, Sketch};
use crate::edit::{MAX_K, ReadAt};
use crate::sketch::{Seed, one_sided};
use crate::store::LiveFile;
use crate::tree::escape;

/// Makes a [`Sketch`] of a file or a folder.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Sketcher {
    /// It is random unless you set it. The same seed and input give the same sketch.
    pub seed: Seed,
    /// A path that is left out of a folder's sketch, such as the one that it will be stored at.
    pub skip: Option<PathBuf>,
}

impl Default for Sketcher {
    fn default() -> Self {
        Self::new()
    }
}

impl Sketcher {
    /// With a random seed.
    pub fn new() -> Self {
        Self { seed: crate::net::random().into(), skip: None }
    }

    /// A sketch of `path` for every copy that is within `k` edits of it.
    pub fn within(&self, path: &Path, k: u32) -> Result<Sketch> {
        if k > MAX_K {
            return Err(Error::Threshold(k));
        }
        if path.is_dir() {
            return self.of_folder(path, Coverage::Within(k));
        }
        let new = open(path)?;
        let sketch = one_sided::Sketch::new(&new, &self.seed, k)?;
        check_held_still(&new, path, sketch.file_hash())?;
        Ok(Sketch::new(Format::OneSided(sketch)))
    }

    /// A small sketch of `path` that serves each of `copies`, however far they are from it.
    /// [`Sketch::k`] and [`Sketch::is_general`] say which other copies it serves.
    pub fn covering(&self, path: &Path, copies: &[impl AsRef<Path>]) -> Result<Sketch> {
        let copies = Vec::from_iter(copies.iter().map(AsRef::as_ref));
        if path.is_dir() {
            return self.of_folder(path, Coverage::Copies(&copies));
        }
        let copies = copies.into_iter().map(open).collect::<Result<Vec<_>>>()?;
        self.covering_files(&open(path)?, path, &copies)
    }

    /// [`Self::covering`] for open files. `path` names `new` in errors.
    pub(crate) fn covering_files(
        &self,
        new: &LiveFile,
        path: &Path,
        copies: &[LiveFile],
    ) -> Result<Sketch> {
        let copies = Vec::from_iter(copies.iter().map(|copy| copy as &dyn ReadAt));
        let update = file::sketch(new, &copies, self.seed)?;
        check_held_still(new, path, &update.contents.hash)?;
        Ok(Sketch::new(Format::Update(update.into())))
    }

    fn of_folder(&self, path: &Path, coverage: Coverage) -> Result<Sketch> {
        let update = folder::sketch(path, coverage, self.seed, self.skip.as_deref())?;
        Ok(Sketch::new(Format::Update(update.into())))
    }
}

fn open(path: &Path) -> Result<LiveFile> {
    let file = File::open(path).and_then(|file| LiveFile::new(file, false));
    Ok(file.map_err(|error| cannot_read(path, &error))?)
}

fn check_held_still(file: &LiveFile, path: &Path, hash: &[u8; 32]) -> Result<()> {
    let changed = || Error::Changed(escape(path.as_os_str().as_bytes()));
    file.held_still(hash).then_some(()).ok_or_else(changed)
}
