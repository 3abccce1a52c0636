//! A message as bytes: a varint of twice its length, plus one if it is compressed, then postcard.

use std::io::{self, Read};

use zstd::zstd_safe::{CParameter, DParameter, FrameFormat};

use super::limits::FRAME_BYTES;
use super::{Code, Failure, Message, Result};
use crate::delta::mixer;

/// Shorter messages are not compressed. Chosen: zstd's own overhead leaves nothing to gain.
const MIN_COMPRESSED_LEN: usize = 64;
/// The zstd level for a message of up to so many bytes. All are chosen: they trade CPU time against
/// bytes on the wire.
const LEVELS: [(usize, i32); 3] = [(4 << 10, 19), (32 << 10, 15), (usize::MAX, 6)];
/// The most bytes of a message that the mixer codes. Chosen: a peer can then cause a tenth of a second of
/// work with one frame.
const MAX_MIXED_LEN: usize = 64 << 10;
/// The most bytes that `Mixed` adds: its number and two lengths.
const MIXED_OVERHEAD: usize = 7;

pub fn encode(message: &Message, out: &mut Vec<u8>) -> Result<()> {
    encode_with(message, false, out)
}

/// With `may_mix`, the mixer is tried as well as zstd. That needs [`super::Feature::Coders`].
pub fn encode_with(message: &Message, may_mix: bool, out: &mut Vec<u8>) -> Result<()> {
    let plain = postcard::to_stdvec(message).map_err(|error| Code::Protocol.because(error))?;
    if plain.len() > FRAME_BYTES {
        return Err(Code::Usage.because(format_args!(
            "a message passes the limit of {FRAME_BYTES} bytes; give fewer paths or rules"
        )));
    }
    let packed = (plain.len() >= MIN_COMPRESSED_LEN).then(|| compress(&plain).ok()).flatten();
    let packed = packed.filter(|packed| packed.len() < plain.len());
    if may_mix
        && let Some(packed) = packed.as_ref().filter(|_| plain.len() <= MAX_MIXED_LEN)
        && let Some(mixed) =
            mixer::compress(&[], 0, &plain, packed.len().saturating_sub(MIXED_OVERHEAD))
    {
        return encode(&Message::Mixed(plain.len() as u32, mixed.into()), out);
    }
    put(packed.as_ref().unwrap_or(&plain), packed.is_some(), out);
    Ok(())
}

pub(crate) fn put(body: &[u8], compressed: bool, out: &mut Vec<u8>) {
    let mut header = 2 * body.len() + usize::from(compressed);
    while header >= 0x80 {
        out.push(header as u8 | 0x80);
        header >>= 7;
    }
    out.push(header as u8);
    out.extend(body);
}

fn compress(plain: &[u8]) -> io::Result<Vec<u8>> {
    let level = LEVELS.iter().find(|level| plain.len() <= level.0).map_or(0, |level| level.1);
    let mut compressor = zstd::bulk::Compressor::new(level)?;
    compressor.set_parameter(CParameter::Format(FrameFormat::Magicless))?;
    compressor.compress(plain)
}

/// Reads one message, with `read` filling each buffer that it is given.
pub fn decode(mut read: impl FnMut(&mut [u8]) -> Result<()>) -> Result<Message> {
    let too_long =
        || Failure::peer(format_args!("a message above the limit of {FRAME_BYTES} bytes"));
    let (mut header, mut byte) = (0, [0x80]);
    for shift in [0, 7, 14, 21] {
        if byte[0] >= 0x80 {
            read(&mut byte)?;
            header |= usize::from(byte[0] & 0x7f) << shift;
        }
    }
    if byte[0] >= 0x80 || header / 2 > FRAME_BYTES {
        return Err(too_long());
    }
    let mut body = vec![0; header / 2];
    read(&mut body)?;
    if header % 2 == 1 {
        body =
            decompress(&body).map_err(|_| Failure::peer("a message that does not decompress"))?;
    }
    if body.len() > FRAME_BYTES {
        return Err(too_long());
    }
    match parse(&body)? {
        Message::Mixed(len, _) if len as usize > MAX_MIXED_LEN => Err(Failure::peer(format_args!(
            "a mixed message above the limit of {MAX_MIXED_LEN} bytes"
        ))),
        Message::Mixed(len, mixed) => {
            body.clear();
            // Bytes that are missing make the message malformed.
            let _ =
                mixer::Decompressor::new(&[], 0, len as usize, &mixed[..]).read_to_end(&mut body);
            parse(&body)
        }
        message => Ok(message),
    }
}

fn parse(body: &[u8]) -> Result<Message> {
    match postcard::take_from_bytes(body) {
        Ok((message, [])) => Ok(message),
        _ => Err(Failure::peer("a malformed message, or a path that leaves its folder")),
    }
}

fn decompress(packed: &[u8]) -> io::Result<Vec<u8>> {
    let mut decoder = zstd::stream::read::Decoder::with_buffer(packed)?.single_frame();
    decoder.set_parameter(DParameter::Format(FrameFormat::Magicless))?;
    decoder.window_log_max(FRAME_BYTES.ilog2() + 1)?;
    let mut plain = Vec::new();
    decoder.take(FRAME_BYTES as u64 + 1).read_to_end(&mut plain)?;
    Ok(plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mixed_message_is_shorter_and_has_a_limit() {
        let read = |mut bytes: &[u8]| {
            decode(|buffer| bytes.read_exact(buffer).map_err(|error| Code::Network.because(error)))
        };
        let message = Message::Failed(Vec::from_iter((0..2000).map(|n| n * n % 13 + n / 400)));
        let [mut plain, mut mixed, mut huge] = Default::default();
        encode(&message, &mut plain).unwrap();
        encode_with(&message, true, &mut mixed).unwrap();
        assert!(mixed.len() < plain.len());
        assert_eq!(read(&mixed).unwrap(), message);
        encode(&Message::Mixed(u32::MAX, vec![0; 9].into()), &mut huge).unwrap();
        assert!(read(&huge).unwrap_err().message.contains("above the limit"));
    }
}
