//! The bytes that a sketch carries, as one zstd frame.

use std::io::{self, Write};

use zstd::stream::raw::{Decoder, Operation};
use zstd::zstd_safe::{CParameter, DParameter, FrameFormat};

use super::blob::{Blob, Spool};
use super::error::{Result, damaged};
use crate::edit::{ReadAt, read_range};

/// A window of 16 MiB, as for a bundle. It bounds a receiver's memory.
const WINDOW_LOG: u32 = 24;
/// The most that a zstd block holds, and the unit in which frames are read and written.
const BLOCK_BYTES: u64 = 128 << 10;
/// A full block takes at least four bytes (RFC 8878, section 3.1.1.2).
pub const MAX_RATIO: u64 = BLOCK_BYTES / 4;

/// A sketch is meant for a slow link, but a user waits while it is made. Each step takes about ten
/// seconds at the speeds in `delta::compress`.
fn level(size: u64) -> i32 {
    match size >> 20 {
        ..32 => 19,
        32..256 => 12,
        _ => 6,
    }
}

/// `None` as soon as the frame is longer than `budget`.
pub fn compress(bytes: &dyn ReadAt, budget: u64) -> io::Result<Option<Blob>> {
    let size = bytes.size();
    if size == 0 {
        return Ok(Some(Blob::default()));
    }
    if size / MAX_RATIO > budget {
        return Ok(None);
    }
    let mut encoder = zstd::Encoder::new(Spool::default(), level(size))?;
    encoder.set_pledged_src_size(Some(size))?;
    encoder.include_magicbytes(false)?;
    encoder.include_contentsize(false)?;
    encoder.window_log(WINDOW_LOG)?;
    if size > 1 << 20 {
        // As for a bundle: zstd's default tables would take 80 MiB.
        encoder.set_parameter(CParameter::HashLog(21))?;
        encoder.set_parameter(CParameter::ChainLog(22))?;
        encoder.long_distance_matching(true)?;
    }
    for block in blocks(bytes) {
        encoder.write_all(&block?)?;
        if encoder.get_ref().len() > budget {
            return Ok(None);
        }
    }
    let frame = encoder.finish()?.finish()?;
    Ok((frame.size() <= budget).then_some(frame))
}

/// Fails unless `frame` holds exactly `size` bytes, and never writes more than those.
pub fn decompress(frame: &Blob, size: u64) -> Result<Blob> {
    let wrong_size = || damaged("its compressed bytes do not have their stated size");
    let (mut out, mut buffer) = (Spool::with_room_for(size)?, vec![0; BLOCK_BYTES as usize]);
    let mut decoder = Decoder::new()?;
    decoder.set_parameter(DParameter::Format(FrameFormat::Magicless))?;
    decoder.set_parameter(DParameter::WindowLogMax(WINDOW_LOG))?;
    for block in blocks(frame) {
        let block = block?;
        let (mut input, mut has_more) = (&block[..], true);
        while has_more {
            let status = (decoder.run_on_buffers(input, &mut buffer))
                .map_err(|error| damaged(format_args!("zstd says: {error}")))?;
            if out.len() + status.bytes_written as u64 > size {
                return Err(wrong_size());
            }
            out.write_all(&buffer[..status.bytes_written])?;
            input = &input[status.bytes_read..];
            has_more = !input.is_empty() || status.bytes_written == buffer.len();
        }
    }
    if out.len() == size { Ok(out.finish()?) } else { Err(wrong_size()) }
}

fn blocks(bytes: &dyn ReadAt) -> impl Iterator<Item = io::Result<Vec<u8>>> {
    let starts = (0..bytes.size()).step_by(BLOCK_BYTES as usize);
    starts.map(|start| read_range(bytes, start..bytes.size().min(start + BLOCK_BYTES)))
}
