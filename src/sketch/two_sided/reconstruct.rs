//! The paper's find-strings, find-locations and main-reconstruct: recovery from one repetition.

use std::cmp::Ordering;

use super::condense::MainSketch;
use super::grammar::{Grammar, Rule, Symbol, SymbolRun};
use super::hmr::HmrTable;
use super::randomness::Randomness;
use super::window::{Window, WorkLimit};
use crate::edit::Edit;

/// What one step through the trees takes from the [`WorkLimit`]. It is more than the bytes that a
/// step can allocate.
const STEP_COST: u64 = 128;

/// A valid script of at most `k` edits, if this repetition yields one.
pub fn main_reconstruct(
    old: &MainSketch,
    new: &MainSketch,
    k: u32,
    randomness: &Randomness,
) -> Option<Vec<Edit>> {
    let mut rules = find_strings(old, new, randomness);
    rules.extend(location_rules(&old.locations, &new.locations, randomness));
    let grammar = Grammar::new(rules, randomness)?;
    let mut budget = WorkLimit::default();
    let windows = find_locations(&grammar, [old.root.symbol, new.root.symbol], k, &mut budget)?;

    // Between the windows, only 40-bit names were compared. If a collision hid a difference there,
    // the windows do not account for the whole difference between the two literal sums.
    let mut unexplained = old.root.literal_sum.wrapping_sub(new.root.literal_sum);
    let mut edits = Vec::new();
    for window in windows {
        unexplained = unexplained.wrapping_sub(window.literal_sum(&grammar)?);
        edits.extend(window.align(&grammar, k, k - edits.len() as u32, &mut budget)?);
    }
    (unexplained == 0).then_some(edits)
}

/// The rules that differ, and all the rules of each fragment whose watermark differs.
fn find_strings(old: &MainSketch, new: &MainSketch, randomness: &Randomness) -> Vec<Rule> {
    let levels = old.grammars.iter().zip(&new.grammars);
    levels.flat_map(|(old, new)| mismatched_rules(old, new, randomness)).collect()
}

/// The rules above the fragments that differ. If only one file is above `LARGE_FILE`, its table is
/// halved to match the other.
fn location_rules(old: &HmrTable, new: &HmrTable, randomness: &Randomness) -> Vec<Rule> {
    match old.buckets.len().cmp(&new.buckets.len()) {
        Ordering::Less => mismatched_rules(old, &new.halved(), randomness),
        Ordering::Equal => mismatched_rules(old, new, randomness),
        Ordering::Greater => mismatched_rules(&old.halved(), new, randomness),
    }
}

fn mismatched_rules(old: &HmrTable, new: &HmrTable, randomness: &Randomness) -> Vec<Rule> {
    let mismatches = old.hmr_recover(new, &randomness.items);
    mismatches.iter().map(|mismatch| Rule(mismatch.leaf)).collect()
}

/// Walks both trees from left to right, and returns the windows in which both strings can be
/// decoded.
///
/// Outside the windows, both trees must have the same symbols in the same order. Otherwise the
/// repetition has failed.
fn find_locations(
    grammar: &Grammar,
    roots: [Symbol; 2],
    k: u32,
    budget: &mut WorkLimit,
) -> Option<Vec<Window>> {
    // A symbol longer than this is opened, not decoded in one piece. The length is tuned to hold
    // many periods of any repeat that can affect the alignment, whose period is at most 2k.
    let short = 1024 + 16 * u64::from(k);
    let mut sides = roots.map(TreeCursor::new);
    let mut windows = Vec::new();
    let mut window = Window::new([0, 0]);
    loop {
        budget.spend(STEP_COST)?;
        let next = sides.each_ref().map(TreeCursor::next);
        let decodable =
            |run: SymbolRun| run.symbol.len <= short && grammar.complete(run.symbol).is_some();
        if let Some(side) = (0..2).find(|&side| next[side].is_some_and(decodable)) {
            let run = next[side]?;
            window.push(side, run);
            sides[side].skip(run.count);
            continue;
        }
        let close = sides[0].position.abs_diff(sides[1].position) <= k.into();
        if let [Some(old), Some(new)] = next
            && close
            && old.symbol == new.symbol
        {
            let count = old.count.min(new.count);
            // A shared run that is cheap to decode stays in the window, since an edit may slide
            // through it. Any other shared run ends the window.
            let steps = grammar.complete(old.symbol).map(|known| known.steps.saturating_mul(count));
            if steps.is_none_or(|steps| steps > short / 8) {
                sides.iter_mut().for_each(|side| side.skip(count));
                let following = Window::new(sides.each_ref().map(|side| side.position));
                windows.push(std::mem::replace(&mut window, following));
                continue;
            }
        }
        if next == [None, None] {
            windows.push(window);
            return Some(windows);
        }
        // Open the longer symbol, or the one on the side that is behind, so that the two sides can
        // line up.
        let (side, members) = (0..2)
            .filter_map(|side| Some((side, grammar.members(next[side]?.symbol)?)))
            .min_by_key(|&(side, _)| match (close, next[side]) {
                (true, Some(run)) => (u64::MAX - run.symbol.len, u8::MAX - run.symbol.height),
                _ => (sides[side].position, 0),
            })?;
        budget.spend(STEP_COST)?;
        sides[side].open(members);
    }
}

/// A position in one version, and the runs after it as a stack, with the next one last.
struct TreeCursor {
    position: u64,
    ahead: Vec<SymbolRun>,
}

impl TreeCursor {
    fn new(root: Symbol) -> Self {
        let whole = (root.len > 0).then_some(SymbolRun { symbol: root, count: 1 });
        Self { position: 0, ahead: whole.into_iter().collect() }
    }

    fn next(&self) -> Option<SymbolRun> {
        self.ahead.last().copied()
    }

    /// Moves past `count` copies of the next symbol.
    fn skip(&mut self, count: u64) {
        self.position += self.take(count);
    }

    /// Replaces one copy of the next symbol by its `members`.
    fn open(&mut self, members: &[SymbolRun]) {
        self.take(1);
        self.ahead.extend(members.iter().rev());
    }

    fn take(&mut self, count: u64) -> u64 {
        let Some(run) = self.ahead.pop() else { return 0 };
        if run.count > count {
            self.ahead.push(SymbolRun { count: run.count - count, ..run });
        }
        run.symbol.len * count
    }
}
