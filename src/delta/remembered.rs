//! What a sender remembers of a version that it has sent, and the delta from there to the next.
//!
//! An insertion moves every later block, so a sketch cannot be updated in place. But a large file
//! that changed in a few places need not be sketched anew. Its old sketch is kept, with the changes
//! since then. The next version is decoded against that *base*, and the changes are then applied to
//! what was found.

use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::choose::{Delta, LOCAL_ROUNDS, literal_len, normalise_copies};
use super::reuse;
use crate::edit::{self, Match, ReadAt};
use crate::sketch::one_sided::{Decoder, Sketch, rounds};

/// Rounds cost a few hundred bytes, so they are run only if they could save more than this. A tuned
/// value.
const MAX_BYTES_WITHOUT_ROUNDS: u64 = 1024;
/// A smaller file is always sketched anew. Chosen: that takes a few milliseconds.
const MIN_SIZE_TO_KEEP_BASE: u64 = 1 << 20;
/// The changes since the base may use one in this many of the places that it can follow. Chosen: the
/// rest is for the next change.
const KEPT_PLACES_DIVISOR: u64 = 4;
/// The most new bytes in those changes. Chosen: a later change that is too large for the sketch may
/// send them again.
const MAX_KEPT_LITERALS: u64 = 4096;
/// The leaves of a remembered sketch. Each that is changed or deleted counts as a place.
const LEAF_BYTES: u64 = 32;
/// How the stored form begins if it has changes. Without them it is the sketch's own.
const MAGIC: [u8; 8] = *b"edsyncr1";

pub struct Remembered {
    base: Arc<Sketch>,
    /// `None` if the base is of this very version.
    changes: Option<Changes>,
}

/// How to build the remembered version from the base's.
#[derive(Serialize, Deserialize)]
struct Changes {
    hash: [u8; 32],
    steps: Vec<Step>,
}

/// Some new bytes, and then a copy from the base.
#[derive(Serialize, Deserialize)]
struct Step {
    #[serde(with = "serde_bytes")]
    literals: Vec<u8>,
    from: u64,
    len: u64,
}

/// A delta from memory, and how to remember the version that it leads to.
pub struct Advance {
    pub delta: Delta,
    next: Option<(Arc<Sketch>, Vec<Step>)>,
}

impl Advance {
    /// `hash` is that of the new version. The second result is `None` if that must be sketched.
    pub fn finish(self, hash: [u8; 32]) -> (Delta, Option<Remembered>) {
        let remember = |(base, steps)| Remembered { base, changes: Some(Changes { hash, steps }) };
        (self.delta, self.next.map(remember))
    }
}

impl From<Sketch> for Remembered {
    fn from(sketch: Sketch) -> Self {
        Self { base: sketch.into(), changes: None }
    }
}

impl Remembered {
    pub fn file_hash(&self) -> &[u8; 32] {
        self.changes.as_ref().map_or(self.base.file_hash(), |changes| &changes.hash)
    }

    /// The contents of a file that is so small that it is remembered whole.
    pub fn whole_file(&self) -> Option<&[u8]> {
        self.base.whole_file()
    }

    /// Whether the base is no larger than a new sketch for `room` bytes would be, give or take an
    /// eighth.
    pub fn fits(&self, room: u64) -> bool {
        self.base.k() <= Sketch::k_within(self.base.file_size(), room + room / 8)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let Some(changes) = &self.changes else { return self.base.to_bytes() };
        let mut bytes =
            postcard::to_extend(changes, MAGIC.to_vec()).expect("a vector takes any length");
        bytes.extend(checksum(&bytes));
        bytes.extend(self.base.to_bytes());
        bytes
    }

    /// `None` if the bytes are damaged.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let Some(rest) = bytes.strip_prefix(&MAGIC) else {
            return Sketch::from_bytes(bytes).ok().map(Self::from);
        };
        let (changes, rest) = postcard::take_from_bytes::<Changes>(rest).ok()?;
        let sketch = rest.strip_prefix(&checksum(&bytes[..bytes.len() - rest.len()]))?;
        let base = Sketch::from_bytes(sketch).ok().filter(|base| base.whole_file().is_none())?;
        let copied = changes.steps.iter().try_fold(0, |sum: u64, step| {
            step.from.checked_add(step.len).filter(|&end| end <= base.file_size())?;
            sum.checked_add(step.len)
        });
        // Offsets must fit in a signed integer.
        copied.filter(|&copied| copied < 1 << 62)?;
        Some(Self { base: base.into(), changes: Some(changes) })
    }

    /// The delta to `new`. `None` if the sketch contradicts itself, or if rounds with the receiver
    /// could save much more.
    pub fn advance(&self, new: &dyn ReadAt) -> io::Result<Option<Advance>> {
        if let Some(old) = self.base.whole_file() {
            let decoder = rounds::run_locally(&old, new, self.base.seed(), LOCAL_ROUNDS)?;
            let delta = Delta::from_both(&old, new, decoder.matches())?;
            return Ok(Some(Advance { delta, next: None }));
        }
        let decoder = self.base.decode(new).map_err(io::Error::other)?;
        if decoder.contradicted() {
            return Ok(None);
        }
        let (delta, known_literals) = match &self.changes {
            None => (Delta::from_decoder(&decoder, new)?, 0),
            Some(changes) => (changes.delta(&decoder, new)?, changes.literal_len()),
        };
        // Rounds can save at most the bytes of the base that are still unknown, and with them the
        // bytes that were added since.
        let at_stake = match decoder.unknown_len() {
            0 => 0,
            unknown => delta.literal_len(new.size()).min(unknown + known_literals),
        };
        if at_stake > MAX_BYTES_WITHOUT_ROUNDS {
            return Ok(None);
        }
        let next = self.steps_to(&decoder, new)?.map(|steps| (self.base.clone(), steps));
        Ok(Some(Advance { delta, next }))
    }

    /// The steps from the base to `new`, if they are few enough to keep.
    fn steps_to(&self, decoder: &Decoder, new: &dyn ReadAt) -> io::Result<Option<Vec<Step>>> {
        let matched: u64 = decoder.matches().iter().map(|known| known.len).sum();
        let leaves = self.base.file_size().saturating_sub(matched) / LEAF_BYTES;
        let places = leaves.max(decoder.matches().len() as u64);
        let is_wanted = new.size() >= MIN_SIZE_TO_KEEP_BASE
            && places <= u64::from(self.base.k()) / KEPT_PLACES_DIVISOR;
        let Some(base) = decoder.old(new).filter(|_| is_wanted) else { return Ok(None) };
        let mut copies = normalise_copies(decoder.matches().to_vec());
        reuse::extend(&mut copies, &base, new)?;
        if literal_len(&copies, new.size()) > MAX_KEPT_LITERALS {
            return Ok(None);
        }
        let mut done = 0;
        let end = Match { old: 0, new: new.size(), len: 0 };
        let steps = copies.into_iter().chain([end]).map(|copy| {
            let literals = edit::read_range(new, done..copy.new)?;
            done = copy.new_end();
            Ok(Step { literals, from: copy.old, len: copy.len })
        });
        steps.collect::<io::Result<_>>().map(Some)
    }
}

fn checksum(bytes: &[u8]) -> [u8; 8] {
    edit::truncate_hash(blake3::hash(bytes).as_bytes())
}

impl Changes {
    fn literal_len(&self) -> u64 {
        self.steps.iter().map(|step| step.literals.len() as u64).sum()
    }

    /// Each step's copy, from the base to the remembered version.
    fn copies(&self) -> Vec<Match> {
        let mut done = 0;
        let copy = |step: &Step| {
            let new = done + step.literals.len() as u64;
            done = new + step.len;
            Match { old: step.from, new, len: step.len }
        };
        self.steps.iter().map(copy).collect()
    }

    /// From the remembered version to `new`, which `decoder` has compared with the base.
    fn delta(&self, decoder: &Decoder, new: &dyn ReadAt) -> io::Result<Delta> {
        let copies = self.copies();
        let matches = compose(&copies, decoder.matches());
        match decoder.old(new) {
            Some(base) => Delta::from_both(
                &Changed { base: &base, steps: &self.steps, copies },
                new,
                &matches,
            ),
            None => Delta::from_blocks(matches, new),
        }
    }
}

/// What two later versions share, from what each shares with the base. `first` is sorted by offset in
/// its own version, and `second` by offset in the base.
fn compose(first: &[Match], second: &[Match]) -> Vec<Match> {
    let shared = first.iter().flat_map(|one| {
        let later = &second[second.partition_point(|other| other.old_end() <= one.old)..];
        later.iter().take_while(|other| other.old < one.old_end()).map(|other| {
            let (start, end) = (one.old.max(other.old), one.old_end().min(other.old_end()));
            Match {
                old: one.new + (start - one.old),
                new: other.new + (start - other.old),
                len: end - start,
            }
        })
    });
    let mut shared = Vec::from_iter(shared.filter(|known| known.len > 0));
    Match::coalesce(&mut shared);
    shared
}

/// The remembered version, as the base with the changes applied.
struct Changed<'a> {
    base: &'a dyn ReadAt,
    steps: &'a [Step],
    copies: Vec<Match>,
}

impl ReadAt for Changed<'_> {
    fn size(&self) -> u64 {
        self.copies.last().map_or(0, Match::new_end)
    }

    fn read_at(&self, mut offset: u64, mut buf: &mut [u8]) -> io::Result<()> {
        while !buf.is_empty() {
            let at = self.copies.partition_point(|copy| copy.new_end() <= offset);
            let copy = self.copies.get(at).ok_or(io::ErrorKind::UnexpectedEof)?;
            let end = if offset < copy.new { copy.new } else { copy.new_end() };
            let piece;
            (piece, buf) = buf.split_at_mut((end - offset).min(buf.len() as u64) as usize);
            if offset < copy.new {
                let literals = &self.steps[at].literals;
                let start = literals.len() - (copy.new - offset) as usize;
                piece.copy_from_slice(&literals[start..][..piece.len()]);
            } else {
                self.base.read_at(copy.from(offset).old, piece)?;
            }
            offset += piece.len() as u64;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::delta::Method;
    use crate::edit::Recovery;
    use crate::edit::testing::{Dice, Placement, Shape};
    use crate::sketch::one_sided::Purpose;

    fn sketched(file: &Vec<u8>, k: u32) -> Remembered {
        Sketch::for_purpose(file, &[7; 32].into(), k, Purpose::Memory).unwrap().into()
    }

    /// Checks that the delta has the exact edits, and returns how `new` is remembered.
    fn advance(remembered: &Remembered, old: &Vec<u8>, new: &Vec<u8>) -> Option<Remembered> {
        let advance = remembered.advance(new).unwrap().unwrap();
        let (delta, next) = advance.finish(blake3::hash(new).into());
        let Recovery::Edits(edits) = edit::align(old, new, 200).unwrap() else { panic!("LARGE") };
        assert_eq!(delta.method, Method::Edits { distance: edits.len() as u32 });
        for Match { old: from, new: to, len } in delta.copies {
            assert!(old[from as usize..][..len as usize] == new[to as usize..][..len as usize]);
        }
        next.map(|next| Remembered::from_bytes(&next.to_bytes()).unwrap())
    }

    #[test]
    fn a_base_serves_many_versions_and_is_then_replaced() {
        let mut dice = Dice::new(1);
        for shape in [Shape::Random, Shape::Text] {
            let mut old = dice.string(shape, 1_100_000);
            let (mut remembered, mut sketches) = (sketched(&old, 200), 0);
            for placement in Placement::ALL.into_iter().cycle().take(30) {
                let mut new = dice.edited(&old, 6, placement);
                let appended = dice.below(40);
                new.extend(dice.string(shape, appended));
                remembered = advance(&remembered, &old, &new).unwrap_or_else(|| {
                    sketches += 1;
                    sketched(&new, 200)
                });
                assert_eq!(remembered.file_hash(), blake3::hash(&new).as_bytes());
                old = new;
            }
            assert!((1..5).contains(&sketches), "{shape:?}: {sketches} new sketches");
        }
    }

    #[test]
    fn the_stored_form_is_pinned_and_any_damage_is_noticed() {
        let mut versions = [(); 3].map(|()| vec![0; 1 << 20]);
        versions.iter_mut().for_each(|file| blake3::Hasher::new().finalize_xof().fill(file));
        versions[1..].iter_mut().for_each(|file| file.insert(1000, b'!'));
        versions[2].remove(500_000);
        versions[2].push(b'?');
        let made = advance(&sketched(&versions[0], 12), &versions[0], &versions[1]).unwrap();
        let stored = include_bytes!("../../tests/golden/remembered-1.sk");
        assert!(made.to_bytes() == stored);
        advance(&Remembered::from_bytes(stored).unwrap(), &versions[1], &versions[2]);
        for at in 0..stored.len() {
            let mut flipped = stored.to_vec();
            flipped[at] ^= 4;
            assert!(Remembered::from_bytes(&flipped).is_none(), "{at}");
            assert!(Remembered::from_bytes(&stored[..at]).is_none(), "{at}");
        }
    }
}
