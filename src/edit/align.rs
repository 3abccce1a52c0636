//! The canonical alignment in O(n + k²): furthest-reaching diagonals from the end, then a greedy
//! walk from the start.

use std::io;

use super::matches::Match;
use super::read_at::ReadAt;
use super::script::{Edit, MAX_K, Recovery};
use super::slide::Slider;

/// Only one row in this many is stored, and the walk recomputes the others. At `MAX_K` that keeps
/// about 2·√k rows in memory, which is the minimum: 128 is √16,384.
const ROWS_PER_CHECKPOINT: usize = 128;
/// Marks a diagonal that a row does not reach. It is far enough from `i64::MAX` not to overflow.
const UNREACHED: i64 = i64::MAX / 2;

/// The canonical edits from `old` to `new` if there are at most `k`, and LARGE otherwise.
///
/// # Errors
///
/// Those of reading, and [`io::ErrorKind::InvalidInput`] if `k` is above [`MAX_K`].
pub fn align(old: &dyn ReadAt, new: &dyn ReadAt, k: u32) -> io::Result<Recovery> {
    align_with_matches(old, new, &[], k)
}

/// Like [`align`], but skips reading the known `matches`, which are sorted by their offset in old.
pub(crate) fn align_with_matches(
    old: &dyn ReadAt,
    new: &dyn ReadAt,
    matches: &[Match],
    k: u32,
) -> io::Result<Recovery> {
    if k > MAX_K {
        let message = format!("k = {k} is above the limit of {MAX_K}");
        return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
    }
    if old.size().abs_diff(new.size()) > u64::from(k) {
        return Ok(Recovery::Large);
    }
    let mut grid = Grid {
        slider: Slider::new(old, new, matches, k),
        old_len: old.size() as i64,
        new_len: new.size() as i64,
        k: i64::from(k),
    };
    let mut row = grid.first_row()?;
    let mut checkpoints = Vec::new();
    while row.reach(0) != 0 {
        if row.cost == grid.k {
            return Ok(Recovery::Large);
        }
        let next = grid.next_row(&row)?;
        if (row.cost as usize).is_multiple_of(ROWS_PER_CHECKPOINT) {
            checkpoints.push(row);
        }
        row = next;
    }
    grid.k = row.cost;
    grid.walk(checkpoints).map(Recovery::Edits)
}

/// One row of the algorithm: for each diagonal y − x, the smallest x from which `cost` edits lead
/// to the end of the grid.
struct Frontier {
    cost: i64,
    first_diagonal: i64,
    min_x: Vec<i64>,
}

impl Frontier {
    fn reach(&self, diagonal: i64) -> i64 {
        let index = (diagonal - self.first_diagonal) as usize;
        self.min_x.get(index).copied().unwrap_or(UNREACHED)
    }

    /// The least x on `diagonal` from which one edit leads into this row's reach.
    fn entry(&self, diagonal: i64) -> i64 {
        let by_insertion = self.reach(diagonal + 1);
        by_insertion.min(self.reach(diagonal) - 1).min(self.reach(diagonal - 1) - 1)
    }
}

struct Grid<'a> {
    slider: Slider<'a>,
    old_len: i64,
    new_len: i64,
    k: i64,
}

impl Grid<'_> {
    fn slide_back(&mut self, x: i64, diagonal: i64) -> io::Result<i64> {
        Ok(x - self.slider.backward(x as u64, (x + diagonal) as u64)? as i64)
    }

    fn first_row(&mut self) -> io::Result<Frontier> {
        let diagonal = self.new_len - self.old_len;
        let min_x = vec![self.slide_back(self.old_len, diagonal)?];
        Ok(Frontier { cost: 0, first_diagonal: diagonal, min_x })
    }

    fn next_row(&mut self, row: &Frontier) -> io::Result<Frontier> {
        let cost = row.cost + 1;
        // Keep the diagonals that `cost` edits can reach from the end, and from which the remaining
        // edits can still reach the start.
        let (end, spare) = (self.new_len - self.old_len, self.k - cost);
        let first_diagonal = (end - cost).max(-spare).max(-self.old_len);
        let last_diagonal = (end + cost).min(spare).min(self.new_len);
        let mut min_x = Vec::with_capacity((last_diagonal - first_diagonal + 1).max(0) as usize);
        for diagonal in first_diagonal..=last_diagonal {
            let x = row.entry(diagonal).max(0).max(-diagonal);
            min_x.push(self.slide_back(x, diagonal)?);
        }
        Ok(Frontier { cost, first_diagonal, min_x })
    }

    /// Follows the canonical path, given that `self.k` is the distance.
    fn walk(&mut self, checkpoints: Vec<Frontier>) -> io::Result<Vec<Edit>> {
        let mut edits = Vec::with_capacity(self.k as usize);
        let mut at = (0, 0);
        for checkpoint in checkpoints.into_iter().rev() {
            let count = ROWS_PER_CHECKPOINT.min((self.k - checkpoint.cost) as usize);
            let mut rows = vec![checkpoint];
            while rows.len() < count {
                rows.push(self.next_row(&rows[rows.len() - 1])?);
            }
            for row in rows.iter().rev() {
                let edit = self.next_edit(at, row)?;
                let (x, y) = edit.position();
                at = (
                    x + u64::from(edit.removed().is_some()),
                    y + u64::from(edit.added().is_some()),
                );
                edits.push(edit);
            }
        }
        Ok(edits)
    }

    /// The first edit from `at` on, where `rest` is the row for the edits that follow it.
    fn next_edit(&mut self, at: (u64, u64), rest: &Frontier) -> io::Result<Edit> {
        let diagonal = at.1 as i64 - at.0 as i64;
        let (insertion, substitution) = (rest.reach(diagonal + 1), rest.reach(diagonal) - 1);
        // The bytes agree up to `start`. A deletion is possible from there on, but the canonical
        // order prefers an insertion or a match, so slide on until one of the other edits fits.
        let start = rest.entry(diagonal).max(at.0 as i64);
        let stop = insertion.min(substitution).min(self.old_len).min(self.new_len - diagonal);
        let limit = (stop - start).max(0) as u64;
        let x =
            start as u64 + self.slider.forward(start as u64, (start + diagonal) as u64, limit)?;
        let y = x.wrapping_add_signed(diagonal);
        let more_new = (y as i64) < self.new_len;
        Ok(if more_new && x as i64 >= insertion {
            Edit::Ins { x, y, new: self.slider.new_byte(y)? }
        } else if more_new && x as i64 >= substitution {
            Edit::Sub { x, y, old: self.slider.old_byte(x)?, new: self.slider.new_byte(y)? }
        } else {
            Edit::Del { x, y, old: self.slider.old_byte(x)? }
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering};

    use super::super::apply;
    use super::super::testing::{Dice, Placement, Shape, canonical};
    use super::*;

    fn check(old: &Vec<u8>, new: &Vec<u8>) {
        let expected = canonical(old, new);
        let distance = expected.len() as u32;
        assert_eq!(expected.len(), strsim::generic_levenshtein(old, new));
        for k in [distance, distance + 3] {
            let found = align(old, new, k).unwrap();
            assert_eq!(found, Recovery::Edits(expected.clone()), "{old:?} to {new:?}");
        }
        if distance > 0 {
            assert_eq!(align(old, new, distance - 1).unwrap(), Recovery::Large);
        }
        let mut rebuilt = Vec::new();
        apply(old, &expected, &mut rebuilt).unwrap();
        assert_eq!(&rebuilt, new);
    }

    #[test]
    fn equals_the_dynamic_program_on_all_short_binary_strings() {
        let strings: Vec<Vec<u8>> = (0..=7)
            .flat_map(|len| (0..1u8 << len).map(move |n| (0..len).map(|i| n >> i & 1).collect()))
            .collect();
        for old in &strings {
            strings.iter().for_each(|new| check(old, new));
        }
    }

    #[test]
    fn equals_the_dynamic_program_on_seeded_strings() {
        let mut dice = Dice::new(1);
        for shape in Shape::ALL {
            for placement in Placement::ALL {
                for edits in [1, 2, 5, 9, 30, 300] {
                    let len = dice.below(900);
                    let old = dice.string(shape, len);
                    check(&old, &dice.edited(&old, edits, placement));
                }
            }
        }
    }

    #[test]
    fn reaches_4096_edits() {
        let mut dice = Dice::new(2);
        let old = dice.string(Shape::Random, 1 << 20);
        let mut new = old.clone();
        new.iter_mut().step_by(256).for_each(|byte| *byte ^= 1);
        let Recovery::Edits(edits) = align(&old, &new, 4096).unwrap() else { panic!("LARGE") };
        assert_eq!(edits.len(), 4096);
    }

    struct Counted(Vec<u8>, AtomicU64);

    impl ReadAt for Counted {
        fn size(&self) -> u64 {
            self.0.size()
        }

        fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
            self.1.fetch_add(buf.len() as u64, Ordering::Relaxed);
            self.0.read_at(offset, buf)
        }
    }

    #[test]
    fn runs_and_periods_are_not_read_again_for_each_diagonal() {
        for period in [1, 3, 50] {
            let old: Vec<u8> = (0..16 << 20).map(|i| (i % period) as u8).collect();
            let mut new = old.clone();
            new.iter_mut().skip(77).step_by(100_003).for_each(|byte| *byte = 255);
            let new = Counted(new, AtomicU64::new(0));
            assert_ne!(align(&old, &new, 200).unwrap(), Recovery::Large);
            assert!(new.1.load(Ordering::Relaxed) < 8 * new.size(), "period {period}");
        }
    }
}
