//! The shared randomness that every sketch is made under.

use std::fmt;
use std::str::FromStr;

use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use serde::{Deserialize, Serialize};

/// The 32 bytes that determine all of a sketch's random choices. It is written as 64 hex digits.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Seed {
    bytes: [u8; 32],
    /// The seed was taken from a two-sided sketch of version 1. Programs sketch a file under a
    /// stored sketch's seed in order to compare the two, which needs the same version. This is not
    /// part of the seed's value.
    #[serde(skip)]
    for_version_1: bool,
}

impl Seed {
    pub(super) fn for_version_1(self, for_version_1: bool) -> Self {
        Self { for_version_1, ..self }
    }

    pub(super) fn is_for_version_1(&self) -> bool {
        self.for_version_1
    }

    /// An independent stream of random words for each purpose and index.
    pub(crate) fn stream(&self, purpose: &str, index: u64) -> ChaCha20Rng {
        let mut stream =
            ChaCha20Rng::from_seed(*blake3::keyed_hash(&self.bytes, purpose.as_bytes()).as_bytes());
        stream.set_stream(index);
        stream
    }

    /// An independent seed for each purpose and index, such as a file or an attempt.
    pub(crate) fn derive(&self, purpose: &str, index: u64) -> Self {
        let mut bytes = [0; 32];
        self.stream(purpose, index).fill_bytes(&mut bytes);
        bytes.into()
    }

    /// A keyed hash function. Nobody can find collisions in it without the seed.
    pub(crate) fn hasher(&self) -> blake3::Hasher {
        blake3::Hasher::new_keyed(&self.bytes)
    }
}

impl From<[u8; 32]> for Seed {
    fn from(bytes: [u8; 32]) -> Self {
        Self { bytes, for_version_1: false }
    }
}

impl PartialEq for Seed {
    fn eq(&self, other: &Self) -> bool {
        self.bytes == other.bytes
    }
}

impl Eq for Seed {}

impl fmt::Debug for Seed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Seed").field(&self.bytes).finish()
    }
}

impl FromStr for Seed {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(text, &mut bytes).map_err(|_| "a seed is 64 hex digits")?;
        Ok(bytes.into())
    }
}

impl fmt::Display for Seed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.bytes))
    }
}

/// SplitMix64's finaliser: a bijection whose output bits each depend on all input bits.
#[inline]
pub(crate) fn mix(mut word: u64) -> u64 {
    word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ (word >> 31)
}
