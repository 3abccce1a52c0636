//! Mirrors of one source share a [`PatchCache`], so that those at the same version share the work.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use rayon::prelude::*;

use super::prepared::Prepared;
use crate::delta::Remembered;
use crate::delta::coder::{Mixing, Packed};
use crate::delta::compress::CompressionBudget;
use crate::delta::pack::Bundle;
use crate::tree::{Entry, RelPath, Stamp};

/// Each cache is cleared when it outgrows its limit on entries. The limits are chosen: they trade
/// memory against work that mirrors repeat.
const KEPT_PATCHES: usize = 4096;
const KEPT_BUNDLES: usize = 8;
const KEPT_REMEMBERED: usize = 32;
/// A bundle with more new bytes than this is not cached. Chosen to bound memory.
const MAX_KEPT_BUNDLE: usize = 1 << 20;
/// A patch with this many copies or more is not cached. Chosen to bound memory.
const MAX_KEPT_COPIES: usize = 2048;

/// The path, the hash of the version that the mirror has, the stamp of the new one, and whether the
/// patch may have corrections.
type PatchKey = (RelPath, [u8; 32], Stamp, bool);
/// What a bundle holds, whether only bytes count, and whether the mixer may be used.
type BundleKey = (blake3::Hash, bool, bool);
/// Locked while its bundle is packed.
type BundleSlot = Mutex<Option<Arc<Packed>>>;

#[derive(Default)]
pub struct PatchCache {
    /// Held while patches or sketches are made, never while a link is waited for.
    patches: Mutex<HashMap<PatchKey, Option<Arc<Prepared>>>>,
    bundles: Mutex<HashMap<BundleKey, Arc<BundleSlot>>>,
    /// How the versions that patches lead to can be remembered without a new sketch, by their hashes.
    remembered: Mutex<HashMap<[u8; 32], Remembered>>,
}

impl PatchCache {
    /// Locks the cache. Other mirrors wait, and then find the work done instead of repeating it.
    pub(super) fn occupy(&self) -> MutexGuard<'_, impl Sized> {
        self.patches.lock()
    }

    /// The patch for each of `files`, from its old version to its new one. `make` is called for those
    /// that are not cached.
    pub(super) fn patches(
        &self,
        files: Vec<(u32, &Entry, &Entry)>,
        may_correct: bool,
        make: impl Fn(&Entry, &Entry) -> io::Result<Option<Prepared>> + Sync,
    ) -> HashMap<u32, Arc<Prepared>> {
        let jobs = Vec::from_iter(files.into_iter().filter_map(|(file, new, old)| {
            Some((file, (new, old), (new.path.clone(), *old.kind.hash()?, new.stamp, may_correct)))
        }));
        let mut patches = self.patches.lock();
        let made = Vec::from_par_iter(jobs.par_iter().map(|(file, (new, old), patch_key)| {
            let kept = patches.get(patch_key).filter(|_| !new.stamp.racy).cloned();
            (*file, kept.unwrap_or_else(|| make(new, old).ok().flatten().map(Arc::new)))
        }));
        if patches.len() > KEPT_PATCHES {
            patches.clear();
        }
        let kept = jobs
            .into_iter()
            .zip(&made)
            .map(|((_, _, patch_key), made)| (patch_key, made.1.clone()));
        patches.extend(
            kept.filter(|kept| {
                kept.1.as_ref().is_none_or(|made| made.delta.copies.len() < MAX_KEPT_COPIES)
            })
            .take(KEPT_PATCHES),
        );
        made.into_iter().filter_map(|(file, prepared)| Some((file, prepared?))).collect()
    }

    pub(super) fn keep_remembered(&self, remembered: Remembered) {
        let mut kept = self.remembered.lock();
        if kept.len() >= KEPT_REMEMBERED {
            kept.clear();
        }
        kept.insert(*remembered.file_hash(), remembered);
    }

    pub(super) fn take_remembered(&self, hash: &[u8; 32]) -> Option<Remembered> {
        self.remembered.lock().remove(hash)
    }

    pub(super) fn pack(
        &self,
        bundle: &Bundle,
        budget: CompressionBudget,
        mixing: Mixing,
    ) -> io::Result<Arc<Packed>> {
        if bundle.literals.len() > MAX_KEPT_BUNDLE {
            return bundle.pack(budget, mixing).map(Arc::new);
        }
        let key = (bundle.fingerprint(), budget.is_unlimited, mixing != Mixing::Never);
        let mut bundles = self.bundles.lock();
        if bundles.len() >= KEPT_BUNDLES && !bundles.contains_key(&key) {
            bundles.clear();
        }
        let slot = bundles.entry(key).or_default().clone();
        drop(bundles);
        let mut slot = slot.lock();
        match &*slot {
            Some(packed) => Ok(packed.clone()),
            None => Ok(slot.insert(bundle.pack(budget, mixing)?.into()).clone()),
        }
    }
}
