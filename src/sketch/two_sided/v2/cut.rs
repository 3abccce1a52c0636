//! Chooses where a literal ends, from the ranks of the places where it could.

use wide::i16x8;

/// A literal and its length byte must fit in a rule, which has 42 bytes. With 40, the ranks that
/// decide a cut fill five vector registers.
pub const MAX_LITERAL_LEN: usize = 40;
/// A third of the maximum. A narrower range leaves fewer places to choose a cut from, and two
/// versions then stay out of step for longer after an edit.
pub const MIN_LITERAL_LEN: usize = 14;
/// The number of places where a literal can end.
const IN_REACH: usize = MAX_LITERAL_LEN - MIN_LITERAL_LEN + 1;
/// Those, and the places that the next literal could not reach if this one took its full length.
pub const PLACES: usize = IN_REACH + MIN_LITERAL_LEN - 1;
const LANES: usize = 8;

/// 16 signed bits, since every processor's vector unit can compare those.
pub type Rank = i16;
/// The ranks of the places, from the nearest to the furthest.
type Ranks = [Rank; PLACES];

/// A rank that occurs twice belongs to a repeat, and does not tell the two versions where they are.
/// So the lowest rank that occurs once wins. In periodic text the furthest of the lowest wins
/// instead, which makes the literals repeat too.
#[inline]
pub fn literal_len(ranks: &Ranks) -> usize {
    let all = Candidates::new(ranks);
    let lowest = all.places_of(all.lowest());
    let mut place = if lowest.is_power_of_two() {
        furthest(lowest)
    } else if is_periodic(ranks, lowest) {
        return MIN_LITERAL_LEN + all.furthest_lowest(IN_REACH);
    } else {
        all.lowest_unique(PLACES)
    };
    // If the best place lies just out of reach, end this literal early enough that the next one can
    // end there. Otherwise, two versions of a periodic string could miss each other's cuts for ever.
    if place >= IN_REACH {
        place = all.lowest_unique(place + 1 - MIN_LITERAL_LEN);
    }
    MIN_LITERAL_LEN + place
}

/// The furthest of a set of places, which has one bit for each.
fn furthest(places: u64) -> usize {
    places.ilog2() as usize
}

/// Whether all ranks repeat at the distance between the furthest two of `places`.
fn is_periodic(ranks: &Ranks, places: u64) -> bool {
    let period = furthest(places) - furthest(places ^ 1 << furthest(places));
    ranks[period..] == ranks[..PLACES - period]
}

/// The ranks in vector registers. A place that is ruled out has the highest rank.
#[derive(Clone, Copy)]
struct Candidates([i16x8; PLACES / LANES]);

impl Candidates {
    #[inline]
    fn new(ranks: &Ranks) -> Self {
        Self(std::array::from_fn(|i| i16x8::from_array(ranks.as_chunks().0[i])))
    }

    #[inline]
    fn lowest(&self) -> Rank {
        let [a, b, c, d, e] = self.0;
        a.min(b).min(c.min(d)).min(e).reduce_min()
    }

    #[inline]
    fn places_of(&self, rank: Rank) -> u64 {
        let bits = |i: usize| u64::from(self.0[i].simd_eq(i16x8::splat(rank)).to_bitmask());
        (0..self.0.len()).fold(0, |places, i| places | bits(i) << (LANES * i))
    }

    /// `is_ruled_out` gives all ones or all zeros for each lane. With the sign bit flipped, those are
    /// the highest and the lowest rank.
    #[inline]
    fn without(self, is_ruled_out: impl Fn(usize) -> i16x8) -> Self {
        Self(std::array::from_fn(|i| self.0[i].max(is_ruled_out(i) ^ i16x8::splat(Rank::MIN))))
    }

    #[inline]
    fn nearest(self, count: usize) -> Self {
        let places =
            |i: usize| i16x8::from_array(std::array::from_fn(|lane| (LANES * i + lane) as i16));
        self.without(|i| places(i).simd_ge(i16x8::splat(count as i16)))
    }

    /// Among the nearest `count` places.
    #[inline]
    fn furthest_lowest(&self, count: usize) -> usize {
        furthest(self.places_of(self.nearest(count).lowest()) & ((1 << count) - 1))
    }

    /// Among the nearest `count` places, the one with the lowest rank that occurs only once. If each
    /// occurs more often, the furthest of the lowest.
    #[inline]
    fn lowest_unique(&self, count: usize) -> usize {
        let mut left = self.nearest(count);
        loop {
            let rank = left.lowest();
            if rank == Rank::MAX {
                return self.furthest_lowest(count);
            }
            let places = self.places_of(rank);
            if places.is_power_of_two() {
                return furthest(places);
            }
            left = left.without(|i| self.0[i].simd_eq(i16x8::splat(rank)));
        }
    }
}
