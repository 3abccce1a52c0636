//! Patches made from memory, before the receiver is asked anything. Mirrors of one source share a
//! workshop, so that those at the same version share the work.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use rayon::prelude::*;

use super::Sender;
use super::memory::Changes;
use crate::delta::compress::Effort;
use crate::delta::pack::Bundle;
use crate::delta::{Delta, Method};
use crate::edit::ReadAt;
use crate::protocol::Sketching;
use crate::store::LiveFile;
use crate::tree::{Entry, RelPath, Stamp, Time};

/// A changed file this small goes whole rather than wait for a round trip, and so does a new file
/// up to the second size, as long as there are few and none may be a rename.
const WHOLE_CHANGED: u64 = 1024;
const WHOLE_NEW: u64 = 16 << 10;
const FEW_FILES: usize = 64;
/// The caches start afresh at so many entries.
const KEPT_PATCHES: usize = 4096;
const KEPT_BUNDLES: usize = 8;
const MAX_KEPT_BUNDLE: usize = 1 << 20;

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

    /// `file` as that version. If it has changed other than by growing, the hash will show it.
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
type Order = (RelPath, Option<[u8; 32]>, Stamp);

#[derive(Default)]
pub struct PatchCache {
    /// Held while patches or sketches are made, never while a link is waited for.
    patches: Mutex<HashMap<Order, Option<Arc<Prepared>>>>,
    bundles: Mutex<HashMap<blake3::Hash, Arc<Vec<u8>>>>,
}

impl PatchCache {
    /// Keeps other mirrors waiting, so that they find the work done instead of doing it too.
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
        let orders: Vec<(u32, &Entry, Order)> = files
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
        let make = |(file, entry, order): &(u32, &Entry, Order)| {
            let kept = patches.get(order).filter(|_| !entry.stamp.racy).cloned();
            (
                *file,
                kept.unwrap_or_else(|| {
                    prepare(sender, entry, order.1).ok().flatten().map(Arc::new)
                }),
            )
        };
        let made: Vec<_> = orders.par_iter().map(make).collect();
        if patches.len() > KEPT_PATCHES {
            patches.clear();
        }
        let kept =
            orders.into_iter().zip(&made).map(|((_, _, order), made)| (order, made.1.clone()));
        patches.extend(
            kept.filter(|kept| kept.1.as_ref().is_none_or(|made| made.delta.copies.len() < 2048))
                .take(KEPT_PATCHES),
        );
        made.into_iter().filter_map(|(file, prepared)| Some((file, prepared?))).collect()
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

/// `None` if the receiver must be asked.
fn prepare(
    sender: &Sender,
    entry: &Entry,
    old_hash: Option<[u8; 32]>,
) -> io::Result<Option<Prepared>> {
    let new = sender.open_file(entry)?;
    let sketch = old_hash.and_then(|hash| sender.context.index.sketch(&hash));
    let (hash, delta) = rayon::join(
        || new.hash().map(|hash| new.held_still(&hash).then_some(hash)),
        || sketch.as_ref().map(|sketch| Delta::from_memory(sketch, &new)).transpose(),
    );
    let Some(hash) = hash? else { return Ok(None) };
    let mut delta = match delta?.flatten() {
        _ if old_hash == Some(hash) => Delta::identity(new.size()),
        Some(delta) => delta,
        None if old_hash.is_none() || new.size() <= WHOLE_CHANGED => Delta::whole(false),
        None => return Ok(None),
    };
    // A threshold means what it does without memory: the edits up to k, and else the whole file.
    if let Sketching::OneSided { k } | Sketching::TwoSided { k } = sender.options.sketching {
        match delta.method {
            Method::Edits { distance } if distance <= k => {}
            Method::Edits { .. } => delta = Delta::whole(true),
            _ => return Ok(None),
        }
    }
    Ok(Some(Prepared { delta, hash, file_size: new.file_size, mtime: new.mtime }))
}
