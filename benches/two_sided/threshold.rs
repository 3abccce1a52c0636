//! The gap of the threshold fingerprint, on the top fragments of real text.

use edsync::sketch::two_sided::internals::{Parameters, watermarks};
use rayon::prelude::*;

use crate::heading;
use crate::inputs::{Dice, Input, Pattern};

const TRIALS: usize = 1000;
/// The distances, in 256ths of the threshold.
const DISTANCES: [usize; 6] = [1, 4, 16, 64, 128, 256];

pub fn gap(text: &[u8]) {
    heading(
        "Threshold fingerprints that differ, by distance ÷ threshold",
        &["k", "Threshold", "Edits", "1/256", "1/64", "1/16", "1/4", "1/2", "1", "Gap"],
    );
    for k in [16, 64] {
        let parameters = Parameters::new(k, 0);
        // The threshold is the mean length of a fragment's members.
        let threshold = text.len() / watermarks(text, &[0; 32].into(), &parameters).1;
        for pattern in [Pattern::Scattered, Pattern::Clustered, Pattern::Blocks] {
            print!("| {k} | {threshold} | {pattern:?} |");
            let mut gap = 0f64;
            for share in DISTANCES {
                let distance = (threshold * share).div_ceil(256);
                let differing = (0..TRIALS).into_par_iter().filter(|number| {
                    let dice = Dice::new(&format!("threshold {k} {pattern:?} {share} {number}"));
                    differs(dice, text, &parameters, threshold, distance, pattern)
                });
                let rate = differing.count() as f64 / TRIALS as f64;
                // The paper's s: the least for which the rate is at most s × distance ÷ threshold.
                gap = gap.max(rate * threshold as f64 / distance as f64);
                print!(" {:.1}% |", 100.0 * rate);
            }
            println!(" {gap:.0} |");
        }
    }
}

/// Edits one fragment in its place, and looks for its watermark among those of the new version.
fn differs(
    mut dice: Dice,
    text: &[u8],
    parameters: &Parameters,
    threshold: usize,
    distance: usize,
    pattern: Pattern,
) -> bool {
    loop {
        let (old, seed) = (dice.file(Input::Text, 24 * threshold, text), dice.seed());
        let (fragments, _) = watermarks(&old, &seed, parameters);
        let Some((range, watermark)) =
            fragments.iter().find(|(range, _)| range.end > old.len() / 2)
        else {
            continue;
        };
        if range.len() < 2 * distance + 2 {
            continue;
        }
        let (edited, _) = dice.at_distance(&old[range.clone()], distance as u32, pattern);
        let new = [&old[..range.start], &edited, &old[range.end..]].concat();
        let (fragments, _) = watermarks(&new, &seed, parameters);
        return !fragments.iter().any(|(at, other)| at.start == range.start && other == watermark);
    }
}
