//! The patch format: magic, version and the hash of old, then bundles of one file.
//!
//! Each bundle consists of the length of its header in four bytes, the header in postcard, a
//! checksum over the header and the hash of old, and the compressed literals. The last part ends
//! with the first 16 bytes of the hash of new.

use std::io::{self, BufReader, Read, Write};

use super::bundle::{BundleHeader, PartEnd, VerifyTag};
use super::choose::Delta;
use super::compress::{CompressionBudget, decompress};
use super::pack::{Bundle, FileCursor};
use crate::edit::{self, ReadAt, Recovery};

const MAGIC: [u8; 8] = *b"edsyncpa";
const VERSION: u8 = 1;
/// More than the header of a full bundle needs: `MAX_STEPS` steps of at most 23 bytes, and
/// `MAX_PARTS` parts of at most 38.
const MAX_HEADER_BYTES: u32 = 2 << 20;
/// Compress as for a link of 1 MiB/s. A patch is meant for a slow link, but a user waits while it
/// is made.
const BUDGET: CompressionBudget =
    CompressionBudget { link_rate: 1 << 20, total: 0, is_unlimited: false };

/// Why a patch could not be made or applied.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The bytes do not begin as a patch does.
    #[error("this is not an edsync patch")]
    NotAPatch,
    /// The patch was written by a later release.
    #[error("the patch has format version {0}, and this edsync reads version {VERSION}")]
    Version(u8),
    /// The patch was changed or cut short.
    #[error("the patch is damaged or cut short")]
    Damaged,
    /// The patch is for another old file.
    #[error("the patch was made for another version of this file")]
    WrongOld,
    /// Reading or writing failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Writes a patch that turns the file with the BLAKE3 hash `old_hash` into `new`.
///
/// `recovery` holds the edits between the two. On LARGE the patch holds all of new, compressed.
pub fn write_patch(
    old_hash: &[u8; 32],
    recovery: &Recovery,
    new: &dyn ReadAt,
    out: &mut dyn Write,
) -> Result<(), Error> {
    out.write_all(&[&MAGIC[..], &[VERSION], old_hash].concat())?;
    let delta = Delta::from_recovery(recovery, new.size());
    let mut cursor = FileCursor::new(0, new, &delta.copies);
    loop {
        let mut bundle = Bundle::default();
        bundle.add(&mut cursor, BUDGET.capacity())?;
        if let Some(hasher) = cursor.hasher.as_ref().filter(|_| cursor.is_done()) {
            bundle.end_file(PartEnd::Done(tag(hasher)));
        }
        let packed = bundle.compress(BUDGET)?;
        let head = postcard::to_stdvec(&BundleHeader::new(&bundle.parts, packed.len()))
            .map_err(io::Error::other)?;
        out.write_all(
            &[&(head.len() as u32).to_le_bytes()[..], &head, &checksum(old_hash, &head)].concat(),
        )?;
        out.write_all(&packed)?;
        if cursor.is_done() {
            return Ok(());
        }
    }
}

/// Applies `patch` to `old` and writes the result to `out`.
///
/// The wrong `old` is refused before anything is written. Damage may show only in the final
/// hash, so after an error the output must be thrown away.
pub fn apply_patch(
    old: &dyn ReadAt,
    patch: &mut dyn Read,
    out: &mut dyn Write,
) -> Result<(), Error> {
    let patch = &mut BufReader::new(patch);
    match read_array(patch) {
        Ok(MAGIC) => {}
        Ok(_) | Err(Error::Damaged) => return Err(Error::NotAPatch),
        Err(error) => return Err(error),
    }
    match read_array(patch)? {
        [VERSION] => {}
        [other] => return Err(Error::Version(other)),
    }
    let old_hash = read_array(patch)?;
    let mut head = read_head(patch, &old_hash)?;
    if edit::hash_prefix(old, old.size())? != old_hash {
        return Err(Error::WrongOld);
    }
    let mut out = HashingWriter { out, hasher: blake3::Hasher::new(), failed: false };
    loop {
        let parts = head.parts().ok_or(Error::Damaged)?;
        let [part] = &parts[..] else { return Err(Error::Damaged) };
        let mut context = Vec::new();
        part.read_context(Some(old), &mut context);
        let mut packed = patch.take(head.packed_len.into());
        let replayed = part.replay(
            old,
            &mut decompress(&head, &parts, &context, &mut packed)?,
            None,
            &mut out,
        );
        replayed.map_err(|error| if out.failed { Error::Io(error) } else { Error::Damaged })?;
        io::copy(&mut packed, &mut io::sink())?;
        match part.end {
            PartEnd::More => head = read_head(patch, &old_hash)?,
            PartEnd::Done(expected) if expected == tag(&out.hasher) => return Ok(()),
            _ => return Err(Error::Damaged),
        }
    }
}

fn tag(hasher: &blake3::Hasher) -> VerifyTag {
    edit::truncate_hash(hasher.finalize().as_bytes())
}

/// The checksum of a bundle's header. It keeps damaged steps from being run. It also covers the
/// hash of old, so that damage there is not reported as the wrong old file.
pub(crate) fn checksum(old_hash: &[u8; 32], head: &[u8]) -> [u8; 4] {
    edit::truncate_hash(blake3::keyed_hash(old_hash, head).as_bytes())
}

fn read_array<const N: usize>(patch: &mut dyn Read) -> Result<[u8; N], Error> {
    let mut bytes = [0; N];
    match patch.read_exact(&mut bytes) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(Error::Damaged),
        result => Ok(result.map(|()| bytes)?),
    }
}

fn read_head(patch: &mut dyn Read, old_hash: &[u8; 32]) -> Result<BundleHeader, Error> {
    let (len, mut bytes) = (u32::from_le_bytes(read_array(patch)?), Vec::new());
    patch.take(len.min(MAX_HEADER_BYTES).into()).read_to_end(&mut bytes)?;
    if read_array(patch)? != checksum(old_hash, &bytes) {
        return Err(Error::Damaged);
    }
    postcard::from_bytes(&bytes).map_err(|_| Error::Damaged)
}

struct HashingWriter<'a> {
    out: &'a mut dyn Write,
    hasher: blake3::Hasher,
    /// Writing to `out` failed, so the error does not mean that the patch is damaged.
    failed: bool,
}

impl Write for HashingWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.out.write_all(bytes).inspect_err(|_| self.failed = true)?;
        self.hasher.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::edit::testing::{Dice, Placement, Shape};

    fn patch(old: &Vec<u8>, new: &Vec<u8>, k: u32) -> Vec<u8> {
        let (recovery, mut patch) = (edit::align(old, new, k).unwrap(), Vec::new());
        write_patch(blake3::hash(old).as_bytes(), &recovery, new, &mut patch).unwrap();
        patch
    }

    fn apply(old: &Vec<u8>, mut patch: &[u8]) -> Result<Vec<u8>, Error> {
        let mut new = Vec::new();
        apply_patch(old, &mut patch, &mut new).map(|()| new)
    }

    #[test]
    fn patches_work_within_k_and_on_large() {
        let mut dice = Dice::new(1);
        for shape in Shape::ALL {
            for (placement, len) in Placement::ALL.into_iter().zip([20_000, 3000, 0]) {
                let old = dice.string(shape, len);
                let new = dice.edited(&old, 60, placement);
                for k in [0, 60] {
                    assert_eq!(apply(&old, &patch(&old, &new, k)).unwrap(), new);
                    assert_eq!(apply(&new, &patch(&new, &old, k)).unwrap(), old);
                }
            }
        }
    }

    #[test]
    fn damage_is_never_taken_for_the_wrong_old_or_for_success() {
        let mut dice = Dice::new(2);
        let old = dice.string(Shape::Text, 5000);
        let new = dice.edited(&old, 80, Placement::Clustered);
        let good = patch(&old, &new, 80);
        assert!(matches!(apply(&new, &good), Err(Error::WrongOld)));
        for at in 0..good.len() {
            let mut flipped = good.clone();
            flipped[at] ^= 2;
            for bad in [&flipped, &good[..at]] {
                match apply(&old, bad) {
                    Ok(rebuilt) => assert_eq!(rebuilt, new),
                    Err(error) => assert!(!matches!(error, Error::WrongOld | Error::Io(_)), "{at}"),
                }
            }
        }
    }
}
