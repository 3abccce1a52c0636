//! Inputs on which naming nodes by their content is at its weakest.

use edsync::edit::{Recovery, align};
use edsync::sketch::two_sided::{ed_recover, ed_sketch};

use crate::heading;
use crate::inputs::{Dice, Pattern};

const K: u32 = 16;
const LEN: usize = 400_000;
const TRIALS: usize = 50;

type Pair = (Vec<u8>, Vec<u8>);

pub fn run() -> anyhow::Result<()> {
    heading(
        &format!("Hard inputs at k = {K}, {TRIALS} trials each"),
        &["Input", "Canonical", "LARGE"],
    );
    row("Two letters at random", |dice| {
        let old = (0..LEN).map(|_| dice.below(2) as u8).collect();
        scattered(old, dice)
    })?;
    row("A Fibonacci string", |dice| scattered(fibonacci(), dice))?;
    for len in [100, 1000, 10_000] {
        let name = format!("Two passages of {len} bytes that differ in one, exchanged");
        row(&name, |dice| exchanged(len, dice))?;
    }
    Ok(())
}

fn row(name: &str, pair: impl Fn(&mut Dice) -> Pair) -> anyhow::Result<()> {
    let (mut dice, mut canonical, mut large) = (Dice::new(name), 0, 0);
    for _ in 0..TRIALS {
        let ((old, new), seed) = (pair(&mut dice), dice.seed());
        let recovery = ed_recover(&ed_sketch(&old, &seed, K)?, &ed_sketch(&new, &seed, K)?)?;
        canonical += usize::from(recovery == align(&old, &new, K)?);
        large += usize::from(recovery == Recovery::Large);
    }
    println!("| {name} | {canonical} | {large} |");
    Ok(())
}

fn scattered(old: Vec<u8>, dice: &mut Dice) -> Pair {
    let new = dice.edited(&old, K as usize, Pattern::Scattered);
    (old, new)
}

fn fibonacci() -> Vec<u8> {
    let (mut string, mut previous) = (b"ab".to_vec(), 1);
    while string.len() < LEN {
        let prefix = std::mem::replace(&mut previous, string.len());
        string.extend_from_within(..prefix);
    }
    string
}

fn exchanged(len: usize, dice: &mut Dice) -> Pair {
    let (padding, first) = (dice.bytes(LEN), dice.bytes(len));
    let mut second = first.clone();
    second[len / 2] ^= 1;
    ([&padding[..], &first, &second].concat(), [&padding[..], &second, &first].concat())
}
