//! Sketching one file for given copies, and rebuilding it from each kind of sketch.

use std::io::{self, Write};

use super::distance::{distance, least_k};
use super::encode::{Covering, Encoder};
use super::error::{Error, Result, damaged};
use super::format::Update;
use super::pieces::Layout;
use crate::edit::{self, MAX_K, ReadAt, Recovery};
use crate::sketch::{Seed, one_sided, two_sided};

pub fn sketch(new: &dyn ReadAt, copies: &[&dyn ReadAt], seed: Seed) -> Result<Update> {
    let k = least_k(copies, |&copy| distance(copy, new, MAX_K))?;
    let Covering { section, is_general } = Encoder::new(new, &seed)?.covering(copies, k)?;
    Ok(Update { seed, k, is_general, contents: section, folder: None })
}

/// Returns the distance, if the sketch states a k.
pub fn patch(update: &Update, old: &dyn ReadAt, out: &mut dyn Write) -> Result<Option<u32>> {
    let (size, large) = (update.contents.size(), || Error::Large { k: update.k });
    if update.k.is_some_and(|k| size.abs_diff(old.size()) > k.into()) {
        return Err(large());
    }
    let rebuilt = update.contents.rebuild_pieces(&update.seed, old, &Layout::new([size]))?;
    let new = rebuilt.ok_or_else(large)?.bytes;
    let edits = update.k.map(|k| distance(old, &new, k)?.ok_or_else(large)).transpose()?;
    write_checked(&update.contents.hash, out, |out| {
        edit::for_each_chunk(&new, 0..size, |chunk| out.write_all(chunk))
    })?;
    Ok(edits)
}

pub fn patch_one_sided(
    sketch: &one_sided::Sketch,
    old: &dyn ReadAt,
    out: &mut dyn Write,
) -> Result<u32> {
    apply(old, sketch.recover_from(old)?, sketch.k(), sketch.file_hash(), out)
}

pub fn patch_two_sided(
    sketch: &two_sided::Sketch,
    old: &dyn ReadAt,
    out: &mut dyn Write,
) -> Result<u32> {
    let own = two_sided::ed_sketch_as(sketch.version(), old, sketch.seed(), sketch.k())?;
    apply(old, two_sided::ed_recover(&own, sketch)?, sketch.k(), sketch.file_hash(), out)
}

fn apply(
    old: &dyn ReadAt,
    recovery: Recovery,
    k: u32,
    hash: &[u8; 32],
    out: &mut dyn Write,
) -> Result<u32> {
    let Recovery::Edits(edits) = recovery else { return Err(Error::Large { k: Some(k) }) };
    write_checked(hash, out, |out| edit::apply(old, &edits, out))?;
    Ok(edits.len() as u32)
}

/// Fails unless what `fill` writes has that `hash`.
fn write_checked(
    hash: &[u8; 32],
    out: &mut dyn Write,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<()> {
    let mut out = HashingWriter { out, hasher: blake3::Hasher::new() };
    match fill(&mut out) {
        Err(error) if error.kind() != io::ErrorKind::InvalidData => Err(error.into()),
        Ok(()) if out.hasher.finalize() == *hash => Ok(()),
        _ => Err(Error::Mismatch),
    }
}

struct HashingWriter<'a> {
    out: &'a mut dyn Write,
    hasher: blake3::Hasher,
}

impl Write for HashingWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.out.write_all(bytes)?;
        self.hasher.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

#[doc(hidden)]
impl From<one_sided::Error> for Error {
    fn from(error: one_sided::Error) -> Self {
        match error {
            one_sided::Error::Io(error) => Self::Io(error),
            one_sided::Error::Version(version) => Self::Version(version),
            one_sided::Error::Collision => Self::Mismatch,
            other => damaged(other),
        }
    }
}

#[doc(hidden)]
impl From<two_sided::Error> for Error {
    fn from(error: two_sided::Error) -> Self {
        match error {
            two_sided::Error::Io(error) => Self::Io(error),
            other => damaged(other),
        }
    }
}
