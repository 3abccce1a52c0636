//! The latest occurrence of each rule, in bounded memory.
//!
//! This is a set-associative cache: a rule has one set of slots, and replaces the oldest of them. So
//! an edit changes what is forgotten only in the few sets of its own rules. The standard hash table
//! is not used because its cache misses took a third of the time of sketching.

/// The slots of a set. They fill one cache line of the processor.
const WAYS: usize = 4;

#[derive(Clone, Copy, Default)]
pub struct Latest {
    /// Where it was. Positions start at 1, so 0 stands for none.
    pub position: u64,
    /// A hash of the labels of the rule's occurrences so far.
    pub chain: u32,
    /// The low half of the rule's hash. Two rules of one set that share it pass for one, in both
    /// files alike, which does no harm.
    key: u32,
}

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Set([Latest; WAYS]);

pub struct Occurrences(Vec<Set>);

impl Occurrences {
    /// Room for at least this many rules.
    pub fn new(rules: usize) -> Self {
        Self(vec![Set::default(); rules / WAYS + 1])
    }

    /// The entry of the rule with this hash. The caller must set its position.
    #[inline]
    pub fn entry(&mut self, hash: u64) -> &mut Latest {
        let (set, key) = (self.set_of(hash), hash as u32);
        let slots = &mut self.0[set].0;
        // Selecting by a minimum needs no branch, and a branch here could not be predicted.
        let rank = |way: usize| {
            let age = if slots[way].key == key { 0 } else { slots[way].position + 1 };
            age * WAYS as u64 + way as u64
        };
        let slot = &mut slots[(0..WAYS).map(rank).fold(u64::MAX, u64::min) as usize % WAYS];
        if slot.key != key {
            *slot = Latest { position: 0, chain: 0, key };
        }
        slot
    }

    pub fn prefetch(&self, hashes: impl Iterator<Item = u64>) {
        let touched = hashes.map(|hash| self.0[self.set_of(hash)].0[0].key);
        std::hint::black_box(touched.fold(0, u32::wrapping_add));
    }

    /// The hashes are seeded already, so their top bits serve.
    #[inline]
    fn set_of(&self, hash: u64) -> usize {
        (((hash >> 32) * self.0.len() as u64) >> 32) as usize
    }
}
