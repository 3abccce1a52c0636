//! A sketch of a new version, in any of the three stored formats.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use super::blob::{Blob, Spool};
use super::error::{Error, Result, cannot_read, damaged};
use super::file;
use super::folder::{self, Identity, Report};
use super::format::{self, FolderUpdate, Update};
use crate::edit::{ReadAt, read_range};
use crate::protocol::limits::SKETCH_BYTES;
use crate::sketch::{one_sided, two_sided};
use crate::store::LiveFile;

pub(super) enum Format {
    OneSided(one_sided::Sketch),
    TwoSided(two_sided::Sketch),
    Update(Box<Update>),
}

/// A sketch of one version of a file or a folder, which rebuilds that version from a near copy.
/// A [`Sketcher`](super::Sketcher) makes it.
pub struct Sketch {
    format: Format,
    /// The file that it was read from.
    stored_at: Option<Identity>,
}

impl Sketch {
    pub(super) fn new(format: Format) -> Self {
        Self { format, stored_at: None }
    }

    /// Whether a file that begins with `magic` is meant to be a sketch.
    pub(crate) fn has_magic(magic: &[u8]) -> bool {
        [format::MAGIC, one_sided::Sketch::MAGIC, two_sided::Sketch::MAGIC]
            .iter()
            .any(|known| magic.starts_with(known))
    }

    /// Opens anything that `edsync sketch` writes. If the file lies in a folder that it then
    /// patches, it is left there.
    pub fn open(path: &Path) -> Result<Self> {
        let file = File::open(path).and_then(|file| LiveFile::new(file, false));
        let file = file.map_err(|error| cannot_read(path, &error))?;
        let stored_at = Some(file.stamp.identity());
        Ok(Self { stored_at, ..Self::parse(Blob::new(file))? })
    }

    /// Reads a sketch up to the end of `input`. A large one is kept in a temporary file.
    pub fn read(input: &mut dyn Read) -> Result<Self> {
        let mut spool = Spool::default();
        io::copy(input, &mut spool)?;
        Self::parse(spool.finish()?)
    }

    fn parse(stored: Blob) -> Result<Self> {
        let magic = read_range(&stored, 0..stored.size().min(format::MAGIC.len() as u64))?;
        let bytes = || match stored.size() {
            ..=SKETCH_BYTES => Ok(read_range(&stored, 0..stored.size())?),
            _ => Err(damaged(format_args!("it passes the limit of {SKETCH_BYTES} bytes"))),
        };
        Ok(Self::new(match magic.try_into() {
            Ok(format::MAGIC) => Format::Update(Update::read(stored)?.into()),
            Ok(one_sided::Sketch::MAGIC) => {
                Format::OneSided(one_sided::Sketch::from_bytes(&bytes()?)?)
            }
            Ok(two_sided::Sketch::MAGIC) => {
                Format::TwoSided(two_sided::Sketch::from_bytes(&bytes()?)?)
            }
            _ => return Err(Error::NotASketch),
        }))
    }

    /// Writes the stored form, and returns its length.
    pub fn write(&self, out: &mut dyn Write) -> Result<u64> {
        let bytes = match &self.format {
            Format::OneSided(sketch) => sketch.to_bytes(),
            Format::TwoSided(sketch) => sketch.to_bytes(),
            Format::Update(update) => return update.write(out),
        };
        out.write_all(&bytes)?;
        Ok(bytes.len() as u64)
    }

    /// The most edits that a copy may be away. `None` if it was made for a copy that is more than
    /// [`MAX_K`](crate::edit::MAX_K) edits away.
    pub fn k(&self) -> Option<u32> {
        match &self.format {
            Format::OneSided(sketch) => Some(sketch.k()),
            Format::TwoSided(sketch) => Some(sketch.k()),
            Format::Update(update) => update.k,
        }
    }

    /// Whether it serves every copy within [`Self::k`]. If not, it is fitted to the copies that it
    /// was made for, because that is much smaller.
    pub fn is_general(&self) -> bool {
        !matches!(&self.format, Format::Update(update) if !update.is_general)
    }

    /// Whether it is of a folder, and not of a file.
    pub fn is_of_folder(&self) -> bool {
        self.of_folder().is_ok()
    }

    fn of_folder(&self) -> Result<(&Update, &FolderUpdate)> {
        match &self.format {
            Format::Update(update) if let Some(folder) = &update.folder => Ok((update, folder)),
            _ => Err(Error::WrongKind { is_of_folder: false }),
        }
    }

    /// Rebuilds the sketched file from `old`, and writes it to `out`. Returns the edit distance
    /// between the two, if the sketch has a [`Self::k`].
    ///
    /// Nothing is written on [`Error::Large`]. After any other error, throw the output away.
    ///
    /// ```
    /// use edsync::update::{Error, Sketcher};
    ///
    /// # let scratch = tempfile::tempdir()?;
    /// # let path = scratch.path().join("motto");
    /// std::fs::write(&path, "pay for the edits")?;
    /// let sketch = Sketcher::new().within(&path, 2)?;
    ///
    /// let mut new = Vec::new();
    /// assert_eq!(sketch.patch_file(&b"pay for the edit".to_vec(), &mut new)?, Some(1));
    /// assert_eq!(new, b"pay for the edits");
    /// let too_far = sketch.patch_file(&b"pay for the file".to_vec(), &mut new);
    /// assert!(matches!(too_far, Err(Error::Large { k: Some(2) })));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn patch_file(&self, old: &dyn ReadAt, out: &mut dyn Write) -> Result<Option<u32>> {
        match &self.format {
            _ if self.is_of_folder() => Err(Error::WrongKind { is_of_folder: true }),
            Format::OneSided(sketch) => file::patch_one_sided(sketch, old, out).map(Some),
            Format::TwoSided(sketch) => file::patch_two_sided(sketch, old, out).map(Some),
            Format::Update(update) => file::patch(update, old, out),
        }
    }

    /// Makes the folder at `path` equal to the sketched one, which deletes what that lacks. It
    /// waits while another edsync writes to the folder.
    pub fn patch_folder(&self, path: &Path) -> Result<Report> {
        let (update, folder) = self.of_folder()?;
        folder::patch(update, folder, path, self.stored_at)
    }

    /// Reports what [`Self::patch_folder`] would do, and changes nothing.
    pub fn preview_folder(&self, path: &Path) -> Result<Report> {
        let (update, folder) = self.of_folder()?;
        folder::preview(update, folder, path, self.stored_at)
    }
}
