//! The paper's find-locations and main-reconstruct: from the recovered rules to the edits.

use super::grammar::{Grammar, ParseRoot, Symbol, SymbolRun};
use super::window::{Window, WorkLimit};
use crate::edit::Edit;

/// What one step through the trees takes from the [`WorkLimit`]. It is more than the bytes that a
/// step can allocate.
const STEP_COST: u64 = 128;

/// A valid script of at most `k` edits from the first root's string to the second's, if the rules
/// yield one.
///
/// Where both versions have the same symbol, the canonical alignment may still not match the two
/// copies. So the first attempt decodes all that is known. That can be far too much if the strings
/// have few distinct passages, and the second attempt then skips shared symbols.
pub fn main_reconstruct(grammar: &Grammar, roots: [ParseRoot; 2], k: u32) -> Option<Vec<Edit>> {
    attempt(grammar, roots, k, u64::MAX, WorkLimit::SMALL)
        .or_else(|| attempt(grammar, roots, k, 2 * edge_steps(k), WorkLimit::LARGE))
}

/// A symbol longer than this is opened, not decoded in one piece. The length is tuned to hold many
/// periods of any repeat that can affect the alignment, whose period is at most 2k.
fn short(k: u32) -> u64 {
    1024 + 16 * u64::from(k)
}

/// The most rules that are visited at one end of a shared run: enough for a [`short`] stretch of
/// the shortest literals.
fn edge_steps(k: u32) -> u64 {
    short(k) / 16
}

/// A shared run is skipped if decoding it would visit more than `max_shared_steps` rules.
fn attempt(
    grammar: &Grammar,
    [old, new]: [ParseRoot; 2],
    k: u32,
    max_shared_steps: u64,
    mut budget: WorkLimit,
) -> Option<Vec<Edit>> {
    let roots = [old.symbol, new.symbol];
    let windows = find_locations(grammar, roots, k, max_shared_steps, &mut budget)?;

    // Between the windows, only 40-bit names were compared. If a collision hid a difference there,
    // the windows do not account for the whole difference between the two literal sums.
    let mut unexplained = old.literal_sum.wrapping_sub(new.literal_sum);
    let mut edits = Vec::new();
    for window in windows {
        unexplained = unexplained.wrapping_sub(window.literal_sum(grammar)?);
        edits.extend(window.align(grammar, k, k - edits.len() as u32, &mut budget)?);
    }
    (unexplained == 0).then_some(edits)
}

/// Walks both trees from left to right, and returns the windows in which the strings differ
/// and both can be decoded.
///
/// Outside the windows, both trees must have the same symbols in the same order. Otherwise
/// recovery has failed.
fn find_locations(
    grammar: &Grammar,
    roots: [Symbol; 2],
    k: u32,
    max_shared_steps: u64,
    budget: &mut WorkLimit,
) -> Option<Vec<Window>> {
    let mut sides = roots.map(TreeCursor::new);
    let mut windows = Vec::new();
    let mut window = Window::new([0, 0]);
    // The shared run that ended the previous window.
    let mut before = None;
    let mut close_window = |mut window: Window, before, after, budget: &mut WorkLimit| {
        if window.differs() {
            let mut edge = |run, end| known_edge(grammar, run, end, k, budget);
            window.widen(&edge(before, End::Right)?, &edge(after, End::Left)?);
            windows.push(window);
        }
        Some(())
    };
    loop {
        budget.spend(STEP_COST)?;
        let next = sides.each_ref().map(TreeCursor::next);
        let decodable =
            |run: SymbolRun| run.symbol.len <= short(k) && grammar.complete(run.symbol).is_some();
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
            if steps.is_none_or(|steps| steps > max_shared_steps) {
                sides.iter_mut().for_each(|side| side.skip(count));
                let following = Window::new(sides.each_ref().map(|side| side.position));
                let after = Some(SymbolRun { count, ..old });
                close_window(std::mem::replace(&mut window, following), before, after, budget)?;
                before = after;
                continue;
            }
        }
        if next == [None, None] {
            close_window(window, before, None, budget)?;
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
        sides[side].open(members.iter().copied());
    }
}

#[derive(Clone, Copy, PartialEq)]
enum End {
    Left,
    Right,
}

/// What can be decoded at one end of a run that both versions share, from left to right. It is the
/// context into which an edit beside the run may slide.
///
/// It takes at most half the steps that a shared run must exceed to end a window, so the edges of
/// one run never overlap.
fn known_edge(
    grammar: &Grammar,
    shared: Option<SymbolRun>,
    end: End,
    k: u32,
    budget: &mut WorkLimit,
) -> Option<Vec<SymbolRun>> {
    let mut cursor = TreeCursor { position: 0, ahead: shared.into_iter().collect() };
    let (mut edge, mut steps_left) = (Vec::new(), edge_steps(k));
    while let Some(run) = cursor.next().filter(|_| steps_left > 0) {
        budget.spend(STEP_COST)?;
        let known = grammar.complete(run.symbol).filter(|_| run.symbol.len <= short(k));
        if let Some(known) = known.filter(|known| known.steps <= steps_left) {
            edge.push(run);
            cursor.skip(run.count);
            steps_left -= known.steps;
        } else if let Some(members) = grammar.members(run.symbol) {
            match end {
                End::Left => cursor.open(members.iter().copied()),
                End::Right => cursor.open(members.iter().copied().rev()),
            }
            steps_left -= 1;
        } else {
            break;
        }
    }
    if end == End::Right {
        edge.reverse();
    }
    Some(edge)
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
    fn open(&mut self, members: impl DoubleEndedIterator<Item = SymbolRun>) {
        self.take(1);
        self.ahead.extend(members.rev());
    }

    fn take(&mut self, count: u64) -> u64 {
        let Some(run) = self.ahead.pop() else { return 0 };
        if run.count > count {
            self.ahead.push(SymbolRun { count: run.count - count, ..run });
        }
        run.symbol.len * count
    }
}
