//! What the fuzzers in `fuzz/` run, and the tests too for a few thousand seeded inputs.
//!
//! Each [`Target`] takes any bytes, and panics only if it has found a fault. Where a format has a
//! checksum, the target repairs it first, so that the code behind it is reached.

mod bundles;
mod filters;
mod messages;
mod patches;
mod server;
mod sketches;
mod updates;

use std::path::Path;

/// One parser, and the code that acts on what it has read.
pub struct Target {
    name: &'static str,
    /// Valid inputs to start from.
    examples: fn() -> Vec<Vec<u8>>,
    /// Returns whether the input was taken as valid.
    pub run: fn(&[u8]) -> bool,
}

/// Bundles with the mixer and corrections, and kept versions.
pub const BUNDLES: Target =
    Target { name: "bundles", examples: bundles::examples, run: bundles::run };
/// Rule files, and matching paths against them.
pub const FILTERS: Target =
    Target { name: "filters", examples: filters::examples, run: filters::run };
/// Frames, lists and reconciliation.
pub const MESSAGES: Target =
    Target { name: "messages", examples: messages::examples, run: messages::run };
/// All that a client says, served from a real share.
pub const SERVER: Target = Target { name: "server", examples: server::examples, run: server::run };
/// One-sided sketches, and both sides of the rounds.
pub const ONE_SIDED: Target =
    Target { name: "one_sided", examples: sketches::one_sided_examples, run: sketches::one_sided };
/// Two-sided sketches, and recovery from forged grammars.
pub const TWO_SIDED: Target =
    Target { name: "two_sided", examples: sketches::two_sided_examples, run: sketches::two_sided };
/// Patches, and applying them.
pub const PATCHES: Target =
    Target { name: "patches", examples: patches::examples, run: patches::run };
/// Update sketches, applied to a real file or folder.
pub const UPDATES: Target =
    Target { name: "updates", examples: updates::examples, run: updates::run };
/// A folder's manifest, modes and times, which an update sketch guards with a hash.
pub const MANIFESTS: Target =
    Target { name: "manifests", examples: updates::manifest_examples, run: updates::manifests };

impl Target {
    /// Writes the examples into this target's folder beneath `corpus`.
    pub fn sow(&self, corpus: &Path) {
        let folder = corpus.join(self.name);
        std::fs::create_dir_all(&folder).unwrap();
        for (number, example) in (self.examples)().iter().enumerate() {
            std::fs::write(folder.join(format!("example-{number}")), example).unwrap();
        }
    }
}

/// Two versions of a text of so many lines, three edits apart.
fn versions(lines: u64) -> (Vec<u8>, Vec<u8>) {
    let line = |n: u64| format!("reading {n}: {}\n", crate::sketch::mix(n) % 100_000).into_bytes();
    let old: Vec<u8> = (0..lines).flat_map(line).collect();
    let mut new = old.clone();
    new[old.len() / 5] = b'#';
    new.remove(old.len() / 2);
    new.insert(old.len() / 8 * 7, b'!');
    (old, new)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::edit::testing::{Dice, Placement};

    fn run_mutated(target: &Target, rounds: usize) {
        let (mut dice, examples) = (Dice::new(1), (target.examples)());
        for (number, example) in examples.iter().enumerate() {
            assert!((target.run)(example), "example {number} is not valid");
        }
        let mut run = |example: &Vec<u8>| {
            let mut input = example.clone();
            match dice.below(3) {
                0 => input = dice.edited(example, 2, Placement::Scattered),
                // Headers come first, and their numbers are small.
                1 => input[dice.below(example.len().min(128))] = dice.bytes::<1>()[0],
                _ => input[dice.below(example.len())] ^= 1 << dice.below(8),
            }
            (target.run)(&input)
        };
        let valid = examples.iter().cycle().take(rounds).filter(|example| run(example)).count();
        assert!(0 < valid && valid < rounds, "{valid} of {rounds} inputs were valid");
    }

    #[test]
    fn bundles() {
        run_mutated(&BUNDLES, 1500);
    }

    #[test]
    fn filters() {
        run_mutated(&FILTERS, 5000);
    }

    #[test]
    fn messages() {
        run_mutated(&MESSAGES, 5000);
    }

    #[test]
    fn server() {
        run_mutated(&SERVER, 300);
    }

    #[test]
    fn one_sided() {
        run_mutated(&ONE_SIDED, 2000);
    }

    #[test]
    fn two_sided() {
        run_mutated(&TWO_SIDED, 1000);
    }

    #[test]
    fn patches() {
        run_mutated(&PATCHES, 5000);
    }

    #[test]
    fn updates() {
        run_mutated(&UPDATES, 1500);
    }

    #[test]
    fn manifests() {
        run_mutated(&MANIFESTS, 5000);
    }

    #[test]
    fn sowing_writes_each_example() {
        let corpus = tempfile::tempdir().unwrap();
        FILTERS.sow(corpus.path());
        let sown = corpus.path().join("filters").read_dir().unwrap().count();
        assert_eq!(sown, filters::examples().len());
    }
}
