//! Random-access reads: the only way that bytes reach the modules that do no I/O of their own.

use std::io;
use std::ops::Range;

/// Large enough to hide the cost of a read, small enough to stay in the L2 cache.
const CHUNK_BYTES: u64 = 256 << 10;

/// A string of known size that can be read at any offset, from several threads.
pub trait ReadAt: Sync {
    /// The number of bytes.
    fn size(&self) -> u64;

    /// Fills all of `buf` with the bytes from `offset` on. Reading past the end is an error.
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()>;
}

impl ReadAt for &[u8] {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let bytes = usize::try_from(offset)
            .ok()
            .and_then(|start| self.get(start..)?.get(..buf.len()))
            .ok_or(io::ErrorKind::UnexpectedEof)?;
        buf.copy_from_slice(bytes);
        Ok(())
    }
}

impl ReadAt for Vec<u8> {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.as_slice().read_at(offset, buf)
    }
}

/// Reads a range that the caller knows to be small.
pub(crate) fn read_range(source: &dyn ReadAt, range: Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    source.read_at(range.start, &mut bytes)?;
    Ok(bytes)
}

/// Streams a range. Every chunk but the last has the same length, a power of two.
pub(crate) fn for_each_chunk(
    source: &dyn ReadAt,
    range: Range<u64>,
    mut visit: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = vec![0; range.end.saturating_sub(range.start).min(CHUNK_BYTES) as usize];
    for start in range.clone().step_by(CHUNK_BYTES as usize) {
        let chunk = &mut buffer[..(range.end - start).min(CHUNK_BYTES) as usize];
        source.read_at(start, chunk)?;
        visit(chunk)?;
    }
    Ok(())
}

/// The BLAKE3 hash of the first `len` bytes.
pub(crate) fn hash_prefix(source: &dyn ReadAt, len: u64) -> io::Result<[u8; 32]> {
    let mut hasher = blake3::Hasher::new();
    for_each_chunk(source, 0..len, |chunk| {
        hasher.update(chunk);
        Ok(())
    })?;
    Ok(hasher.finalize().into())
}

/// Truncates a hash to its first `N` bytes.
pub(crate) fn truncate_hash<const N: usize>(hash: &[u8; 32]) -> [u8; N] {
    std::array::from_fn(|at| hash[at])
}
