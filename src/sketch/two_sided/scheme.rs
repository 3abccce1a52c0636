//! The paper's ED-sketch and ED-recover.

use std::borrow::Cow;
use std::io;

use super::error::Error;
use super::grammar::MAX_LEN;
use super::shape::{MAX_K, Shape, Version};
use super::sketch::{Sketch, SketchBody};
use super::tables::Tables;
use crate::edit::{ReadAt, Recovery, align, read_range};
use crate::sketch::Seed;

/// Sketches `file` so that up to `k` edits can be recovered.
///
/// The file is read once, from front to back, in bounded memory. If the file is no larger than the
/// tables would be, the sketch holds the file itself.
///
/// The sketch has the default [`Version`], unless `seed` is the [`Sketch::seed`] of a sketch of an
/// earlier one. Then it has that version, so that the two can be compared.
///
/// # Errors
///
/// [`Error::KTooLarge`] before anything is read or allocated, and [`Error::Io`].
pub fn ed_sketch(file: &dyn ReadAt, seed: &Seed, k: u32) -> Result<Sketch, Error> {
    let version = if seed.is_for_version_1() { Version::V1 } else { Version::default() };
    ed_sketch_as(version, file, seed, k)
}

/// Like [`ed_sketch`], in the given version.
///
/// # Errors
///
/// Those of [`ed_sketch`].
pub fn ed_sketch_as(
    version: Version,
    file: &dyn ReadAt,
    seed: &Seed,
    k: u32,
) -> Result<Sketch, Error> {
    let shape = Shape::new(version, seed, k, file.size());
    if k > MAX_K {
        return Err(Error::KTooLarge(k));
    } else if shape.file_size > MAX_LEN {
        return Err(io::Error::from(io::ErrorKind::FileTooLarge).into());
    }
    let (content, file_hash) = if shape.file_size <= Tables::byte_len(&shape) as u64 {
        let bytes = read_range(file, 0..shape.file_size)?;
        let hash = blake3::hash(&bytes);
        (SketchBody::File(bytes), hash)
    } else {
        let (tables, hash) = Tables::main_sketch(file, &shape)?;
        (SketchBody::Tables(tables), hash)
    };
    Ok(Sketch { shape, file_hash: file_hash.into(), content })
}

/// The canonical edits from the file behind `old` to the file behind `new`, or LARGE.
///
/// Any edits that are returned have been verified to lead from one file to the other. For a small
/// share of seeds they are not the canonical ones, or the answer is LARGE although the distance is
/// within k. Forged sketches can describe any files, but take only bounded time and memory.
///
/// # Errors
///
/// [`Error::DifferentSeeds`], [`Error::DifferentK`], and [`Error::DifferentVersions`] unless the
/// sketches give the answer without their tables.
pub fn ed_recover(old: &Sketch, new: &Sketch) -> Result<Recovery, Error> {
    if old.seed() != new.seed() {
        return Err(Error::DifferentSeeds { old: *old.seed(), new: *new.seed() });
    } else if old.k() != new.k() {
        return Err(Error::DifferentK { old: old.k(), new: new.k() });
    } else if old.file_size().abs_diff(new.file_size()) > old.k().into() {
        return Ok(Recovery::Large);
    } else if (old.file_size(), old.file_hash) == (new.file_size(), new.file_hash) {
        return Ok(Recovery::Edits(Vec::new()));
    }
    let shape = match (&old.content, &new.content) {
        (SketchBody::File(x), SketchBody::File(y)) => return Ok(align(x, y, old.k())?),
        (SketchBody::File(_), _) => &new.shape,
        (_, SketchBody::Tables(_)) if old.version() != new.version() => {
            return Err(Error::DifferentVersions { old: old.version(), new: new.version() });
        }
        _ => &old.shape,
    };
    let edits = tables(old, shape)?.recover(&*tables(new, shape)?, shape);
    Ok(edits.map_or(Recovery::Large, Recovery::Edits))
}

/// A sketch's tables. If it holds the file itself, they are computed now, in the shape of the
/// sketch that does not.
fn tables<'a>(sketch: &'a Sketch, shape: &Shape) -> io::Result<Cow<'a, Tables>> {
    Ok(match &sketch.content {
        SketchBody::Tables(tables) => Cow::Borrowed(tables),
        SketchBody::File(bytes) => Cow::Owned(Tables::main_sketch(bytes, shape)?.0),
    })
}
