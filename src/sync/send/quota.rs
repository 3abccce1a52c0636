//! How the room in the index is shared among the files of a tree.

use crate::delta::kept;
use crate::tree::Entry;

/// Without a cap from the user, a tree gets a fiftieth of its size, or this much if that is more, but
/// at most a tenth of the free disk. Chosen: they trade disk space against the size of patches.
const MIN_CAP: u64 = 64 << 20;
const TREE_DIVISOR: u64 = 50;
const DISK_DIVISOR: u64 = 10;
/// Sketches leave up to this share of the room to kept versions. Chosen: a sketch serves most changes
/// in a fiftieth of the space.
const KEPT_DIVISOR: u64 = 4;
/// While there is room, each file's sketch may take at least this much, so a smaller file is stored
/// whole. Chosen: trades disk space against the size of patches.
const MAX_FLOOR: u64 = 64 << 10;
/// Estimated bytes for a stored sketch's header and row.
const SKETCH_OVERHEAD: u64 = 128;
/// Estimated bytes for an entry's row, without its path.
pub const ROW_OVERHEAD: u64 = 80;
/// A file gets no sketch if its quota is below both this and its size. Chosen: twice
/// `SKETCH_OVERHEAD`.
const MIN_SKETCH_BYTES: u64 = 256;
/// A sketch's usual share of its file's size: a fiftieth, like the default cap.
const MAX_THOUSANDTHS: u64 = 20;

/// Each file's sketch may take this many thousandths of its size, or the floor if that is more.
#[derive(Clone, Copy)]
pub struct Quota {
    pub thousandths: u64,
    pub floor: u64,
    /// The bytes for all kept versions.
    pub kept: u64,
    /// The listing fits under the user's cap.
    pub listing: bool,
}

impl Default for Quota {
    fn default() -> Self {
        Self { thousandths: MAX_THOUSANDTHS, floor: MAX_FLOOR, kept: 0, listing: true }
    }
}

impl Quota {
    pub fn within_cap(listing: &[Entry], cap: u64) -> Self {
        let rows: u64 =
            listing.iter().map(|entry| ROW_OVERHEAD + entry.path.bytes().len() as u64).sum();
        // Allow an eighth of the cap for the space that the database wastes in each page.
        Self { listing: rows <= cap, ..Self::sharing(listing, (cap / 8 * 7).saturating_sub(rows)) }
    }

    pub fn by_default(listing: &[Entry], free_space: Option<u64>) -> Self {
        let wanted = (listing.iter().map(Entry::size).sum::<u64>() / TREE_DIVISOR).max(MIN_CAP);
        Self::sharing(listing, free_space.map_or(wanted, |free| wanted.min(free / DISK_DIVISOR)))
    }

    fn sharing(listing: &[Entry], room: u64) -> Self {
        let keepable =
            listing.iter().map(Entry::size).filter(|&size| Self::default().is_keepable(size));
        let for_sketches = room - (room / KEPT_DIVISOR).min(keepable.sum());
        let floors = [MAX_FLOOR, 16 << 10, 4 << 10, 1 << 10, MIN_SKETCH_BYTES]
            .map(|floor| (MAX_THOUSANDTHS, floor));
        let shares = [MAX_THOUSANDTHS, 15, 10, 5, 2, 1, 0].map(|thousandths| (thousandths, 0));
        let mut choices = floors.into_iter().chain(shares).map(|(thousandths, floor)| {
            let quota = Self { thousandths, floor, ..Self::default() };
            let rooms = listing.iter().map(|entry| quota.of(entry.size())).filter(|&room| room > 0);
            (quota, rooms.map(|room| room + SKETCH_OVERHEAD).sum::<u64>())
        });
        let chosen = choices.find(|(_, used)| *used <= for_sketches + SKETCH_OVERHEAD);
        let (quota, used) = chosen.expect("the last choice takes nothing");
        Self { kept: room.saturating_sub(used), ..quota }
    }

    /// The bytes for the sketch of a file.
    pub fn of(self, size: u64) -> u64 {
        let room = (size / 1000 * self.thousandths).max(size.min(self.floor));
        if room < size.min(MIN_SKETCH_BYTES) || size == 0 { 0 } else { room }
    }

    /// Whether a file is too large to be its own sketch, and small enough to be kept.
    pub fn is_keepable(self, size: u64) -> bool {
        (self.of(size) + 1..=kept::MAX_SIZE).contains(&size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tree::Kind;

    #[test]
    fn the_default_is_64_mib_or_a_fiftieth_and_never_a_tenth_of_the_disk() {
        let room = |files: usize, free: u64| {
            let file = Entry {
                kind: Kind::File { size: 10_000_000, hash: None },
                ..Entry::example("a", 0)
            };
            let quota = Quota::by_default(&vec![file; files], Some(free));
            quota.kept + files as u64 * (quota.of(10_000_000) + SKETCH_OVERHEAD)
        };
        assert_eq!(room(10, 1 << 40), 64 << 20);
        assert_eq!(room(1000, 1 << 40), 200_000_000);
        assert_eq!(room(1000, 500_000_000), 50_000_000);
    }
}
