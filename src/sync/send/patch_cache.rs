//! Patches made from memory, before the receiver is asked anything. Mirrors of one source share a
//! [`PatchCache`], so that those at the same version share the work.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use rayon::prelude::*;

use super::Sender;
use super::memory::Changes;
use crate::delta::compress::Effort;
use crate::delta::pack::Bundle;
use crate::delta::{Delta, Method, Remembered};
use crate::edit::ReadAt;
use crate::protocol::Sketching;
use crate::store::LiveFile;
use crate::tree::{Entry, RelPath, Stamp, Time};

/// A changed file up to this size is sent whole, without waiting for a round trip. This limit and
/// the next two are chosen: they trade bytes against that round trip.
const WHOLE_CHANGED: u64 = 1024;
/// A new file up to this size is sent whole too, unless a removal means that it may be a rename.
const WHOLE_NEW: u64 = 16 << 10;
/// Those two rules apply only to a pass with at most this many changed entries.
const FEW_FILES: usize = 64;
/// Each cache is cleared when it outgrows its limit on entries. The limits are chosen: they trade
/// memory against work that mirrors repeat.
const KEPT_PATCHES: usize = 4096;
const KEPT_BUNDLES: usize = 8;
const KEPT_REMEMBERED: usize = 32;
/// A bundle with more new bytes than this is not cached. Chosen to bound memory.
const MAX_KEPT_BUNDLE: usize = 1 << 20;
/// A patch with this many copies or more is not cached. Chosen to bound memory.
const MAX_KEPT_COPIES: usize = 2048;

/// A delta to one consistent version of a file.
pub struct Prepared {
    pub delta: Delta,
    pub hash: [u8; 32],
    file_size: u64,
    mtime: Time,
}

impl Prepared {
    /// The bytes that the delta does not copy from the old version.
    pub fn new_bytes(&self) -> u64 {
        let copied: u64 = self.delta.copies.iter().map(|copy| copy.len).sum();
        if self.delta.is_identity() { 0 } else { self.file_size.saturating_sub(copied) }
    }

    /// Whether the receiver has this version already, with the size and time of `entry`.
    pub fn is_same_as(&self, entry: &Entry) -> bool {
        self.delta.is_identity()
            && (self.file_size, self.mtime) == (entry.size(), entry.attrs.mtime)
    }

    /// Whether `file` is still the version that the delta leads to.
    pub fn fits(&self, file: &LiveFile) -> bool {
        (file.file_size, file.mtime) == (self.file_size, self.mtime)
    }

    /// Limits `file` to that version. If it has changed other than by growing, the hash check
    /// fails.
    pub fn view(&self, file: LiveFile) -> io::Result<LiveFile> {
        let mut file = file.cut_to(self.file_size);
        file.mtime = self.mtime;
        if file.file_size == self.file_size {
            Ok(file)
        } else {
            Err(io::ErrorKind::UnexpectedEof.into())
        }
    }
}

/// The path, the hash of the version that the mirror has, and the stamp of the new one.
type PatchKey = (RelPath, Option<[u8; 32]>, Stamp);

#[derive(Default)]
pub struct PatchCache {
    /// Held while patches or sketches are made, never while a link is waited for.
    patches: Mutex<HashMap<PatchKey, Option<Arc<Prepared>>>>,
    bundles: Mutex<HashMap<blake3::Hash, Arc<Vec<u8>>>>,
    /// How the versions that patches lead to can be remembered without a new sketch, by their hashes.
    remembered: Mutex<HashMap<[u8; 32], Remembered>>,
}

impl PatchCache {
    /// Locks the cache. Other mirrors wait, and then find the work done instead of repeating it.
    pub(super) fn occupy(&self) -> MutexGuard<'_, impl Sized> {
        self.patches.lock()
    }

    pub(super) fn prepare(&self, sender: &Sender, changes: &Changes) -> Vec<(u32, Arc<Prepared>)> {
        let few = changes.entries.len() <= FEW_FILES;
        let files = changes
            .entries
            .iter()
            .zip(&changes.before)
            .zip(0..)
            .filter(|((entry, _), _)| entry.is_file());
        let jobs: Vec<(u32, &Entry, PatchKey)> = files
            .filter_map(|((entry, before), file)| {
                let hash = before.as_ref().and_then(|before| before.kind.hash()).copied();
                let whole = match before.as_ref().and_then(|before| before.kind.file_size()) {
                    Some(_) => entry.size() <= WHOLE_CHANGED,
                    None => entry.size() <= WHOLE_NEW && changes.removed.is_empty(),
                };
                (hash.is_some() || (whole && few))
                    .then(|| (file, entry, (entry.path.clone(), hash, entry.stamp)))
            })
            .collect();
        let mut patches = self.patches.lock();
        let make = |(file, entry, patch_key): &(u32, &Entry, PatchKey)| {
            let kept = patches.get(patch_key).filter(|_| !entry.stamp.racy).cloned();
            (
                *file,
                kept.unwrap_or_else(|| {
                    prepare(sender, entry, patch_key.1).ok().flatten().map(Arc::new)
                }),
            )
        };
        let made: Vec<_> = jobs.par_iter().map(make).collect();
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

    fn keep_remembered(&self, remembered: Remembered) {
        let mut kept = self.remembered.lock();
        if kept.len() >= KEPT_REMEMBERED {
            kept.clear();
        }
        kept.insert(*remembered.file_hash(), remembered);
    }

    pub(super) fn take_remembered(&self, hash: &[u8; 32]) -> Option<Remembered> {
        self.remembered.lock().remove(hash)
    }

    pub(super) fn compress(&self, bundle: &Bundle, effort: Effort) -> io::Result<Arc<Vec<u8>>> {
        if bundle.literals.len() > MAX_KEPT_BUNDLE {
            return bundle.compress(effort).map(Arc::new);
        }
        let mut key = blake3::Hasher::new();
        let key = key
            .update(&bundle.literals.len().to_le_bytes())
            .update(&bundle.literals)
            .update(&bundle.context)
            .finalize();
        let mut bundles = self.bundles.lock();
        if let Some(packed) = bundles.get(&key) {
            return Ok(packed.clone());
        }
        if bundles.len() >= KEPT_BUNDLES {
            bundles.clear();
        }
        Ok(bundles.entry(key).insert_entry(bundle.compress(effort)?.into()).get().clone())
    }
}

/// Makes a patch from memory. `None` if the receiver must be asked.
fn prepare(
    sender: &Sender,
    entry: &Entry,
    old_hash: Option<[u8; 32]>,
) -> io::Result<Option<Prepared>> {
    let new = sender.open_file(entry)?;
    let sketch = old_hash.and_then(|hash| sender.context.index.sketch(&hash));
    let (hash, advance) = rayon::join(
        || new.hash(),
        || sketch.as_ref().map(|sketch| sketch.advance(&new)).transpose(),
    );
    let hash = hash?;
    if !new.held_still(&hash) {
        return Ok(None);
    }
    let (delta, remembered) = advance?.flatten().map(|advance| advance.finish(hash)).unzip();
    let mut delta = match delta {
        _ if old_hash == Some(hash) => Delta::identity(new.size()),
        Some(delta) => delta,
        None if old_hash.is_none() || new.size() <= WHOLE_CHANGED => Delta::whole(false),
        None => return Ok(None),
    };
    // A threshold k means the same as without memory: send the edits if there are at most k, and
    // otherwise the whole file.
    if let Sketching::OneSided { k } | Sketching::TwoSided { k } = sender.options.sketching {
        match delta.method {
            Method::Edits { distance } if distance <= k => {}
            Method::Edits { .. } => delta = Delta::whole(true),
            _ => return Ok(None),
        }
    }
    if let Some(remembered) = remembered.flatten().filter(|_| old_hash != Some(hash)) {
        sender.context.patch_cache.keep_remembered(remembered);
    }
    Ok(Some(Prepared { delta, hash, file_size: new.file_size, mtime: new.mtime }))
}
