//! Which versions are kept as copies. A sender learns for each file whether that pays.
//!
//! A copy has *credit*. A new file gets a little, if there is room. A change that needed a copy gives
//! the most, and one that did not takes some away. Without credit, no copy is kept.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::quota::Quota;
use super::sent::{Sent, Spread};
use crate::delta::compress::ASSUMED_RATIO;
use crate::delta::kept;
use crate::edit::{ReadAt, read_range};
use crate::store::{Index, KeptCopy, LiveFile, MirrorId};
use crate::tree::RelPath;

/// Chosen: a new file outlasts one small change, a rewritten one two, and a proven one three.
const TRIAL_CREDIT: u8 = 2;
const RETRIAL_CREDIT: u8 = 3;
const FULL_CREDIT: u8 = 4;
/// A larger file loses all its credit at once. Chosen: its copy takes longer than a small change does.
const MAX_LENIENT_SIZE: u64 = 8 << 20;

pub struct Keeper<'a> {
    index: &'a Index,
    mirror: MirrorId,
    quota: Quota,
    /// The room that is left for copies on trial.
    room: OnceLock<AtomicU64>,
}

/// The credit of a version, from that of the version before. `None` for a new file.
fn credit(before: Option<u8>, spread: Option<Spread>, size: u64) -> u8 {
    match (spread, before) {
        (Some(Spread::Throughout), _) => FULL_CREDIT,
        // Only a copy can show whether anything of the old version is left in a rewritten file.
        (Some(Spread::Rewritten), Some(0)) => RETRIAL_CREDIT,
        (_, None) => TRIAL_CREDIT,
        (Some(Spread::AtTheEnd), _) => 0,
        (_, Some(_)) if size > MAX_LENIENT_SIZE => 0,
        (_, Some(before)) => before.saturating_sub(1),
    }
}

impl<'a> Keeper<'a> {
    pub fn new(index: &'a Index, mirror: MirrorId, quota: Quota) -> Self {
        Self { index, mirror, quota, room: OnceLock::new() }
    }

    /// About how many bytes a copy of such a file would take.
    pub fn expected_len(&self, size: u64) -> u64 {
        if self.quota.is_keepable(size) && self.quota.kept > 0 { size / ASSUMED_RATIO } else { 0 }
    }

    /// The copy to keep of `file`, if any. Call this before its entry is stored.
    pub fn copy(
        &self,
        path: &RelPath,
        sent: Option<&Sent>,
        file: &LiveFile,
        hash: [u8; 32],
    ) -> Option<KeptCopy> {
        let expected = self.expected_len(file.size());
        (expected > 0 && file.packed_len().is_none() && self.index.kept_credit(&hash).is_none())
            .then_some(())?;
        let before =
            self.index.entry(self.mirror, path).and_then(|before| before.kind.hash().copied());
        let before = before.map(|before| self.index.kept_credit(&before).unwrap_or(0));
        let credit = credit(before, sent.and_then(|sent| sent.spread), file.size());
        let room = self.room.get_or_init(|| {
            self.quota.kept.saturating_sub(self.index.kept_bytes(self.mirror)).into()
        });
        // Some files compress far better than expected, so any that might fit is tried.
        let room_for_it = if before.is_none() && credit == TRIAL_CREDIT {
            room.load(Relaxed)
        } else {
            self.quota.kept
        };
        let is_untried = credit < FULL_CREDIT && before.is_none_or(|before| before == 0);
        let is_wanted = credit > 0
            && room_for_it > expected / ASSUMED_RATIO
            && (!is_untried || kept::is_compressible(file).ok()?);
        let contents = is_wanted.then(|| read_range(file, 0..file.size()).ok())??;
        let stored = (blake3::hash(&contents) == hash).then(|| kept::pack(&contents).ok())??;
        let _ = room
            .fetch_update(Relaxed, Relaxed, |room| Some(room.saturating_sub(stored.len() as u64)));
        Some(KeptCopy { hash, credit, stored })
    }

    pub fn store(&self, copies: Vec<KeptCopy>) {
        self.index.keep(self.mirror, &copies, self.quota.kept);
    }
}
