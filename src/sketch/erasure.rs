//! Erasure decoding: solves a sparse linear system by peeling, and eliminates what is left.
//!
//! When no equation has a single unknown left, one unknown is treated as a symbol, and peeling
//! continues in terms of it (inactivation decoding). Only those few symbols need Gaussian
//! elimination.

use super::field;

/// Elimination takes cubic time in the number of symbols. Beyond this tuned limit it is cheaper to
/// ask for more equations.
const MAX_SYMBOLIC_UNKNOWNS: usize = 1024;
/// The limit on symbols times equations, which keeps the matrix to about 32 MiB.
const MAX_CELLS: usize = 8 << 20;

#[derive(Debug, PartialEq, Eq)]
pub enum SolveError {
    /// More equations are needed.
    Underdetermined,
    /// The equations contradict each other, so something that was taken as known is wrong.
    Inconsistent,
}

/// Equations whose right-hand sides, like their unknowns, are `width` words each.
pub struct System {
    width: usize,
    sides: Vec<u32>,
    /// (equation, coefficient) pairs, grouped by unknown. `starts` has the index of each group.
    terms: Vec<(u32, u32)>,
    starts: Vec<usize>,
}

impl System {
    pub fn new(width: usize, sides: Vec<u32>) -> Self {
        Self { width, sides, terms: Vec::new(), starts: vec![0] }
    }

    /// Adds a term to the current unknown. [`Self::end_unknown`] moves on to the next one.
    pub fn term(&mut self, equation: usize, coefficient: u32) {
        self.terms.push((equation as u32, coefficient));
    }

    pub fn end_unknown(&mut self) {
        self.starts.push(self.terms.len());
    }

    fn terms_of(&self, unknown: usize) -> impl Iterator<Item = (usize, u32)> + '_ {
        let terms = &self.terms[self.starts[unknown]..self.starts[unknown + 1]];
        terms.iter().map(|&(equation, coefficient)| (equation as usize, coefficient))
    }

    /// Returns the `width` words of each unknown, in order.
    pub fn solve(&self) -> Result<Vec<u32>, SolveError> {
        let (unknowns, equations) = (self.starts.len() - 1, self.sides.len() / self.width);
        let (pivots, symbols) = self.peel(unknowns, equations)?;
        let stride = symbols.len() + self.width;

        // A row reads: its peeled unknown + Σ row[s] · symbol s = the row's last `width` words.
        let mut rows = vec![0; equations * stride];
        for (row, side) in rows.chunks_mut(stride).zip(self.sides.chunks(self.width)) {
            row[symbols.len()..].copy_from_slice(side);
        }
        for (column, &symbol) in symbols.iter().enumerate() {
            self.terms_of(symbol).for_each(|(row, factor)| rows[row * stride + column] = factor);
        }
        let mut spare = vec![true; equations];
        for &(unknown, pivot) in &pivots {
            spare[pivot] = false;
            let own = self.terms_of(unknown).find(|term| term.0 == pivot).map_or(1, |term| term.1);
            let others = self.terms_of(unknown).filter(|term| term.0 != pivot);
            eliminate(&mut rows, stride, (pivot, own), others);
        }

        // Add unused rows to the basis one at a time, until it determines all symbols.
        let mut spare = (0..equations).filter(|&row| spare[row]);
        let mut basis: Vec<(usize, usize)> = Vec::new();
        while basis.len() < symbols.len() {
            let row = spare.next().ok_or(SolveError::Underdetermined)?;
            let mut reduced = rows[row * stride..][..stride].to_vec();
            for &(column, earlier) in &basis {
                let factor = reduced[column];
                subtract(&mut reduced[column..], factor, &rows[earlier * stride..][column..stride]);
            }
            match reduced.iter().position(|&word| word != 0) {
                Some(column) if column < symbols.len() => {
                    rows[row * stride..][..stride].copy_from_slice(&reduced);
                    eliminate(&mut rows, stride, (row, reduced[column]), std::iter::empty());
                    basis.push((column, row));
                }
                Some(_) => return Err(SolveError::Inconsistent),
                None => {}
            }
        }
        let mut solved = vec![0; symbols.len() * self.width];
        let remainder = |row: usize, solved: &[u32]| {
            let (factors, side) = rows[row * stride..][..stride].split_at(symbols.len());
            let mut value = side.to_vec();
            factors
                .iter()
                .zip(solved.chunks(self.width))
                .for_each(|(&factor, symbol)| subtract(&mut value, factor, symbol));
            value
        };
        for &(column, row) in basis.iter().rev() {
            let value = remainder(row, &solved);
            solved[column * self.width..][..self.width].copy_from_slice(&value);
        }
        if spare.any(|row| remainder(row, &solved).iter().any(|&word| word != 0)) {
            return Err(SolveError::Inconsistent);
        }

        let mut values = vec![0; unknowns * self.width];
        for (&unknown, value) in symbols.iter().zip(solved.chunks(self.width)) {
            values[unknown * self.width..][..self.width].copy_from_slice(value);
        }
        for &(unknown, row) in &pivots {
            values[unknown * self.width..][..self.width].copy_from_slice(&remainder(row, &solved));
        }
        Ok(values)
    }

    /// The order of peeling as (unknown, equation), and the unknowns that became symbols.
    #[allow(clippy::type_complexity)]
    fn peel(
        &self,
        unknowns: usize,
        equations: usize,
    ) -> Result<(Vec<(usize, usize)>, Vec<usize>), SolveError> {
        if unknowns > equations {
            return Err(SolveError::Underdetermined);
        }
        let mut left = vec![Remaining::default(); equations];
        for unknown in 0..unknowns {
            self.terms_of(unknown).for_each(|(equation, _)| left[equation].change(unknown, 1));
        }
        let with = |count| Vec::from_iter((0..equations).filter(|&at| left[at].count == count));
        let (mut ready, mut nearly) = (with(1), with(2));
        let (mut pivots, mut symbols) = (Vec::new(), Vec::new());
        let (mut done, mut first_open) = (vec![false; unknowns], 0);
        while pivots.len() + symbols.len() < unknowns {
            let unknown = match ready.pop() {
                Some(equation) if left[equation].count != 1 => continue,
                Some(equation) => {
                    pivots.push((left[equation].sum as usize, equation));
                    left[equation].sum as usize
                }
                None if symbols.len() >= MAX_SYMBOLIC_UNKNOWNS.min(MAX_CELLS / equations) => {
                    return Err(SolveError::Underdetermined);
                }
                None => {
                    // Choose an unknown from an equation that has two left, so that peeling can
                    // resume at once.
                    let pair = std::iter::from_fn(|| nearly.pop()).find(|&at| left[at].count == 2);
                    first_open += done[first_open..].iter().take_while(|&&done| done).count();
                    let symbol = pair.map_or(first_open, |at| left[at].one_of_two());
                    symbols.push(symbol);
                    symbol
                }
            };
            done[unknown] = true;
            for (equation, _) in self.terms_of(unknown) {
                left[equation].change(unknown, -1);
                match left[equation].count {
                    1 => ready.push(equation),
                    2 => nearly.push(equation),
                    _ => {}
                }
            }
        }
        Ok((pivots, symbols))
    }
}

/// The count, sum and sum of squares of the indices of an equation's unsolved unknowns. These
/// identify the unknowns when one or two are left.
#[derive(Clone, Copy, Default)]
struct Remaining {
    count: i64,
    sum: i64,
    squares: i64,
}

impl Remaining {
    fn change(&mut self, unknown: usize, sign: i64) {
        self.count += sign;
        self.sum += sign * unknown as i64;
        self.squares = self.squares.wrapping_add(sign * (unknown as i64).pow(2));
    }

    fn one_of_two(self) -> usize {
        ((self.sum + (2 * self.squares - self.sum.pow(2)).isqrt()) / 2) as usize
    }
}

/// Divides the pivot row by `factor`, then subtracts from each other row the given multiple of it.
fn eliminate(
    rows: &mut [u32],
    stride: usize,
    (pivot, factor): (usize, u32),
    others: impl Iterator<Item = (usize, u32)>,
) {
    let inverse = field::inverse(factor);
    let pivot = &mut rows[pivot * stride..][..stride];
    pivot.iter_mut().for_each(|word| *word = field::mul(*word, inverse));
    let zeros = pivot.iter().take_while(|&&word| word == 0).count();
    let pivot = pivot[zeros..].to_vec();
    for (row, factor) in others {
        subtract(&mut rows[row * stride..][zeros..stride], factor, &pivot);
    }
}

fn subtract(row: &mut [u32], factor: u32, other: &[u32]) {
    if factor == 0 {
        return;
    }
    let factor = field::neg(factor);
    row.iter_mut().zip(other).for_each(|(word, &by)| *word = field::mul_add(by, factor, *word));
}

#[cfg(test)]
mod tests {
    use super::super::buckets::{BucketTable, sure_count};
    use super::*;
    use crate::edit::testing::Dice;

    fn system(dice: &mut Dice, unknowns: u32, buckets: u32) -> (System, Vec<u32>) {
        let mut table = BucketTable::new(u64::from_le_bytes(dice.bytes()), 1 << 40, buckets, 2);
        let values: Vec<u32> = (0..2 * unknowns).map(|_| dice.below(1 << 31) as u32).collect();
        values.chunks(2).zip(0..).for_each(|(value, item)| table.add(item, value));
        let mut system = System::new(2, table.words().collect());
        for item in 0..unknowns {
            table.places(item.into(), |bucket, coefficient| system.term(bucket, coefficient));
            system.end_unknown();
        }
        (system, values)
    }

    #[test]
    fn a_sure_count_of_buckets_solves() {
        let mut dice = Dice::new(1);
        for unknowns in (0..200).chain([1000, 3000, 3001, 16_384]) {
            let (system, values) = system(&mut dice, unknowns, sure_count(unknowns));
            assert_eq!(system.solve(), Ok(values), "{unknowns} unknowns");
        }
    }

    #[test]
    fn too_few_buckets_and_wrong_sums_are_told_apart() {
        let mut dice = Dice::new(2);
        assert_eq!(system(&mut dice, 50, 49).0.solve(), Err(SolveError::Underdetermined));
        let (mut wrong, _) = system(&mut dice, 50, 70);
        wrong.sides.iter_mut().for_each(|word| *word ^= 1);
        assert_eq!(wrong.solve(), Err(SolveError::Inconsistent));
    }
}
