//! A sketch as bytes: magic, version, the contents in postcard, and a checksum of all that.

use super::sketch::{Error, ROOT_BYTES, Sketch, SketchData, VERSION};

const CHECKSUM_BYTES: usize = 8;

impl Sketch {
    /// How every stored one-sided sketch begins.
    pub const MAGIC: [u8; 8] = *b"edsync1s";

    /// The stored form, which every later release reads.
    pub fn to_bytes(&self) -> Vec<u8> {
        let head = [&Self::MAGIC[..], &[VERSION]].concat();
        let mut bytes = postcard::to_extend(&self.0, head).expect("a vector takes any length");
        let checksum = blake3::hash(&bytes);
        bytes.extend(&checksum.as_bytes()[..CHECKSUM_BYTES]);
        bytes
    }

    /// Reads what [`Self::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        const DAMAGED: Error = Error::Damaged("the sketch is damaged or cut short");
        match bytes.strip_prefix(&Self::MAGIC) {
            None => return Err(Error::Damaged("this is not a one-sided sketch")),
            Some(&[version, ..]) if version != VERSION => return Err(Error::Version(version)),
            Some(_) => {}
        }
        let (checked, checksum) = bytes.split_last_chunk::<CHECKSUM_BYTES>().ok_or(DAMAGED)?;
        if !blake3::hash(checked).as_bytes().starts_with(checksum) {
            return Err(DAMAGED);
        }
        let encoded = checked.get(Self::MAGIC.len() + 1..).ok_or(DAMAGED)?;
        let Ok((contents, [])) = postcard::take_from_bytes::<SketchData>(encoded) else {
            return Err(DAMAGED);
        };
        let expected = contents.size.min((ROOT_BYTES + contents.layout()?.2.byte_len()) as u64);
        if contents.body.len() as u64 != expected {
            return Err(DAMAGED);
        }
        Ok(Self(contents))
    }
}
