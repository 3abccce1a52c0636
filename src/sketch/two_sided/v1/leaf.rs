//! What an index of version 1 holds: a rule, and the names of the fragments above it.

use crate::sketch::seed::mix;
use crate::sketch::two_sided::grammar;
use crate::sketch::two_sided::hmr::{AncestorPath, Leaf};
use crate::sketch::two_sided::karp_rabin::Fingerprint;
use crate::sketch::two_sided::randomness::{Randomness, word_at};
use crate::sketch::two_sided::superposition::{INDEX_BYTES, Index};

const PATH_BYTES: usize = size_of::<AncestorPath>();
/// A rule takes what the path leaves of an index.
pub const RULE_BYTES: usize = INDEX_BYTES - PATH_BYTES;

pub type Rule = grammar::Rule<RULE_BYTES>;

/// The hash that names a rule's symbol. It covers the rule with six overlapping words.
#[inline]
pub fn rule_hash(rule: &Rule, randomness: &Randomness) -> u64 {
    randomness.symbols.words::<6>(std::array::from_fn(|i| word_at(&rule.0, 6 * i)))
}

/// The sum of these hashes verifies a recovery.
pub fn literal_hash(fingerprint: Fingerprint) -> u64 {
    mix(fingerprint.word())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RoutedRule {
    pub path: AncestorPath,
    pub rule: Rule,
}

impl Leaf for RoutedRule {
    #[inline]
    fn index(&self) -> Index {
        let mut index = [0; INDEX_BYTES];
        index[..PATH_BYTES].copy_from_slice(self.path.map(u16::to_le_bytes).as_flattened());
        index[PATH_BYTES..].copy_from_slice(&self.rule.0);
        Index::from_bytes(&index)
    }

    fn from_index(index: Index) -> Self {
        let [a, b, c, d, rule @ ..] = index.to_bytes();
        Self { path: [[a, b], [c, d]].map(u16::from_le_bytes), rule: grammar::Rule(rule) }
    }

    fn path(&self) -> AncestorPath {
        self.path
    }
}
