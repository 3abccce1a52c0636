//! Recovery through the public interface, held against the aligner that has both files.

use anyhow::ensure;
use edsync::edit::{Recovery, align, apply};
use edsync::sketch::two_sided::internals::{Parameters, size};
use edsync::sketch::two_sided::{Error, ed_recover, ed_sketch};
use rayon::prelude::*;

use crate::heading;
use crate::inputs::{Dice, Input, Pattern};

#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Canonical,
    /// A valid script within k, but another one.
    Valid,
    Large,
    Invalid,
}

#[derive(Clone, Copy, PartialEq)]
enum Case {
    AtK(Pattern),
    OneMore,
    Twice,
    Unrelated,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Table {
    AtK,
    Beyond,
}

/// The trials that share an old file and a seed, each with its own edits.
const SHARING: usize = 4;

/// Three times the sketch, and large enough that scattered edits seldom share a fragment.
pub fn file_len(k: u32) -> usize {
    (3 * size(&Parameters::new(k, 0))).max(256 << 10)
}

pub fn run(
    text: &[u8],
    ks: &[u32],
    trials: usize,
    inputs: &[Input],
    only: Option<Table>,
) -> anyhow::Result<()> {
    let files = trials.div_ceil(SHARING);
    heading(
        "Exactly canonical at distance k (other valid scripts, LARGE)",
        &["k", "Input", "Scattered", "Clustered", "Mixed", "Blocks"],
    );
    let mut all = Vec::new();
    for &k in ks {
        let mut for_k = Vec::new();
        for &input in inputs {
            let by_file =
                (0..files).into_par_iter().map(|number| trials_of(text, k, input, number, only));
            let verdicts = by_file.collect::<Result<Vec<_>, _>>()?.concat();
            print!("| {k} | {input:?} |");
            for case in Pattern::ALL.map(Case::AtK) {
                print!(" {}", share(&verdicts, case, Verdict::Canonical));
                match [Verdict::Valid, Verdict::Large].map(|wrong| count(&verdicts, case, wrong)) {
                    [0, 0] => print!(" |"),
                    [valid, large] => print!(" ({valid}, {large}) |"),
                }
            }
            println!();
            for_k.extend(verdicts);
        }
        all.push((k, for_k));
    }
    heading(
        "LARGE beyond k, over all inputs and patterns",
        &["k", "Sketch bytes", "Per unit of k", "File bytes", "At k + 1", "At 2k", "Unrelated"],
    );
    for (k, verdicts) in &all {
        let bytes = ed_sketch(&vec![0; file_len(*k)], &[0; 32].into(), *k)?.to_bytes().len();
        let cases = [Case::OneMore, Case::Twice, Case::Unrelated];
        let large = cases.map(|case| share(verdicts, case, Verdict::Large)).join(" | ");
        println!("| {k} | {bytes} | {} | {} | {large} |", bytes / *k as usize, file_len(*k));
    }
    let verdicts = all.iter().flat_map(|(_, verdicts)| verdicts);
    let invalid = verdicts.clone().filter(|(_, verdict)| *verdict == Verdict::Invalid).count();
    println!("\nInvalid scripts: {invalid} in {} trials", verdicts.count());
    ensure!(invalid == 0, "an invalid script was returned");
    Ok(())
}

fn count(verdicts: &[(Case, Verdict)], case: Case, verdict: Verdict) -> usize {
    verdicts.iter().filter(|&&trial| trial == (case, verdict)).count()
}

fn share(verdicts: &[(Case, Verdict)], case: Case, verdict: Verdict) -> String {
    let trials = verdicts.iter().filter(|trial| trial.0 == case).count();
    format!("{}/{trials}", count(verdicts, case, verdict))
}

/// All the trials on one old file. The cases beyond k are pooled over the inputs, and so come once.
fn trials_of(
    text: &[u8],
    k: u32,
    input: Input,
    number: usize,
    only: Option<Table>,
) -> Result<Vec<(Case, Verdict)>, Error> {
    let mut dice = Dice::new(&format!("accuracy {k} {input:?} {number}"));
    let (old, seed) = (dice.file(input, file_len(k), text), dice.seed());
    let sketch = ed_sketch(&old, &seed, k)?;
    let shared = [Pattern::Scattered, Pattern::Clustered, Pattern::Mixed].map(Case::AtK);
    let once = [Case::AtK(Pattern::Blocks), Case::OneMore, Case::Twice, Case::Unrelated];
    let trial = |case| {
        let any = Pattern::ALL[number % Pattern::ALL.len()];
        let (new, canonical) = match case {
            Case::AtK(pattern) => dice.at_distance(&old, k, pattern),
            Case::OneMore => dice.at_distance(&old, k + 1, any),
            Case::Twice => dice.at_distance(&old, 2 * k, any),
            Case::Unrelated => {
                // Of the same size, or the sizes would settle it. Two short periods can be equal.
                let mut other = dice.file(input, old.len(), text);
                while align(&old, &other, k)? != Recovery::Large {
                    other = dice.file(Input::Random, old.len(), text);
                }
                (other, Recovery::Large)
            }
        };
        let recovery = ed_recover(&sketch, &ed_sketch(&new, &seed, k)?)?;
        let Recovery::Edits(edits) = &recovery else { return Ok((case, Verdict::Large)) };
        let mut rebuilt = Vec::with_capacity(new.len());
        let valid = apply(&old, edits, &mut rebuilt).is_ok() && rebuilt == new;
        Ok(match (valid && edits.len() <= k as usize, recovery == canonical) {
            (false, _) => (case, Verdict::Invalid),
            (true, false) => (case, Verdict::Valid),
            (true, true) => (case, Verdict::Canonical),
        })
    };
    let table = |case: &Case| if matches!(case, Case::AtK(_)) { Table::AtK } else { Table::Beyond };
    let cases = shared.repeat(SHARING).into_iter().chain(once);
    cases.filter(|case| only.is_none_or(|only| only == table(case))).map(trial).collect()
}
