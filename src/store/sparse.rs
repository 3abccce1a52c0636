//! The packed form of a sparse file, in which it is sketched, hashed and sent under `-S`.
//!
//! The form is the number of extents, the offset and length of each, and then their bytes. Numbers
//! are little-endian `u64`. Holes are never read, and other layers need not know about them.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::fs::{self, SeekFrom};
use rustix::io::Errno;

/// A file with more extents is read in full, holes included. Chosen: caps the header at 16 MiB.
const MAX_EXTENTS: u64 = 1 << 20;
/// A file is packed only if it has at least this many bytes, and packing saves half this many.
/// Chosen: smaller holes are cheaper to read than to describe.
const MIN_SPARSE_SIZE: u64 = 1 << 20;
/// An extent's offset and length in the header: two `u64`.
const EXTENT_HEADER_LEN: u64 = 16;

pub struct Extents {
    header: Vec<u8>,
    /// Each extent, and where it starts in the packed form.
    extents: Vec<(Range<u64>, u64)>,
    packed_len: u64,
}

impl Extents {
    /// Maps the file's extents. `None` if packing is not worthwhile or not supported.
    pub fn of(file: &File, size: u64) -> io::Result<Option<Self>> {
        let (mut ranges, mut at) = (Vec::new(), 0);
        while at < size && size >= MIN_SPARSE_SIZE {
            let start = match fs::seek(file, SeekFrom::Data(at)) {
                Err(Errno::NXIO) => break,
                Err(Errno::INVAL) => return Ok(None),
                start => start?.min(size),
            };
            at = fs::seek(file, SeekFrom::Hole(start))
                .unwrap_or(size)
                .clamp((start + 1).min(size), size);
            ranges.push(start..at);
            if ranges.len() as u64 > MAX_EXTENTS {
                return Ok(None);
            }
        }
        let numbers = ranges.iter().flat_map(|range| [range.start, range.end - range.start]);
        let header: Vec<u8> =
            [ranges.len() as u64].into_iter().chain(numbers).flat_map(u64::to_le_bytes).collect();
        let (mut extents, mut packed_len) = (Vec::new(), header.len() as u64);
        for range in ranges {
            extents.push((range.clone(), packed_len));
            packed_len += range.end - range.start;
        }
        Ok((packed_len + MIN_SPARSE_SIZE / 2 <= size && size >= MIN_SPARSE_SIZE).then_some(Self {
            header,
            extents,
            packed_len,
        }))
    }

    pub fn packed_len(&self) -> u64 {
        self.packed_len
    }

    pub fn read_packed(&self, file: &File, mut offset: u64, mut buf: &mut [u8]) -> io::Result<()> {
        if offset.saturating_add(buf.len() as u64) > self.packed_len {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        while !buf.is_empty() {
            let len;
            if offset < self.header.len() as u64 {
                let header = &self.header[offset as usize..];
                len = header.len().min(buf.len());
                buf[..len].copy_from_slice(&header[..len]);
            } else {
                let (range, start) =
                    &self.extents[self.extents.partition_point(|e| e.1 <= offset) - 1];
                let at = range.start + (offset - start);
                len = (range.end - at).min(buf.len() as u64) as usize;
                file.read_exact_at(&mut buf[..len], at)?;
            }
            (offset, buf) = (offset + len as u64, &mut buf[len..]);
        }
        Ok(())
    }
}

/// Parses a packed form as it arrives, and gives each piece its offset in the real file.
pub struct Unpacker {
    size: u64,
    header: Vec<u8>,
    /// The extents still to be filled, last first. `None` until the header is complete.
    extents: Option<Vec<Range<u64>>>,
}

impl Unpacker {
    pub fn new(size: u64) -> Self {
        Self { size, header: Vec::new(), extents: None }
    }

    pub fn feed(
        &mut self,
        mut bytes: &[u8],
        mut write: impl FnMut(u64, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let malformed = || io::Error::new(io::ErrorKind::InvalidData, "a malformed map of holes");
        while !bytes.is_empty() {
            let Some(extents) = &mut self.extents else {
                self.header.extend(bytes.split_off_first());
                let Some((count, pairs)) = self.header.split_first_chunk() else { continue };
                match u64::from_le_bytes(*count) {
                    count if count > MAX_EXTENTS => return Err(malformed()),
                    count if count * EXTENT_HEADER_LEN == pairs.len() as u64 => {
                        self.extents = Some(parse(pairs, self.size).ok_or_else(malformed)?);
                    }
                    _ => {}
                }
                continue;
            };
            let extent = extents.last_mut().ok_or_else(malformed)?;
            let (piece, rest) =
                bytes.split_at((extent.end - extent.start).min(bytes.len() as u64) as usize);
            write(extent.start, piece)?;
            (extent.start, bytes) = (extent.start + piece.len() as u64, rest);
            extents.pop_if(|extent| extent.is_empty());
        }
        Ok(())
    }
}

fn parse(pairs: &[u8], size: u64) -> Option<Vec<Range<u64>>> {
    let extent = |[start, len]: &[[u8; 8]; 2]| {
        let start = u64::from_le_bytes(*start);
        Some(start..start.checked_add(u64::from_le_bytes(*len)).filter(|&end| end <= size)?)
    };
    pairs.as_chunks().0.as_chunks().0.iter().rev().map(extent).collect()
}
