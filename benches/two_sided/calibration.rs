//! The measurements that the capacities are chosen from. Scattered edits in text load the tables
//! most, so those are what it uses.

use edsync::edit::Recovery;
use edsync::sketch::two_sided::internals::{Parameters, RepetitionResult, outcomes};
use rayon::prelude::*;

use crate::accuracy::file_len;
use crate::heading;
use crate::inputs::{Dice, Input, Pattern};

/// What a table with four routes can peel for each unit of its root's capacity: 4 × 0.77.
const PEELABLE: usize = 3;
/// The text that each row sketches, which makes for more trials where they are cheap.
const ROW_BYTES: usize = 64 << 20;

pub fn run(text: &[u8], ks: &[u32]) {
    let roomy: Vec<_> = ks.iter().map(|&k| repetitions(text, &roomy(k))).collect();
    heading(
        "Mismatches in one repetition, with room for all",
        &["k", "Repetitions", "Table", "Median", "90%", "98%", "Room in the product"],
    );
    for (&k, runs) in ks.iter().zip(&roomy) {
        let Parameters { levels, locations, .. } = Parameters::new(k, 0);
        let tables = levels.iter().map(|level| (format!("height {}", level.height), level.root));
        for (table, (name, root)) in tables.chain([("locations".into(), locations)]).enumerate() {
            let mut loads: Vec<usize> =
                runs.iter().map(|(outcome, _)| outcome.tables[table].values().sum()).collect();
            loads.sort_unstable();
            let [median, high, top] = [50, 90, 98].map(|share| loads[loads.len() * share / 100]);
            let room = PEELABLE * root as usize;
            println!("| {k} | {} | {name} | {median} | {high} | {top} | {room} |", runs.len());
        }
    }

    heading(
        "The capacity of a top fragment: fragments whose mismatches in the next table are all \
         recovered, and repetitions that are canonical",
        &["k", "A quarter", "Half", "The product's", "Twice", "No routing"],
    );
    for (&k, roomy) in ks.iter().zip(&roomy) {
        let mut parameters = Parameters::new(k, 0);
        let chosen = parameters.levels[0].capacity;
        print!("| {k} |");
        for capacity in [chosen / 4, chosen / 2, chosen, 2 * chosen, u32::MAX] {
            parameters.levels[0].capacity = capacity;
            let runs = repetitions(text, &parameters);
            let (mut whole, mut fragments) = (0, 0);
            for ((found, _), (all, _)) in runs.iter().zip(roomy) {
                let (found, all) = (&found.tables[1], &all.tables[1]);
                whole += all.iter().filter(|&(path, load)| found.get(path) == Some(load)).count();
                fragments += all.len();
            }
            let canonical = runs.iter().filter(|(_, canonical)| *canonical).count();
            print!(" {}%, {}% |", 100 * whole / fragments, 100 * canonical / runs.len());
        }
        println!();
    }
}

/// The product's levels, with tables that do not overflow.
fn roomy(k: u32) -> Parameters {
    let mut parameters = Parameters::new(k, 0);
    let root = 4 * parameters.levels[0].root;
    parameters.locations = root;
    for level in &mut parameters.levels {
        (level.root, level.capacity) = (root, root);
    }
    parameters
}

/// Each repetition's outcome, and whether it is canonical. The trials are the same in every call.
fn repetitions(text: &[u8], parameters: &Parameters) -> Vec<(RepetitionResult, bool)> {
    let k = parameters.k;
    let trial = |number| {
        let mut dice = Dice::new(&format!("calibration {k} {number}"));
        let old = dice.file(Input::Text, file_len(k), text);
        let (new, canonical) = dice.at_distance(&old, k, Pattern::Scattered);
        outcomes(&old, &new, &dice.seed(), parameters).into_iter().map(move |outcome| {
            let is_canonical =
                outcome.edits.clone().map(Recovery::Edits).as_ref() == Some(&canonical);
            (outcome, is_canonical)
        })
    };
    (0..(ROW_BYTES / file_len(k)).max(5)).into_par_iter().flat_map_iter(trial).collect()
}
