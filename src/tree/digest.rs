//! Seeded hashes of whole listings and of single entries.

use rand_chacha::rand_core::Rng;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Entry, Id, Ownership};
use crate::edit::truncate_hash;
use crate::sketch::Seed;

/// The hash of a listing. Owners and groups are hashed separately, because the sender does not yet
/// know whether the receiver preserves them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {
    entries: [u8; 16],
    owners: Option<[u8; 6]>,
    groups: Option<[u8; 6]>,
}

impl Digest {
    pub fn of(listing: &[Entry], seed: &Seed) -> Self {
        let mut hashers = [(); 3].map(|()| (seed.hasher(), Vec::new()));
        for entries in listing.chunks(1024) {
            let [(_, bytes), (_, owners), (_, groups)] = &mut hashers;
            for entry in entries {
                encode(entry.path.bytes(), bytes);
                encode_version(entry, Layer::Whole(Ownership::Neither), bytes);
                encode_id(entry.attrs.owner(), owners);
                encode_id(entry.attrs.group(), groups);
            }
            for (hasher, bytes) in &mut hashers {
                hasher.update(bytes);
                bytes.clear();
            }
        }
        let [entries, owners, groups] = hashers.map(|(hasher, _)| hasher);
        let unless_empty = |hasher: blake3::Hasher| {
            (hasher.count() > 0).then(|| truncate_hash(hasher.finalize().as_bytes()))
        };
        Self {
            entries: truncate_hash(entries.finalize().as_bytes()),
            owners: unless_empty(owners),
            groups: unless_empty(groups),
        }
    }

    pub fn agrees(&self, other: &Self, ownership: Ownership) -> bool {
        self.entries == other.entries
            && (ownership < Ownership::Group || self.groups == other.groups)
            && (ownership < Ownership::Both || self.owners == other.owners)
    }
}

/// How much of an entry its item depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layer {
    Whole(Ownership),
    /// Only its path and kind, which do not change when every time in a tree does.
    Shape,
}

/// The 40-bit hash of a path. It identifies an entry to a peer that already has the entry.
pub type Key = [u8; 5];

/// Returns the function that maps an entry to its 64-bit item: 40 bits of [`Key`] and 24 bits for
/// its version. After a collision the rebuilt listing fails its digest check, which costs bytes but
/// does no harm.
pub fn item(seed: &Seed, layer: Layer) -> impl FnMut(&Entry) -> u64 + use<> {
    let (salt, mut bytes) = (seed.stream("items", 0).next_u64(), Vec::new());
    move |entry| {
        bytes.clear();
        encode_version(entry, layer, &mut bytes);
        let of_path = xxh3_64_with_seed(entry.path.bytes(), salt);
        of_path >> 24 << 24 | xxh3_64_with_seed(&bytes, of_path) >> 40
    }
}

pub fn key_of(item: u64) -> Key {
    std::array::from_fn(|at| item.to_be_bytes()[at])
}

fn encode<T: Serialize + ?Sized>(value: &T, bytes: &mut Vec<u8>) {
    *bytes = postcard::to_extend(value, std::mem::take(bytes)).expect("a vector takes any length");
}

fn encode_version(entry: &Entry, layer: Layer, bytes: &mut Vec<u8>) {
    encode(&entry.kind, bytes);
    if let Layer::Whole(ownership) = layer {
        encode(&(entry.attrs.mode, entry.attrs.mtime, entry.attrs.xattrs()), bytes);
        encode_id(entry.attrs.owner().filter(|_| ownership == Ownership::Both), bytes);
        encode_id(entry.attrs.group().filter(|_| ownership >= Ownership::Group), bytes);
    }
}

fn encode_id(id: Option<&Id>, bytes: &mut Vec<u8>) {
    if let Some(id) = id {
        encode(&id.name.as_ref().ok_or(id.number), bytes);
    }
}
