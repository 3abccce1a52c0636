//! A sketch as bytes. Numbers are little-endian.
//!
//! | Bytes | Field |
//! |---|---|
//! | 8, 2 | magic, version |
//! | 32, 4 | seed, k |
//! | 8, 32 | the file's size and BLAKE3 hash |
//! | fixed by k and the size | the file if it is no longer than the tables, or else for each repetition the root's height (1), name (8) and literal sum (8), and the buckets of each level and of the location tree |
//! | 16 | the start of the BLAKE3 hash of all the above |

use super::condense::MainSketch;
use super::field::P;
use super::grammar::{MAX_LEN, Symbol};
use super::main_decomp::ParseRoot;
use super::parameters::Parameters;
use super::sketch::{Error, MAX_K, Sketch, SketchBody};
use super::superposition::BUCKET_WORDS;

const VERSION: u16 = 1;
/// A root's height, name and literal sum.
const ROOT_BYTES: usize = 1 + 8 + 8;
const CHECKSUM_BYTES: usize = 16;

/// The bytes that the repetitions take.
pub fn tables_len(parameters: &Parameters) -> usize {
    parameters.repetitions * (ROOT_BYTES + parameters.buckets() * BUCKET_WORDS * 8)
}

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
        out.extend(VERSION.to_le_bytes());
        out.extend(postcard::to_stdvec(&self.seed).expect("a seed is its 32 bytes"));
        out.extend(self.k.to_le_bytes());
        out.extend(self.file_size.to_le_bytes());
        out.extend(self.file_hash);
        match &self.content {
            SketchBody::File(bytes) => out.extend(bytes),
            SketchBody::Repetitions(repetitions) => {
                for sketch @ MainSketch { root, .. } in repetitions {
                    out.push(root.symbol.height);
                    out.extend(root.symbol.name.to_le_bytes());
                    out.extend(root.literal_sum.to_le_bytes());
                    for bucket in sketch.tables().flat_map(|table| &table.buckets) {
                        out.extend(bucket.0.map(u64::to_le_bytes).as_flattened());
                    }
                }
            }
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
        let found = u16::from_le_bytes(take(rest)?);
        if found != VERSION {
            return Err(Error::UnknownVersion { found, supported: VERSION });
        }
        let seed = take::<32>(rest)?.into();
        let k = u32::from_le_bytes(take(rest)?);
        let file_size = u64::from_le_bytes(take(rest)?);
        let file_hash = take(rest)?;
        if k > MAX_K {
            return Err(Error::KTooLarge(k));
        } else if file_size > MAX_LEN {
            return Err(Error::Damaged("the file's size is impossible"));
        }
        let parameters = Parameters::new(k, file_size);
        let len = file_size.min(tables_len(&parameters) as u64);
        let mut body = rest.split_off(..len as usize).ok_or(Error::Truncated)?;
        let checked = &bytes[..bytes.len() - rest.len()];
        if take(rest)? != checksum(checked) {
            return Err(Error::Damaged("the checksum does not match"));
        } else if !rest.is_empty() {
            return Err(Error::Damaged("more bytes follow its end"));
        }
        let content = if len < file_size {
            let repetitions = (0..parameters.repetitions)
                .map(|_| take_repetition(&mut body, &parameters, file_size));
            SketchBody::Repetitions(repetitions.collect::<Result<_, _>>()?)
        } else if blake3::hash(body) == file_hash {
            SketchBody::File(body.to_vec())
        } else {
            return Err(Error::Damaged("the file in it does not match its hash"));
        };
        Ok(Self { seed, k, file_size, file_hash, content })
    }
}

fn take_repetition(
    bytes: &mut &[u8],
    parameters: &Parameters,
    len: u64,
) -> Result<MainSketch, Error> {
    let [height] = take(bytes)?;
    let symbol = Symbol { height, name: u64::from_le_bytes(take(bytes)?), len };
    let root = ParseRoot { symbol, literal_sum: u64::from_le_bytes(take(bytes)?) };
    let mut sketch = MainSketch { root, ..MainSketch::new(parameters) };
    let tables = sketch.grammars.iter_mut().chain([&mut sketch.locations]);
    for word in tables.flat_map(|table| &mut table.buckets).flat_map(|bucket| &mut bucket.0) {
        *word = u64::from_le_bytes(take(bytes)?);
        if *word >= P {
            return Err(Error::Damaged("a bucket holds a number outside the field"));
        }
    }
    Ok(sketch)
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], Error> {
    let (first, rest) = bytes.split_first_chunk().ok_or(Error::Truncated)?;
    *bytes = rest;
    Ok(*first)
}
