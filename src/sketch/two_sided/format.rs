//! A sketch as bytes. Numbers are little-endian.
//!
//! | Bytes | Field |
//! |---|---|
//! | 8, 2 | magic, version |
//! | 32, 4 | seed, k |
//! | 8, 32 | the file's size and BLAKE3 hash |
//! | fixed by the above | the tables, or the file if it is no longer than they would be |
//! | 16 | the start of the BLAKE3 hash of all the above |

use super::encoding::take;
use super::error::Error;
use super::grammar::MAX_LEN;
use super::shape::{MAX_K, Shape, Version};
use super::sketch::{Sketch, SketchBody};
use super::tables::Tables;

const CHECKSUM_BYTES: usize = 16;

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let hash = blake3::hash(bytes);
    std::array::from_fn(|i| hash.as_bytes()[i])
}

impl Sketch {
    /// How the bytes of a two-sided sketch start.
    pub const MAGIC: [u8; 8] = *b"edsync2s";

    /// The sketch as it is stored or sent: [`Self::MAGIC`], a version, the rest, and a checksum.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Self::MAGIC.to_vec();
        out.extend((self.version() as u16).to_le_bytes());
        out.extend(postcard::to_stdvec(self.seed()).expect("a seed is its 32 bytes"));
        out.extend(self.k().to_le_bytes());
        out.extend(self.file_size().to_le_bytes());
        out.extend(self.file_hash);
        match &self.content {
            SketchBody::File(bytes) => out.extend(bytes),
            SketchBody::Tables(tables) => tables.put(&mut out),
        }
        out.extend(checksum(&out));
        out
    }

    /// Reads what [`Self::to_bytes`] wrote. It allocates about as much as `bytes` is long.
    ///
    /// # Errors
    ///
    /// [`Error::NotASketch`], [`Error::UnknownVersion`], [`Error::KTooLarge`],
    /// [`Error::Truncated`] and [`Error::Damaged`].
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        if !bytes.iter().zip(Self::MAGIC).all(|(&found, magic)| found == magic) {
            return Err(Error::NotASketch);
        }
        let rest = &mut &*bytes;
        take::<8>(rest)?;
        let version = match u16::from_le_bytes(take(rest)?) {
            1 => Version::V1,
            2 => Version::V2,
            found => return Err(Error::UnknownVersion { found, supported: Version::V2 as u16 }),
        };
        let seed = take::<32>(rest)?.into();
        let k = u32::from_le_bytes(take(rest)?);
        let file_size = u64::from_le_bytes(take(rest)?);
        let file_hash = take(rest)?;
        if k > MAX_K {
            return Err(Error::KTooLarge(k));
        } else if file_size > MAX_LEN {
            return Err(Error::Damaged("the file's size is impossible"));
        }
        let shape = Shape::new(version, &seed, k, file_size);
        let len = file_size.min(Tables::byte_len(&shape) as u64);
        let mut body = rest.split_off(..len as usize).ok_or(Error::Truncated)?;
        let checked = &bytes[..bytes.len() - rest.len()];
        if take(rest)? != checksum(checked) {
            return Err(Error::Damaged("the checksum does not match"));
        } else if !rest.is_empty() {
            return Err(Error::Damaged("more bytes follow its end"));
        }
        let content = if len < file_size {
            SketchBody::Tables(Tables::take(&mut body, &shape)?)
        } else if blake3::hash(body) == file_hash {
            SketchBody::File(body.to_vec())
        } else {
            return Err(Error::Damaged("the file in it does not match its hash"));
        };
        Ok(Self { shape, file_hash, content })
    }
}
