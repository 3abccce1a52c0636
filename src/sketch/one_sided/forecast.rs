//! Forecasts how many blocks will be unmatched at each lower level.
//!
//! Only the decoder uses these estimates, and its requests state each count, so the two sides need
//! not compute the same floating-point results.

/// One number for inner blocks, whose neighbours are both unmatched too, and one for the other,
/// outer blocks. Inner blocks tend to double with each level. An outer block tends to hold one
/// edit.
#[derive(Clone, Copy, Default)]
struct Counts {
    inner: f64,
    outer: f64,
}

fn is_inner(indices: &[u64], at: usize, blocks_in_level: u64) -> bool {
    let index = indices[at];
    (index == 0 || (at > 0 && indices[at - 1] == index - 1))
        && (index + 1 == blocks_in_level || indices.get(at + 1) == Some(&(index + 1)))
}

pub struct Forecast {
    now: Counts,
    growth: Counts,
}

impl Forecast {
    /// `parents` and `children` are the unmatched blocks of the last two levels. `kept` are the
    /// children that the search goes on with.
    pub fn new(parents: &[u64], children: &[u64], kept: &[u64], blocks_in_level: u64) -> Self {
        // Start from a tuned prior, so that a small sample does not decide alone: 2 inner blocks
        // that double, and 4 outer blocks that grow by an eighth.
        let mut before = Counts { inner: 2.0, outer: 4.0 };
        let mut after = Counts { inner: 4.0, outer: 4.5 };
        for (at, parent) in parents.iter().enumerate() {
            let below = |index: u64| children.partition_point(|&child| child < index);
            let count = (below(2 * parent + 2) - below(2 * parent)) as f64;
            if is_inner(parents, at, blocks_in_level.div_ceil(2)) {
                (before.inner, after.inner) = (before.inner + 1.0, after.inner + count);
            } else {
                (before.outer, after.outer) = (before.outer + 1.0, after.outer + count);
            }
        }
        let inner = (0..kept.len()).filter(|&at| is_inner(kept, at, blocks_in_level)).count();
        Self {
            now: Counts { inner: inner as f64, outer: (kept.len() - inner) as f64 },
            growth: Counts { inner: after.inner / before.inner, outer: after.outer / before.outer },
        }
    }
}

impl Forecast {
    /// How many children of an inner block matched at the last level, on average.
    pub fn inner_matches(&self) -> f64 {
        2.0 - self.growth.inner
    }
}

/// The growth factor one level further down, if edits are scattered evenly within the blocks. With
/// λ edits per block the factor is 2 / (1 + e^(−λ/2)), and λ halves with each level.
fn next_growth(growth: f64) -> f64 {
    2.0 / (1.0 + (2.0 / growth.clamp(1.0, 2.0) - 1.0).sqrt())
}

impl Iterator for Forecast {
    type Item = f64;

    /// Yields the count at the current level first, then the count at each level below.
    fn next(&mut self) -> Option<f64> {
        let Self { now, growth } = self;
        let total = now.inner + now.outer;
        // Real changes cluster at every scale, so growth fades more slowly than the model says. The
        // weights are tuned.
        let fade = |growth: f64| 0.6 * next_growth(growth) + 0.4 * growth.max(1.0);
        *growth = Counts { inner: fade(growth.inner), outer: fade(growth.outer) };
        *now = Counts { inner: now.inner * growth.inner, outer: now.outer * growth.outer };
        Some(total)
    }
}
