//! The paper's ED-sketch and ED-recover, over independent repetitions.

use std::borrow::Cow;
use std::io;

use rayon::prelude::*;

use super::condense::{MainSketch, Sketcher};
use super::format::tables_len;
use super::grammar::MAX_LEN;
use super::parameters::Parameters;
use super::randomness::Randomness;
use super::reconstruct::main_reconstruct;
use super::sketch::{Error, MAX_K, Sketch, SketchBody};
use crate::edit::{Edit, ReadAt, Recovery, align, for_each_chunk, read_range};
use crate::sketch::Seed;

/// Sketches `file` so that up to `k` edits can be recovered.
///
/// The file is read once, from front to back, in memory that depends only on `k`. If the file is no
/// larger than the tables would be, the sketch holds the file itself.
///
/// # Errors
///
/// [`Error::KTooLarge`] before anything is read or allocated, and [`Error::Io`].
pub fn ed_sketch(file: &dyn ReadAt, seed: &Seed, k: u32) -> Result<Sketch, Error> {
    if k > MAX_K {
        return Err(Error::KTooLarge(k));
    }
    let file_size = file.size();
    let parameters = Parameters::new(k, file_size);
    if file_size > MAX_LEN {
        return Err(io::Error::from(io::ErrorKind::FileTooLarge).into());
    }
    let (content, file_hash) = if file_size <= tables_len(&parameters) as u64 {
        let bytes = read_range(file, 0..file_size)?;
        let hash = blake3::hash(&bytes);
        (SketchBody::File(bytes), hash)
    } else {
        let (repetitions, hash) = main_sketches(file, file_size, seed, &parameters)?;
        (SketchBody::Repetitions(repetitions), hash)
    };
    Ok(Sketch { seed: *seed, k, file_size, file_hash: file_hash.into(), content })
}

/// Runs all the repetitions and the file's hash in one pass.
pub(super) fn main_sketches(
    file: &dyn ReadAt,
    size: u64,
    seed: &Seed,
    parameters: &Parameters,
) -> io::Result<(Vec<MainSketch>, blake3::Hash)> {
    let randomness: Vec<_> =
        (0..parameters.repetitions).map(|i| Randomness::new(seed, i)).collect();
    let mut sketchers: Vec<_> = randomness.iter().map(|r| Sketcher::new(parameters, r)).collect();
    let mut hasher = blake3::Hasher::new();
    for_each_chunk(file, 0..size, |chunk| {
        hasher.update(chunk);
        sketchers.par_iter_mut().for_each(|sketcher| sketcher.feed(chunk));
        Ok(())
    })?;
    Ok((sketchers.into_iter().map(Sketcher::finish).collect(), hasher.finalize()))
}

/// The canonical edits from the file behind `old` to the file behind `new`, or LARGE.
///
/// Any edits that are returned have been verified to lead from one file to the other. For a small
/// share of seeds they are not the canonical ones, or the answer is LARGE although the distance is
/// within k. The answer is also often LARGE if the edits only exchange passages that both files
/// have. Forged sketches can describe any files, but take only bounded time and memory.
///
/// # Errors
///
/// [`Error::DifferentSeeds`] and [`Error::DifferentK`].
pub fn ed_recover(old: &Sketch, new: &Sketch) -> Result<Recovery, Error> {
    if old.seed != new.seed {
        return Err(Error::DifferentSeeds { old: old.seed, new: new.seed });
    } else if old.k != new.k {
        return Err(Error::DifferentK { old: old.k, new: new.k });
    } else if old.file_size.abs_diff(new.file_size) > old.k.into() {
        return Ok(Recovery::Large);
    } else if (old.file_size, old.file_hash) == (new.file_size, new.file_hash) {
        return Ok(Recovery::Edits(Vec::new()));
    } else if let (SketchBody::File(x), SketchBody::File(y)) = (&old.content, &new.content) {
        return Ok(align(x, y, old.k)?);
    }
    let (x, y) = (repetitions(old)?, repetitions(new)?);
    let scripts = x.par_iter().zip(&*y).enumerate().filter_map(|(repetition, (x, y))| {
        main_reconstruct(x, y, old.k, &Randomness::new(&old.seed, repetition))
    });
    // The hashes differ, so an empty script is wrong.
    let best = scripts.filter(|edits| !edits.is_empty()).min_by_key(|edits| preference(edits));
    Ok(best.map_or(Recovery::Large, Recovery::Edits))
}

/// A sketch's repetitions. If it holds the file itself, they are computed now, to compare with a
/// sketch that does not.
fn repetitions(sketch: &Sketch) -> io::Result<Cow<'_, [MainSketch]>> {
    Ok(match &sketch.content {
        SketchBody::Repetitions(repetitions) => repetitions.into(),
        SketchBody::File(bytes) => main_sketches(
            bytes,
            bytes.size(),
            &sketch.seed,
            &Parameters::new(sketch.k, bytes.size()),
        )?
        .0
        .into(),
    })
}

/// A sort key under which the canonical script comes first. It is the shortest, and at its first
/// difference from another script it inserts sooner or deletes later.
fn preference(edits: &[Edit]) -> (usize, Vec<(u8, u64)>) {
    let rank = |edit: &Edit| match *edit {
        Edit::Ins { x, .. } => (0, x),
        Edit::Sub { x, .. } => (1, x),
        Edit::Del { x, .. } => (2, u64::MAX - x),
    };
    (edits.len(), edits.iter().map(rank).collect())
}
