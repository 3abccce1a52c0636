//! The levels and capacities for each k. They are part of the format.

use crate::sketch::two_sided::hmr::ROUTES;

/// A literal and its length byte must fit in a rule, which has 38 bytes.
pub const MAX_LITERAL_LEN: usize = 36;
/// A third of the maximum. A narrower range leaves fewer places to choose a cut from, and two
/// versions then stay out of step for longer after an edit.
pub const MIN_LITERAL_LEN: usize = 12;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parameters {
    pub k: u32,
    pub repetitions: usize,
    /// From the top down.
    pub levels: Vec<Level>,
    /// The root's capacity in the table of the location tree.
    pub locations: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Level {
    /// The rounds of basic-decomp above the literals that make a fragment.
    pub height: u8,
    /// The root's capacity in this level's table.
    pub root: u32,
    /// A fragment's capacity in the tables of the levels below.
    pub capacity: u32,
}

/// Above this file size the location table is doubled. Its load grows with the logarithm of the
/// size, so the doubled table should be enough for 2⁴⁴ bytes. That is extrapolated, not measured.
pub const LARGE_FILE: u64 = 2 << 30;

/// One level: `(height, a, b, capacity)`. The root's capacity is a·k + b, and `capacity` is a
/// fragment's.
type LevelSpec = (u8, u32, u32, u32);

impl Parameters {
    /// Up to k = 256 the numbers were measured, and beyond it they are extrapolated.
    ///
    /// Fragments have about 24 × 3.4^height bytes. Top-level fragments have at least 12·k bytes, so
    /// that k edits seldom slide out of one. Peeling recovers up to 3 mismatches per unit of a
    /// root's capacity. The top table and the location table decide whether a repetition succeeds,
    /// so they are sized for the 98th percentile of scattered edits in text. The other tables only
    /// add context, and are sized for the load that routing lets through.
    pub fn new(k: u32, file_size: u64) -> Self {
        let (rows, locations): (&[LevelSpec], u32) = match k {
            0..=23 => (&[(2, 6, 16, 16), (0, 3, 14, 0)], 10),
            24..=79 => (&[(3, 9, 50, 32), (1, 6, 32, 0)], 8),
            80..=271 => (&[(4, 15, 200, 32), (1, 6, 32, 0)], 6),
            272..=919 => (&[(5, 22, 800, 256), (3, 9, 256, 32), (1, 6, 64, 0)], 5),
            _ => (&[(6, 28, 3000, 256), (3, 9, 256, 32), (1, 6, 64, 0)], 4),
        };
        let level = |&(height, share, constant, capacity): &LevelSpec| Level {
            height,
            root: share * k + constant,
            capacity,
        };
        Self {
            k,
            repetitions: 2,
            levels: rows.iter().map(level).collect(),
            locations: (locations * k + 10) << u32::from(file_size > LARGE_FILE),
        }
    }

    /// The capacity function of a level's table.
    pub fn capacities(&self, level: usize) -> Vec<u32> {
        let ancestors = self.levels[..level].iter().map(|ancestor| ancestor.capacity);
        let mut capacities = vec![self.levels[level].root];
        for capacity in ancestors {
            capacities.push(capacity.min(capacities[capacities.len() - 1]));
        }
        capacities
    }

    /// The number of buckets in all the tables of one repetition.
    pub fn buckets(&self) -> usize {
        ROUTES * (self.locations + self.levels.iter().map(|level| level.root).sum::<u32>()) as usize
    }
}
