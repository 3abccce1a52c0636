//! Recovery through the public interface, held against the aligner that has both files.

use anyhow::ensure;
use edsync::edit::{Recovery, align, apply};
use edsync::sketch::two_sided::internals::load;
use edsync::sketch::two_sided::{Version, ed_recover, ed_sketch_as};
use rayon::prelude::*;

use crate::families::{Family, Recipe};
use crate::heading;
use crate::inputs::Dice;

/// One trial in this many also takes its pair to the distance k + 1.
const BEYOND_EVERY: usize = 5;

pub struct Plan<'a> {
    pub version: Version,
    pub text: &'a [u8],
    pub trials: usize,
    /// The files' length, if it is not to follow k.
    pub len: Option<usize>,
}

#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Canonical,
    /// A valid script within k, but another one.
    Valid,
    Large,
    Invalid,
}

struct Trial {
    within_k: Verdict,
    beyond_k: Option<Verdict>,
    /// The rules that differ, as a share of what the table can recover.
    load: Option<f64>,
}

pub fn run(plan: &Plan, ks: &[u32], families: &[Family]) -> anyhow::Result<()> {
    let columns: Vec<_> = ks.iter().map(|k| format!("k = {k} | Load")).collect();
    let title = "Exactly canonical (other valid scripts, LARGE), and the table's highest load";
    heading(title, &format!("Family | {}", columns.join(" | ")));
    let mut by_k: Vec<Vec<Vec<Trial>>> = ks.iter().map(|_| Vec::new()).collect();
    for family in families {
        let mut row = format!("| {} |", family.name);
        for (&k, by_family) in ks.iter().zip(&mut by_k) {
            let trials = (0..plan.trials).into_par_iter().map(|n| trial(plan, family, k, n));
            let trials = trials.collect::<anyhow::Result<Vec<_>>>()?;
            row += &cells(&trials);
            by_family.push(trials);
        }
        println!("{row}");
    }

    let columns = "k | File bytes | Canonical | In the worst family | Other valid | LARGE | \
                   Invalid | LARGE at k + 1";
    heading("Over all families", columns);
    let mut invalid = 0;
    for (&k, by_family) in ks.iter().zip(&by_k) {
        let all = || by_family.iter().flatten();
        let beyond: Vec<_> = all().filter_map(|trial| trial.beyond_k).collect();
        let large_beyond = beyond.iter().filter(|&&verdict| verdict == Verdict::Large).count();
        let worst = by_family.iter().map(|trials| count(trials, Verdict::Canonical)).min();
        println!(
            "| {k} | {} | {}/{} | {}/{} | {} | {} | {} | {large_beyond}/{} |",
            file_len(plan, k),
            count(all(), Verdict::Canonical),
            all().count(),
            worst.unwrap_or(0),
            plan.trials,
            count(all(), Verdict::Valid),
            count(all(), Verdict::Large),
            count(all(), Verdict::Invalid),
            beyond.len(),
        );
        invalid += count(all(), Verdict::Invalid) + beyond.len() - large_beyond;
    }
    ensure!(invalid == 0, "an invalid script was returned");
    Ok(())
}

fn cells(trials: &[Trial]) -> String {
    let wrong = match [Verdict::Valid, Verdict::Large].map(|wrong| count(trials, wrong)) {
        [0, 0] => String::new(),
        [valid, large] => format!(" ({valid}, {large})"),
    };
    let load = match trials.iter().filter_map(|trial| trial.load).reduce(f64::max) {
        None => "-".into(),
        Some(load) if load.is_infinite() => "full".into(),
        Some(load) => format!("{:.0}%", 100.0 * load),
    };
    format!(" {}/{}{wrong} | {load} |", count(trials, Verdict::Canonical), trials.len())
}

fn count<'a>(trials: impl IntoIterator<Item = &'a Trial>, verdict: Verdict) -> usize {
    trials.into_iter().filter(|trial| trial.within_k == verdict).count()
}

/// By default the files are larger than the sketch of either version, which would otherwise hold
/// them whole.
fn file_len(plan: &Plan, k: u32) -> usize {
    plan.len.unwrap_or((k as usize * (16 << 10)).max(512 << 10))
}

fn trial(plan: &Plan, family: &Family, k: u32, number: usize) -> anyhow::Result<Trial> {
    let dice = Dice::new(&format!("accuracy {k} {} {number}", family.name));
    let mut recipe = Recipe { dice, k: k as usize, len: file_len(plan, k), text: plan.text };
    let ((old, new), seed) = ((family.make)(&mut recipe), recipe.dice.seed());
    let sketch = |file: &Vec<u8>| ed_sketch_as(plan.version, file, &seed, k);
    let (of_old, of_new) = (sketch(&old)?, sketch(&new)?);
    let canonical = align(&old, &new, k)?;
    ensure!(canonical != Recovery::Large, "{} made a pair beyond k = {k}", family.name);

    let verdict = |recovery: Recovery, new: &[u8]| {
        let Recovery::Edits(edits) = &recovery else { return Verdict::Large };
        let mut rebuilt = Vec::with_capacity(new.len());
        let is_valid = apply(&old, edits, &mut rebuilt).is_ok() && rebuilt == new;
        match (is_valid && edits.len() <= k as usize, recovery == canonical) {
            (false, _) => Verdict::Invalid,
            (true, false) => Verdict::Valid,
            (true, true) => Verdict::Canonical,
        }
    };
    let within_k = verdict(ed_recover(&of_old, &of_new)?, &new);
    let mut beyond_k = None;
    if number.is_multiple_of(BEYOND_EVERY) {
        let further = recipe.dice.at_distance(&old, new, k + 1);
        beyond_k = Some(verdict(ed_recover(&of_old, &sketch(&further)?)?, &further));
    }
    Ok(Trial { within_k, beyond_k, load: load(&of_old, &of_new) })
}
