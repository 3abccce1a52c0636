//! An input is a stored sketch or, by its first byte, a message of the rounds or a recipe.

use std::sync::LazyLock;

use super::versions;
use crate::delta::{Delta, Remembered};
use crate::edit::{self, ReadAt, Recovery};
use crate::sketch::one_sided::rounds::{self, Opening};
use crate::sketch::one_sided::{BucketRequest, Purpose, RoundBudget, Sketch};
use crate::sketch::two_sided::Version;
use crate::sketch::two_sided::forger::{Forged, Forger};
use crate::sketch::{Seed, two_sided};

const STORED: u8 = 0;
const ANSWERS: u8 = 1;
const REQUEST: u8 = 2;
/// Damage to two-sided tables only stops their peeling, so grammars are also built from a recipe.
const RECIPE: u8 = 1;

static SHORT: LazyLock<(Vec<u8>, Vec<u8>)> = LazyLock::new(|| versions(300));
static LONG: LazyLock<(Vec<u8>, Vec<u8>)> = LazyLock::new(|| versions(2500));

fn seed() -> Seed {
    [1; 32].into()
}

/// Repairs the checksum. Every format ends in a prefix of the hash of all earlier bytes.
pub fn with_checksum<const CHECKSUM: usize>(sketch: &[u8]) -> Vec<u8> {
    let checked = &sketch[..sketch.len().saturating_sub(CHECKSUM)];
    [checked, &blake3::hash(checked).as_bytes()[..CHECKSUM]].concat()
}

/// Runs the rounds from an opening on, with `answer` for the other side.
fn decode(opening: &Opening, mut answer: impl FnMut(&BucketRequest) -> Vec<u8>) -> Option<Delta> {
    let new = &SHORT.1;
    let mut decoder = opening.decode(&seed(), new).ok()?;
    for rounds in (1..=5).rev() {
        let budget = RoundBudget::of_rounds(rounds);
        let Some(request) = decoder.next_request(new.size(), budget) else { break };
        decoder.absorb(&request, &answer(&request), new).ok()?;
    }
    Delta::from_decoder(&decoder, new).ok()
}

pub fn one_sided_examples() -> Vec<Vec<u8>> {
    let old = &SHORT.0;
    let stored = |(k, purpose)| Sketch::for_purpose(old, &seed(), k, purpose).unwrap().to_bytes();
    let kinds = [(3, Purpose::Threshold), (33, Purpose::Threshold), (4, Purpose::Memory)];
    let mut examples = kinds.map(|kind| [vec![STORED], stored(kind)].concat()).to_vec();
    let opening = Opening::new(old, &seed()).unwrap();
    let mut answers = postcard::to_extend(&opening, vec![ANSWERS]).unwrap();
    decode(&opening, |request| {
        examples.push(postcard::to_extend(request, vec![REQUEST]).unwrap());
        let answer = rounds::answer(old, &seed(), request).unwrap();
        answers.extend(&answer);
        answer
    });
    examples.push(answers);
    examples
}

pub fn one_sided(input: &[u8]) -> bool {
    let (old, new) = &*SHORT;
    let delta = match input {
        [STORED, sketch @ ..] => {
            let Ok(sketch) = Sketch::from_bytes(&with_checksum::<8>(sketch)) else { return false };
            if let Ok(Recovery::Edits(edits)) = sketch.recover(new)
                && sketch.file_hash() == blake3::hash(old).as_bytes()
                && sketch.whole_file().is_none()
            {
                assert_eq!(Recovery::Edits(edits), edit::align(old, new, 3).unwrap());
            }
            Remembered::from(sketch).advance(new).ok().flatten().map(|advance| advance.delta)
        }
        [ANSWERS, rest @ ..] => {
            let Ok((opening, rest)) = postcard::take_from_bytes(rest) else { return false };
            let mut bytes = rest.iter().copied().chain(std::iter::repeat(0));
            decode(&opening, |request| {
                bytes.by_ref().take(opening.answer_len(&seed(), request)).collect()
            })
        }
        [REQUEST, rest @ ..] => {
            let request = postcard::from_bytes(rest);
            return request.is_ok_and(|request| rounds::answer(old, &seed(), &request).is_ok());
        }
        _ => return false,
    };
    // What the sender then packs must lie within new, in order.
    let copies = delta.iter().flat_map(|delta| &delta.copies);
    let end = copies.fold(0, |done, copy| {
        assert!(done <= copy.new);
        copy.new_end()
    });
    assert!(end <= new.size());
    true
}

const VERSIONS: [Version; 2] = [Version::V1, Version::V2];
/// A k at which the files here are longer than the tables of either version.
const TWO_SIDED_K: u32 = 3;

fn two_sided_sketch(version: Version, file: &[u8]) -> two_sided::Sketch {
    two_sided::ed_sketch_as(version, &file, &seed(), TWO_SIDED_K).unwrap()
}

static TWO_SIDED_NEW: LazyLock<[two_sided::Sketch; 2]> =
    LazyLock::new(|| VERSIONS.map(|version| two_sided_sketch(version, &LONG.1)));

pub fn two_sided_examples() -> Vec<Vec<u8>> {
    let stored = |version, file| two_sided_sketch(version, file).to_bytes();
    let literals = b"\x04edits\x04edict\x00 ";
    let short = [66, 0, 3, 64, 0, 2, 1, 0];
    let long = [64, 0, 240, 2, 0, 65, 0, 239, 1, 0, 2, 9, 64, 3, 0, 4, 0, 64, 4, 0, 3, 0];
    vec![
        [vec![STORED], stored(Version::V1, &LONG.0)].concat(),
        [vec![STORED], stored(Version::V2, &LONG.0)].concat(),
        [vec![STORED], stored(Version::V2, b"a file that is its own sketch")].concat(),
        [&[RECIPE][..], literals, &short].concat(),
        [&[RECIPE][..], literals, &long].concat(),
    ]
}

pub fn two_sided(input: &[u8]) -> bool {
    match input {
        [STORED, sketch @ ..] => {
            let bytes = with_checksum::<16>(sketch);
            let Ok(sketch) = two_sided::Sketch::from_bytes(&bytes) else { return false };
            assert!(sketch.to_bytes() == bytes);
            for new in &*TWO_SIDED_NEW {
                if let Ok(Recovery::Edits(edits)) = two_sided::ed_recover(&sketch, new) {
                    assert!(edits.len() <= TWO_SIDED_K as usize);
                }
            }
        }
        [RECIPE, recipe @ ..] => match Forger::new().follow(recipe) {
            Some(Forged { recovery: Recovery::Edits(edits), versions: Some((old, new)) }) => {
                let mut rebuilt = Vec::new();
                edit::apply(&old, &edits, &mut rebuilt).unwrap();
                assert_eq!(rebuilt, new);
            }
            forged => return forged.is_some(),
        },
        _ => return false,
    }
    true
}
