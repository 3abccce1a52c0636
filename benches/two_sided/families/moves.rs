//! Pairs that have the same passages in different places, made to cancel in a sketch.

use super::{Family, Pair, Recipe};
use crate::inputs::{Input, Pattern, changed};

pub fn all() -> Vec<Family> {
    let mut families = Vec::new();
    for len in [100, 1000, 10_000] {
        families.push(Family::new(&format!("swaps-{len}"), move |r| swaps(r, len)));
    }
    for len in [30, 300, 5000] {
        families.push(Family::new(&format!("next-row-{len}"), move |r| next_row(r, len)));
        families.push(Family::new(&format!("scroll-{len}"), move |r| scroll(r, len)));
    }
    for len in [300, 1000, 5000] {
        families.push(Family::new(&format!("scroll-ids-{len}"), move |r| scroll_past_ids(r, len)));
    }
    families.push(Family::new("scroll-after-text", |r| {
        r.len /= 2;
        let (text, row_len) = (r.dice.file(Input::Text, r.len, r.text), 20 + r.dice.size(2000));
        let (old, new) = scroll(r, row_len);
        ([&text[..], &old].concat(), [&text[..], &new].concat())
    }));
    families.push(Family::new("halves", |r| copies(r, 2)));
    families.push(Family::new("twenty-copies", |r| copies(r, 20)));
    families.push(Family::new("any-copies", |r| {
        let count = 1 + r.dice.size(2000);
        copies(r, count)
    }));
    families.push(Family::new("far-swaps", far_swaps));
    families.push(Family::new("shuffled-rows", shuffled_rows));
    families.push(Family::new("nudged-marks", nudged_marks));
    families.push(Family::new("nudged-groups", nudged_groups));
    families.push(Family::new("moved-gaps", moved_gaps));
    families.push(Family::new("constant-rows", constant_rows));
    families
}

/// Neighbouring passages that are one edit apart trade places, in random bytes.
fn swaps(Recipe { dice, k, len, .. }: &mut Recipe, passage: usize) -> Pair {
    let count = (*k / 2).min(*len / passage / 2);
    let (mut old, mut new) = (Vec::new(), Vec::new());
    for _ in 0..count {
        let (padding, first) = (dice.bytes(*len / count - 2 * passage), dice.bytes(passage));
        let second = dice.edited(&first, 1, Pattern::Scattered);
        old.extend([&padding[..], &first, &second].concat());
        new.extend([&padding[..], &second, &first].concat());
    }
    (old, new)
}

/// Passages that are one edit apart trade places across any distance, in random bytes.
fn far_swaps(Recipe { dice, k, len, .. }: &mut Recipe) -> Pair {
    const PASSAGE: usize = 400;
    let mut old = dice.bytes(*len);
    let mut changes = Vec::new();
    for _ in 0..*k / 2 {
        let distance = PASSAGE + dice.size(*len - 2 * PASSAGE - 1);
        let first = dice.below(*len - PASSAGE - distance);
        old.copy_within(first..first + PASSAGE, first + distance);
        changes.push([first, first + distance].map(|start| start + PASSAGE / 2));
    }
    let mut new = old.clone();
    for [in_old, in_new] in changes {
        old[in_old] ^= 1;
        new[in_new] ^= 1;
    }
    (old, new)
}

/// Rows of a few kinds, which differ in one byte. Some change places with any other, in cycles.
fn shuffled_rows(Recipe { dice, k, len, .. }: &mut Recipe) -> Pair {
    let (row_len, kinds) = (dice.size(*len / *k / 4), 1 + dice.size(200));
    let (mut old, column) = (dice.bytes(row_len).repeat(*len / row_len), dice.below(row_len));
    old[column..].iter_mut().step_by(row_len).for_each(|kind| *kind = dice.below(kinds) as u8);
    let (mut new, cycle_len) = (old.clone(), 1 + dice.size(*k - 1));
    for cycle in dice.sample(*len / row_len, *k).chunks(cycle_len) {
        for rows in cycle.windows(2) {
            new.swap(rows[0] * row_len + column, rows[1] * row_len + column);
        }
    }
    (old, new)
}

/// A table of equal rows, and variants of that row in `count` different pairs of rows.
fn variants(recipe: &mut Recipe, row_len: usize) -> (Vec<Vec<u8>>, Vec<usize>) {
    let (row, rows) = (recipe.dice.bytes(row_len), recipe.len / row_len);
    let mut table = vec![row.clone(); rows];
    let pairs = recipe.dice.sample(rows / 2, (recipe.k / 2).min(rows / 4));
    for pair in &pairs {
        table[2 * pair] = recipe.dice.edited(&row, 1, Pattern::Scattered);
    }
    (table, pairs)
}

/// Each variant moves to the row before it or the row after it.
fn next_row(recipe: &mut Recipe, row_len: usize) -> Pair {
    let (mut old, pairs) = variants(recipe, row_len);
    let mut new = old.clone();
    for pair in pairs {
        [&mut old, &mut new][recipe.dice.below(2)].swap(2 * pair, 2 * pair + 1);
    }
    (old.concat(), new.concat())
}

/// All variants move down by one row.
fn scroll(recipe: &mut Recipe, row_len: usize) -> Pair {
    let (old, _) = variants(recipe, row_len);
    let mut new = old.clone();
    new.rotate_right(1);
    (old.concat(), new.concat())
}

/// All variants move down by one row, and the rows' numbers stay.
fn scroll_past_ids(recipe: &mut Recipe, row_len: usize) -> Pair {
    let (mut rows, _) = variants(recipe, row_len);
    let numbered = |rows: &[Vec<u8>]| -> Vec<u8> {
        let row = |(id, row): (usize, &Vec<u8>)| [format!("{id:06}").as_bytes(), row].concat();
        rows.iter().enumerate().flat_map(row).collect()
    };
    let old = numbered(&rows);
    rows.rotate_right(1);
    (old, numbered(&rows))
}

/// Copies of one text. Edits move from one copy to the same place in another.
fn copies(Recipe { dice, k, len, text }: &mut Recipe, count: usize) -> Pair {
    let copy = dice.file(Input::Text, *len / count, text);
    let (mut in_old, mut in_new) = (Vec::new(), Vec::new());
    for at in dice.sample(copy.len(), (*k / 2).min(copy.len())) {
        let (removed, added) = dice.pick(&[(0, 1), (1, 0), (1, 1)]);
        let (added, copies) = (dice.bytes(added), dice.sample(count, 2));
        in_old.push((copies[0] * copy.len() + at, removed, added.clone()));
        in_new.push((copies[1] * copy.len() + at, removed, added));
    }
    let whole = copy.repeat(count);
    (changed(&whole, in_old), changed(&whole, in_new))
}

/// Zeros with a different byte in one place of 300, and those places in random order.
pub fn marks(Recipe { dice, len, .. }: &mut Recipe) -> (Vec<u8>, Vec<usize>) {
    let mut bytes = vec![0; *len];
    let places = dice.sample(*len - 64, *len / 300);
    places.iter().for_each(|&at| bytes[at] = 1 + dice.below(255) as u8);
    (bytes, places)
}

/// Marks move by up to 60 places.
fn nudged_marks(recipe: &mut Recipe) -> Pair {
    let (old, places) = marks(recipe);
    let mut new = old.clone();
    places[..recipe.k / 2].iter().for_each(|&at| new.swap(at, at + recipe.dice.size(60)));
    (old, new)
}

/// Up to eight marks in a row move by the same few places, so a shift is nearly as cheap.
fn nudged_groups(recipe: &mut Recipe) -> Pair {
    let (old, mut places) = marks(recipe);
    places.sort_unstable();
    let (mut new, group_len) = (old.clone(), recipe.dice.size(8.min(recipe.k / 2)));
    for group in recipe.dice.sample(places.len() / group_len, recipe.k / 2 / group_len) {
        let distance = recipe.dice.size(60);
        places[group * group_len..][..group_len].iter().for_each(|&at| new.swap(at, at + distance));
    }
    (old, new)
}

/// Equal records between runs of padding, of which some grow and as many shrink.
fn moved_gaps(Recipe { dice, k, len, .. }: &mut Recipe) -> Pair {
    let record_len = dice.size(400);
    let (record, gap) = (dice.bytes(record_len), 1 + dice.size(2000));
    let row = [record, vec![b' '; gap]].concat();
    let rows = (*len / row.len()).max(*k);
    let whole = row.repeat(rows);
    let chosen = dice.sample(rows, *k);
    let shorten = |rows: &[usize]| {
        changed(&whole, rows.iter().map(|at| (at * row.len() + record_len, 1, vec![])).collect())
    };
    (shorten(&chosen[..*k / 2]), shorten(&chosen[*k / 2..]))
}

/// Padded rows that repeat a few times each. Whole rows are written once more or once less.
fn constant_rows(Recipe { dice, k, len, .. }: &mut Recipe) -> Pair {
    let width = (*k / dice.size(8)).max(1);
    let mut old = Vec::new();
    while old.len() < *len {
        let filled = dice.size(width);
        let mut row = dice.bytes(filled);
        row.resize(width, b' ');
        old.extend(row.repeat(dice.size(30)));
    }
    let rows = dice.sample(old.len() / width, *k / width);
    let change =
        |row: usize| (row * width, width, old[row * width..][..width].repeat(dice.pick(&[0, 2])));
    let new = changed(&old, rows.into_iter().map(change).collect());
    (old, new)
}
