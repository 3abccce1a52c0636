//! The levels and capacities for each k. They are part of the format.

use super::hmr::ROUTES;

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

impl Parameters {
    pub fn new(k: u32) -> Self {
        let heights: &[u8] = match k {
            0..=7 => &[2, 0],
            8..=31 => &[3, 1],
            32..=127 => &[4, 2, 0],
            128..=511 => &[5, 3, 1],
            512..=2047 => &[6, 3, 1],
            _ => &[7, 4, 1],
        };
        let levels = heights.iter().map(|&height| Level {
            height,
            root: 12 * k + 20,
            capacity: 3u32.pow(height.into()).min(12 * k + 20),
        });
        Self { k, repetitions: 2, levels: levels.collect(), locations: 12 * k + 20 }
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

    /// In all the tables of one repetition.
    pub fn buckets(&self) -> usize {
        ROUTES * (self.locations + self.levels.iter().map(|level| level.root).sum::<u32>()) as usize
    }
}
