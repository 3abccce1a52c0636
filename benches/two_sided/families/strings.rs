//! Strings with few distinct passages, and edits that load a sketch most.

use super::{Family, Pair, Recipe};
use crate::inputs::{Input, Pattern, changed};

pub fn all() -> Vec<Family> {
    vec![
        Family::new("fibonacci", |r| morphic(r, [b"ab", b"a"])),
        Family::new("thue-morse", |r| morphic(r, [b"ab", b"ba"])),
        Family::new("two-letters", |r| {
            let old = r.dice.word(b"ab", r.len);
            r.scatter(old, b"ab")
        }),
        Family::new("few-words", few_words),
        Family::new("random-runs", random_runs),
        Family::new("counters", |r| {
            let old = (0..r.len as u64 / 8).flat_map(u64::to_le_bytes).collect();
            r.edit_somehow(old)
        }),
        Family::new("sparse", |r| {
            let old = super::moves::marks(r).0;
            r.edit_somehow(old)
        }),
        Family::new("padded-records", |r| {
            let record = |_| [r.dice.bytes(40), vec![0; 88]].concat();
            let old = (0..r.len / 128).flat_map(record).collect();
            r.edit_somehow(old)
        }),
        Family::new("drifting-copies", drifting_copies),
        Family::new("noisy-short-period", noisy_short_period),
        Family::new("text-insertions", |r| insertions(r, Input::Text)),
        Family::new("random-insertions", |r| insertions(r, Input::Random)),
        Family::new("noisy-insertions", |r| insertions(r, Input::Noisy)),
        Family::new("two-letter-blocks", |r| {
            let old = r.dice.word(b"ab", r.len);
            r.edit(old, Pattern::Blocks)
        }),
        Family::new("bitmap-blocks", |r| {
            let old = (0..r.len).map(|_| u8::from(r.dice.below(50) == 0)).collect();
            r.edit(old, Pattern::Blocks)
        }),
        Family::new("both-ends", both_ends),
    ]
}

/// A piece of the string that results from replacing `a` and `b` by their images, again and again.
fn morphic(recipe: &mut Recipe, images: [&[u8]; 2]) -> Pair {
    let mut strings = [b"a".to_vec(), b"b".to_vec()];
    while strings[0].len() < 2 * recipe.len {
        let parts = |image: &[u8]| -> Vec<&[u8]> {
            image.iter().map(|letter| &strings[usize::from(letter - b'a')][..]).collect()
        };
        strings = images.map(|image| parts(image).concat());
    }
    let old = strings[0][recipe.dice.below(recipe.len)..][..recipe.len].to_vec();
    if recipe.dice.below(2) == 0 { recipe.scatter(old, b"ab") } else { recipe.edit_somehow(old) }
}

/// Two to five words of up to 200 bytes, in random order.
fn few_words(recipe: &mut Recipe) -> Pair {
    let (count, word_len) = (2 + recipe.dice.below(4), 1 + recipe.dice.size(200));
    let (words, mut old) = (recipe.dice.bytes(count * word_len), Vec::new());
    while old.len() < recipe.len {
        old.extend(&words[recipe.dice.below(count) * word_len..][..word_len]);
    }
    recipe.edit_somehow(old)
}

/// Runs of three letters, of lengths up to 500.
fn random_runs(recipe: &mut Recipe) -> Pair {
    let mut old = Vec::new();
    while old.len() < recipe.len {
        old.resize(old.len() + recipe.dice.size(500), recipe.dice.pick(b"abc"));
    }
    recipe.scatter(old, b"abc")
}

/// Each passage is the one before it after a few edits, as in a file of successive versions.
fn drifting_copies(recipe: &mut Recipe) -> Pair {
    let passage_len = 200 + recipe.dice.size(20_000);
    let (mut passage, mut old) = (recipe.dice.bytes(passage_len), Vec::new());
    while old.len() < recipe.len {
        old.extend(&passage);
        passage = recipe.dice.edited(&passage, 1 + passage_len / 2000, Pattern::Scattered);
        passage.resize(passage_len, 0);
    }
    recipe.edit_somehow(old)
}

/// A period of up to 50 over four letters, with one in 200 replaced by another of them.
fn noisy_short_period(recipe: &mut Recipe) -> Pair {
    let period = recipe.dice.pick(&[1, 2, 3, 7, 16, 50]);
    let mut old = recipe.dice.word(b"ACGT", period).repeat(recipe.len / period);
    for at in recipe.dice.sample(old.len(), old.len() / 200) {
        old[at] = recipe.dice.pick(b"ACGT");
    }
    if recipe.dice.below(2) == 0 { recipe.scatter(old, b"ACGT") } else { recipe.edit_somehow(old) }
}

/// Only insertions, so that every edit shifts the rest further.
fn insertions(Recipe { dice, k, len, text }: &mut Recipe, input: Input) -> Pair {
    let old = dice.file(input, *len, text);
    let changes = (0..*k).map(|_| (dice.below(old.len()), 0, vec![dice.pick(&old)]));
    let new = changed(&old, changes.collect());
    (old, new)
}

/// A window that slides: bytes leave at the start, and as many are added at the end.
fn both_ends(Recipe { dice, k, len, text }: &mut Recipe) -> Pair {
    let input = dice.pick(&Input::ALL);
    let whole = dice.file(input, *len, text);
    (whole[..whole.len() - *k / 2].to_vec(), whole[*k / 2..].to_vec())
}
