//! Where a group of symbols ends: the step of basic-decomp that both versions share.

use std::cmp::Ordering;

use super::grammar::SymbolRun;

/// How many of the `waiting` runs the next group takes: at least two, unless only one is left.
///
/// The group has at most `max_len` runs and fits in a rule of `rule_bytes`. Within those limits it
/// ends at the lowest cut by `order`, where cut i lies before run i.
#[inline]
pub fn group_len(
    waiting: impl ExactSizeIterator<Item = SymbolRun>,
    max_len: usize,
    rule_bytes: usize,
    order: impl Fn(&usize, &usize) -> Ordering + Copy,
) -> usize {
    let (available, mut used) = (waiting.len(), 1);
    let fitting = waiting.take(max_len).take_while(|run| {
        used += run.encoded_len();
        used <= rule_bytes
    });
    let most = fitting.count();
    if most == available {
        return most;
    }
    let lowest_up_to = |last: usize| (2..last + 1).rev().min_by(order).unwrap_or(2);
    // If a lower cut lies just out of reach, end this group early enough that the next one can end
    // there with two members.
    let cut = lowest_up_to((most + 1).min(available - 1));
    if cut > most { lowest_up_to(most - 1) } else { cut }
}
