//! What an index of version 2 holds: a rule, whose height is its only ancestor.

use crate::sketch::seed::mix;
use crate::sketch::two_sided::grammar::{self, Grammar, SymbolRun, height_of};
use crate::sketch::two_sided::hmr::{AncestorPath, Leaf};
use crate::sketch::two_sided::randomness::Randomness;
use crate::sketch::two_sided::superposition::{INDEX_BYTES, Index};

type RuleBytes = grammar::Rule<INDEX_BYTES>;

/// A rule fills an index. It is held in that form, which is quick to hash and to add to a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Rule(pub Index);

impl Rule {
    pub fn literal(text: &[u8]) -> Self {
        RuleBytes::literal(text).into()
    }

    #[inline]
    pub fn group(height: u8, runs: impl IntoIterator<Item = SymbolRun>) -> Self {
        RuleBytes::group(height, runs).into()
    }

    /// A literal's length, or a group's height after an offset.
    pub fn first_byte(&self) -> u8 {
        self.0.0[0] as u8
    }

    pub fn height(&self) -> u8 {
        height_of(self.first_byte())
    }

    /// The rule's Karp-Rabin fingerprint, mixed. It names the symbol, and the watermarks and the sum
    /// that verifies a recovery are made from it.
    #[inline]
    pub fn hash(&self, randomness: &Randomness) -> u64 {
        mix(randomness.karp_rabin.of_index(&self.0))
    }
}

impl From<RuleBytes> for Rule {
    #[inline]
    fn from(rule: RuleBytes) -> Self {
        Self(Index::from_bytes(&rule.0))
    }
}

impl Leaf for Rule {
    fn index(&self) -> Index {
        self.0
    }

    fn from_index(index: Index) -> Self {
        Self(index)
    }

    fn path(&self) -> AncestorPath {
        [self.height().into(), 0]
    }
}

/// `None` if two rules define the same symbol.
pub fn grammar(rules: impl Iterator<Item = Rule>, randomness: &Randomness) -> Option<Grammar> {
    Grammar::new(
        rules.map(|rule| grammar::Rule(rule.0.to_bytes())).collect(),
        |&rule| Rule::from(rule).hash(randomness),
        |text| Rule::literal(text).hash(randomness),
    )
}
