//! The smallest delta for a sender that has both versions.

use std::io;

use parking_lot::Mutex;

use super::bundle::{BundleHeader, MAX_LITERALS};
use super::choose::{Delta, LOCAL_ROUNDS, Method};
use super::coder::{History, Mixing};
use super::compress::CompressionBudget;
use super::pack::{Bundle, FileCursor};
use super::{approximate, kept};
use crate::edit::{Match, ReadAt, read_range};
use crate::sketch::Seed;
use crate::sketch::one_sided::rounds;

/// Larger files are aligned one at a time. Chosen to bound memory.
const MAX_PARALLEL_SIZE: u64 = 8 << 20;
/// An exact copy that is shorter than this costs more than its bytes do as text in context. Tuned.
const MIN_EXACT_LEN: usize = 24;
/// Deltas are compared by coding them only up to this estimated cost. Chosen: the trials then take
/// milliseconds, and beyond it corrections won on every file that was tried.
const MAX_TRIED_COST: u64 = 16 << 10;
/// Literals cost this share of their trial, since a real bundle has a higher level and other files' bytes
/// to draw on. A tuned value.
const LITERAL_PERCENT: usize = 55;
/// Those trials compress as for a fast link.
const TRIAL_BUDGET: CompressionBudget =
    CompressionBudget { link_rate: u64::MAX, total: u64::MAX, is_unlimited: false };

/// The copies of the result may need corrections. `known` is an exact delta to beat.
pub fn diff(
    old: &dyn ReadAt,
    new: &dyn ReadAt,
    seed: &Seed,
    known: Option<Delta>,
) -> io::Result<Delta> {
    let size = old.size().max(new.size());
    if size > kept::MAX_SIZE {
        return known.map_or_else(|| exact_diff(old, new, seed), Ok);
    }
    static LARGE_ALIGNMENT: Mutex<()> = Mutex::new(());
    let _turn = (size > MAX_PARALLEL_SIZE).then(|| LARGE_ALIGNMENT.lock());
    let (old, new) = (read_range(old, 0..old.size())?, read_range(new, 0..new.size())?);
    if old == new {
        return Ok(Delta::identity(new.size()));
    }
    // An edit distance that is known holds however the file is sent.
    let delta = |copies: Vec<Match>, corrections| match &known {
        Some(Delta { method: method @ Method::Edits { .. }, .. }) => {
            Delta { method: *method, large: false, copies, corrections }
        }
        _ => Delta {
            method: if copies.is_empty() { Method::Whole } else { Method::Blocks },
            large: true,
            copies,
            corrections,
        },
    };
    let (copies, corrections) = approximate::delta(&old, &new)?;
    let aligned = delta(copies, corrections);
    if aligned.cost(new.size()) > MAX_TRIED_COST {
        let is_better = |known: &Delta| known.cost(new.size()) <= aligned.cost(new.size());
        return Ok(known.clone().filter(is_better).unwrap_or(aligned));
    }
    let exact = delta(exact_runs(&aligned.copies, &old, &new), 0);
    let mut best = (coded_len(&aligned, &old, &new)?, aligned);
    for other in [exact].into_iter().chain(known) {
        if other.copies != best.1.copies && other.cost(new.size()) <= 4 * MAX_TRIED_COST {
            let len = coded_len(&other, &old, &new)?;
            best = if len <= best.0 { (len, other) } else { best };
        }
    }
    Ok(best.1)
}

/// A delta without corrections. It is found several times sooner, and in little memory.
pub fn exact_diff(old: &dyn ReadAt, new: &dyn ReadAt, seed: &Seed) -> io::Result<Delta> {
    Delta::from_both(old, new, rounds::run_locally(old, new, seed, LOCAL_ROUNDS)?.matches())
}

/// The long runs of equal bytes within `copies`.
fn exact_runs(copies: &[Match], old: &[u8], new: &[u8]) -> Vec<Match> {
    let mut runs = Vec::new();
    for &copy in copies {
        let mut rest = copy;
        while rest.len > 0 {
            let facing = &new[rest.new as usize..rest.new_end() as usize];
            let len = approximate::common_prefix_len(&old[rest.old as usize..], facing);
            runs.extend((len >= MIN_EXACT_LEN).then_some(Match { len: len as u64, ..rest }));
            rest = rest.from(rest.new + len as u64 + 1);
        }
    }
    runs
}

/// The bytes that `delta` is expected to take, from packing it into bundles of its own.
fn coded_len(delta: &Delta, old: &dyn ReadAt, new: &dyn ReadAt) -> io::Result<usize> {
    let (mut cursor, mut len) = (FileCursor::with_basis(0, new, delta, old), 0);
    cursor.hasher = None;
    while !cursor.is_done() {
        let mut bundle = Bundle::default();
        bundle.add(&mut cursor, MAX_LITERALS)?;
        bundle.seal(TRIAL_BUDGET, &History::default(), 0);
        let packed = bundle.pack(TRIAL_BUDGET, Mixing::Never)?;
        let head =
            postcard::to_stdvec(&BundleHeader::new(&bundle.parts, 0)).map_err(io::Error::other)?;
        len += zstd::bulk::compress(&head, 1)?.len()
            + packed.corrections.len()
            + packed.literals.len() * LITERAL_PERCENT / 100;
    }
    Ok(len)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::delta::mixer::CorrectionReader;
    use crate::edit::testing::{Dice, Placement, Shape};

    /// Sends `new` in small bundles. Returns the delta and the bytes, after checking what arrives.
    fn round_trip(old: &Vec<u8>, new: &Vec<u8>, mixing: Mixing) -> (Delta, usize) {
        let delta = diff(old, new, &[1; 32].into(), None).unwrap();
        let mut cursor = FileCursor::with_basis(0, new, &delta, old);
        let (mut history, mut built, mut bytes) = (History::default(), Vec::new(), 0);
        while !cursor.is_done() {
            let mut bundle = Bundle::default();
            bundle.add(&mut cursor, 5000).unwrap();
            let next = bundle.seal(TRIAL_BUDGET, &history, 3000);
            let packed = bundle.pack(TRIAL_BUDGET, mixing).unwrap();
            let (head, coding) =
                (BundleHeader::new(&bundle.parts, packed.literals.len()), &packed.coding);
            let parts = head.parts().filter(|parts| coding.is_valid(parts)).unwrap();
            let context = coding.read_context(&parts, |_| Some(&old[..]), &history);
            let mut literals =
                coding.decompress(&head, &parts, &context, &packed.literals[..]).unwrap();
            let mut corrections =
                CorrectionReader::new(coding.corrected_len(&parts), &packed.corrections);
            let corrections = coding.is_corrected(0).then_some(&mut corrections);
            parts[0].replay(old, &mut literals, corrections, &mut built).unwrap();
            (history, bytes) = (next, bytes + packed.literals.len() + packed.corrections.len());
        }
        assert!(built == *new);
        (delta, bytes)
    }

    #[test]
    fn any_two_versions_come_through_either_coder() {
        let mut dice = Dice::new(1);
        for (shape, placement) in
            Shape::ALL.into_iter().flat_map(|shape| Placement::ALL.map(|at| (shape, at)))
        {
            for (len, edits) in [(0, 30), (7, 3), (3000, 900), (20_000, 200)] {
                let old = dice.string(shape, len);
                let added = dice.below(2) * 12_000;
                let new = [dice.edited(&old, edits, placement), dice.string(shape, added)].concat();
                for mixing in [Mixing::Never, Mixing::Always] {
                    round_trip(&old, &new, mixing);
                    round_trip(&new, &old, mixing);
                }
            }
        }
    }

    #[test]
    fn shifted_addresses_cost_far_less_than_a_byte_each() {
        let mut dice = Dice::new(2);
        let (mut old, mut new) = (Vec::new(), b"an inserted function".to_vec());
        for _ in 0..20_000 {
            let (len, target) = (5 + dice.below(30), dice.below(1 << 20) as u32);
            let code = dice.string(Shape::Text, len);
            old.extend([&code[..], &[0xe8], &target.to_le_bytes()].concat());
            new.extend([&code[..], &[0xe8], &(target + 20).to_le_bytes()].concat());
        }
        let (delta, bytes) = round_trip(&old, &new, Mixing::Never);
        assert!(delta.corrections > 20_000 && delta.copies.len() == 1 && bytes < 3000, "{bytes}");
    }
}
