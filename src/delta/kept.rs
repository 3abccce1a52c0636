//! A kept version: a compressed copy of a file that a mirror holds.
//!
//! A sketch is of no use once a file has changed throughout, but a copy still gives a small patch.

use std::io;

use crate::edit::{ReadAt, read_range};

/// A larger file is not kept. Chosen: both versions are in memory while they are aligned.
pub const MAX_SIZE: u64 = 64 << 20;
/// What the stored form begins with. One zstd frame follows.
const MAGIC: [u8; 8] = *b"edsynck1";
/// zstd's default. Higher levels gain a tenth, in five times as long.
const LEVEL: i32 = 3;
/// The bytes from the middle of a file that show whether it compresses. Chosen: they take a fifth of
/// a millisecond.
const SAMPLE_BYTES: u64 = 64 << 10;

pub fn pack(contents: &[u8]) -> io::Result<Vec<u8>> {
    Ok([&MAGIC[..], &zstd::bulk::compress(contents, LEVEL)?].concat())
}

/// The contents, if they are whole and have this hash.
pub fn unpack(stored: &[u8], hash: &[u8; 32]) -> Option<Vec<u8>> {
    let frame = stored.strip_prefix(&MAGIC)?;
    let size = zstd::zstd_safe::get_frame_content_size(frame).ok()??;
    let contents =
        zstd::bulk::decompress(frame, (size <= MAX_SIZE).then_some(size as usize)?).ok()?;
    (blake3::hash(&contents) == *hash).then_some(contents)
}

/// Whether a sample of the file shrinks by a sixteenth. If not, it is compressed or encrypted, and
/// the next version will hardly resemble it.
pub fn is_compressible(file: &dyn ReadAt) -> io::Result<bool> {
    let start = file.size().saturating_sub(SAMPLE_BYTES) / 2;
    let sample = read_range(file, start..file.size().min(start + SAMPLE_BYTES))?;
    Ok(zstd::bulk::compress(&sample, 1)?.len() < sample.len() - sample.len() / 16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_golden_copy_opens_and_damage_never_gives_other_contents() {
        let contents = b"The quick brown fox jumps over the lazy dog. ".repeat(100);
        let hash = blake3::hash(&contents).into();
        let stored = include_bytes!("../../tests/golden/kept-1.bin");
        assert_eq!(unpack(stored, &hash).unwrap(), contents);
        assert_eq!(unpack(&pack(&contents).unwrap(), &hash).unwrap(), contents);
        for at in 0..stored.len() {
            let mut flipped = stored.to_vec();
            flipped[at] ^= 4;
            assert!(unpack(&flipped, &hash).is_none_or(|opened| opened == contents), "{at}");
            assert!(unpack(&stored[..at], &hash).is_none(), "{at}");
        }
    }
}
