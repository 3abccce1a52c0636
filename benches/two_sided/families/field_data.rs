//! Ordinary files whose small changes are hard for a two-sided sketch. A name that ends in `-1`
//! has one change, of two edits. The others spend all of k.

use super::{Family, Pair, Recipe};
use crate::inputs::changed;

pub fn all() -> Vec<Family> {
    vec![
        Family::new("csv-ids-flags", |r| moved(r, r.len / 54, r.k / 2, 0.02, csv_row)),
        Family::new("json-ids-flag-1", |r| moved(r, r.len / 212, 1, 0.05, json_row)),
        Family::new("json-ids-flags", |r| moved(r, r.len / 212, r.k / 2, 0.05, json_row)),
        Family::new("fixed-flag-1", |r| moved(r, r.len / 80, 1, 0.01, fixed_row)),
        Family::new("fixed-flags", |r| moved(r, r.len / 80, r.k / 2, 0.01, fixed_row)),
        Family::new("bitmap-1", |r| moved(r, r.len, 1, 0.0005, bit)),
        Family::new("bitmap", |r| moved(r, r.len, r.k / 2, 0.0005, bit)),
        Family::new("bitmap-dense", |r| moved(r, r.len, r.k / 2, 0.02, bit)),
        Family::new("sensor-log", |r| moved(r, r.len / 39, r.k / 2, 0.1, sensor_row)),
        Family::new("typos", typos),
        Family::new("dna-repeats", dna_repeats),
        Family::new("disk-image", disk_image),
        Family::new("config-primary-1", |r| config(r, 1)),
        Family::new("quiet-audio", quiet_audio),
        // The same files under other changes.
        Family::new("config-primaries", |r| config(r, r.k / 2)),
        Family::new("csv-ids-edits", |r| edited_table(r, r.len / 54, 0.02, csv_row)),
        Family::new("json-ids-edits", |r| edited_table(r, r.len / 212, 0.05, json_row)),
        Family::new("fixed-edits", |r| edited_table(r, r.len / 80, 0.01, fixed_row)),
        Family::new("bitmap-shifts", |r| {
            let old = moved(r, r.len, 0, 0.02, bit).0;
            r.scatter(old, &[0, 0, 0, 1])
        }),
        Family::new("sensor-log-edits", |r| edited_table(r, r.len / 39, 0.1, sensor_row)),
        Family::new("short-rows", short_rows),
    ]
}

fn csv_row(out: &mut Vec<u8>, id: usize, flag: u8) {
    out.extend(format!("{id:07},eu-west-1,standard,2026-01-01,retain,gzip,{flag},ok\n").bytes());
}

fn json_row(out: &mut Vec<u8>, id: usize, flag: u8) {
    let settings = r#""kind":"slot","zone":"eu-west-1","tier":"standard","owner":null"#;
    let limits = r#""limits":{"cpu":2,"memory":4096,"disk":100}"#;
    let rest = r#""labels":{"team":"storage","env":"production"},"retention":"P30D","note":"""#;
    out.extend(format!("{{\"id\":{id},{settings},{limits},\"active\":{flag},{rest}}}\n").bytes());
}

fn fixed_row(out: &mut Vec<u8>, _: usize, flag: u8) {
    let seat = format!("SEAT ECONOMY  {}  0000.00 EUR", ['N', 'Y'][usize::from(flag)]);
    out.extend(format!("{seat:79}\n").bytes());
}

fn bit(out: &mut Vec<u8>, _: usize, flag: u8) {
    out.push(flag);
}

fn sensor_row(out: &mut Vec<u8>, _: usize, flag: u8) {
    out.extend(format!("temp=21.{} hum=40 door=closed status=OK\n", 5 + flag).bytes());
}

/// A table in which a `share` of the rows have a flag, and `moves` flags each go to another row.
fn moved(
    recipe: &mut Recipe,
    rows: usize,
    moves: usize,
    share: f64,
    row: impl Fn(&mut Vec<u8>, usize, u8),
) -> Pair {
    let set = moves.max((rows as f64 * share) as usize);
    let chosen = recipe.dice.sample(rows, set + moves);
    let table = |flagged: &[usize]| {
        let (mut flags, mut out) = (vec![0; rows], Vec::new());
        flagged.iter().for_each(|&id| flags[id] = 1);
        flags.iter().enumerate().for_each(|(id, &flag)| row(&mut out, id, flag));
        out
    };
    (table(&chosen[..set]), table(&chosen[moves..]))
}

fn edited_table(
    recipe: &mut Recipe,
    rows: usize,
    share: f64,
    row: fn(&mut Vec<u8>, usize, u8),
) -> Pair {
    let old = moved(recipe, rows, 0, share, row).0;
    recipe.edit_somehow(old)
}

/// Long sections that differ only in their heading, and in a flag in the middle.
fn config(recipe: &mut Recipe, moves: usize) -> Pair {
    let [above, below] = [(); 2].map(|()| hex::encode(recipe.dice.bytes(2000)));
    let hosts = recipe.len / 8024;
    moved(recipe, hosts, moves.min(hosts / 2), 0.0, |out, host, flag| {
        out.extend(format!("[host-{host}]\n{above}\nprimary={flag}\n{below}\n").bytes());
    })
}

/// Words with Zipf's frequencies, in which pairs of letters trade places.
fn typos(Recipe { dice, k, len, .. }: &mut Recipe) -> Pair {
    const WORDS: usize = 3000;
    let word = |_| {
        let letters = 2 + dice.below(8);
        dice.word(b"etaoinshrdlucmfw", letters)
    };
    let (words, mut old): (Vec<_>, _) = ((0..WORDS).map(word).collect(), Vec::new());
    while old.len() < *len {
        old.extend(&words[dice.size(WORDS) - 1]);
        old.push(b' ');
    }
    let mut new = old.clone();
    dice.sample(old.len() - 1, *k / 2).into_iter().for_each(|at| new.swap(at, at + 1));
    (old, new)
}

/// Tandem repeats with mutations, which gain or lose a unit.
fn dna_repeats(Recipe { dice, k, len, .. }: &mut Recipe) -> Pair {
    let (mut old, mut repeats) = (Vec::new(), Vec::new());
    while old.len() < *len {
        let (between, period) = (200 + dice.below(3801), dice.pick(&[1, 2, 3, 4, 6, 171]));
        old.extend(dice.word(b"ACGT", between));
        let copies = 10 + dice.below(if period < 9 { 291 } else { 31 });
        let mut run = dice.word(b"ACGT", period).repeat(copies);
        for _ in 0..run.len() / 100 {
            run[dice.below(period * copies)] = dice.pick(b"ACGT");
        }
        if period < 9 {
            repeats.push((old.len() + dice.below(run.len() - 9), period));
        }
        old.extend(run);
    }
    let (mut changes, mut left) = (Vec::new(), *k);
    for number in dice.sample(repeats.len(), repeats.len().min(*k / 3)) {
        let (at, period) = repeats[number];
        if period <= left {
            left -= period;
            changes.push((at, period, old[at..at + period].repeat(dice.pick(&[0, 2]))));
        }
    }
    let new = changed(&old, changes);
    (old, new)
}

/// Mostly empty blocks, between which two-byte signatures move.
fn disk_image(Recipe { dice, k, len, .. }: &mut Recipe) -> Pair {
    const BLOCK: usize = 4096;
    let (blocks, mut old) = (*len / BLOCK, vec![0; *len]);
    let order = dice.sample(blocks, blocks);
    let (used, free) = order.split_at(blocks / 8);
    for block in used {
        let filled = 1 + dice.below(BLOCK);
        old[block * BLOCK..][..filled].copy_from_slice(&dice.bytes(filled));
    }
    let sign = |image: &mut Vec<u8>, blocks: &[usize]| {
        for block in blocks {
            image[block * BLOCK + 510..][..2].copy_from_slice(b"\x55\xaa");
        }
    };
    let (mut new, signed, moves) = (old.clone(), free.len() / 2, *k / 4);
    sign(&mut old, &free[..signed]);
    sign(&mut new, &free[moves..signed + moves]);
    (old, new)
}

/// 16-bit samples, of which one in fifty is 1 or −1.
fn quiet_audio(recipe: &mut Recipe) -> Pair {
    let sample = |_| [1i16, -1].get(recipe.dice.below(100)).unwrap_or(&0).to_le_bytes();
    let old = (0..recipe.len / 2).flat_map(sample).collect();
    recipe.scatter(old, b"\0\x01\xff")
}

/// Readings of five bytes that seldom change, of which some are written twice or dropped.
fn short_rows(Recipe { dice, k, len, .. }: &mut Recipe) -> Pair {
    let (mut old, mut reading) = (Vec::new(), 5);
    while old.len() < *len {
        reading = (reading + dice.pick(&[1, 9])) % 10;
        let rows = dice.size(200);
        old.extend(format!("21.{reading}\n").repeat(rows).bytes());
    }
    let rows = dice.sample(old.len() / 5, *k / 5);
    let change = |row: usize| (5 * row, 5, old[5 * row..][..5].repeat(dice.pick(&[0, 2])));
    let new = changed(&old, rows.into_iter().map(change).collect());
    (old, new)
}
