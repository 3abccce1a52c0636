//! Patches that need no sketch from the receiver, because the sender knows their bases.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use rayon::prelude::*;

use super::Sender;
use super::basis_finder::{BasisFinder, Rival, Versions, remembered_near};
use super::changes::Changes;
use crate::delta::{Delta, Method, diff, exact_diff};
use crate::edit::{self, ReadAt};
use crate::protocol::{Revision, Sketching};
use crate::sketch::Seed;
use crate::store::LiveFile;
use crate::tree::{self, Entry, Time};

/// A changed file up to this size is sent whole, without waiting for a round trip. This limit and
/// the next two are chosen: they trade bytes against that round trip.
const WHOLE_CHANGED: u64 = 1024;
/// A new file up to this size is sent whole too, unless a removal means that it may be a rename.
const WHOLE_NEW: u64 = 16 << 10;
/// Those two rules apply only to a pass with at most this many changed entries.
const FEW_FILES: usize = 64;

/// A delta to one consistent version of a file.
pub struct Prepared {
    pub delta: Delta,
    pub hash: [u8; 32],
    /// The receiver's file that the delta starts from, if it has a use for one.
    pub basis: Option<Entry>,
    /// The receiver may have a far better basis, so it is to be asked first.
    pub is_tentative: bool,
    file_size: u64,
    mtime: Time,
}

impl Prepared {
    /// `None` if `new` did not hold still while it was hashed.
    pub fn new(
        new: &LiveFile,
        hash: [u8; 32],
        delta: Delta,
        basis: Option<&Entry>,
    ) -> Option<Self> {
        let (basis, file_size, mtime) = (basis.cloned(), new.file_size, new.mtime);
        new.held_still(&hash).then_some(Self {
            delta,
            hash,
            basis,
            is_tentative: false,
            file_size,
            mtime,
        })
    }

    /// The bytes that the delta does not copy from the old version as they are.
    pub fn new_bytes(&self) -> u64 {
        if self.delta.is_identity() {
            0
        } else {
            self.delta.literal_len(self.file_size) + self.delta.corrections
        }
    }

    /// Whether most of the file is new, so that another basis may be far better.
    pub fn is_poor(&self) -> bool {
        self.new_bytes() > self.file_size / 2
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

/// The contents of a file at the receiver: from the sender's own file, or from the index.
pub fn open_version(sender: &Sender, old: &Entry) -> Option<Box<dyn ReadAt + Send>> {
    let index = &sender.context.index;
    let own = sender.open_file(old).ok();
    let own = own.filter(|own| {
        (own.file_size, own.mtime, own.packed_len()) == (old.size(), old.attrs.mtime, None)
    });
    let stored = old
        .kind
        .hash()
        .filter(|_| own.as_ref().is_none_or(|own| !own.stamp.unchanged_since(&old.stamp)));
    let stored = stored.and_then(|hash| {
        index.kept(hash).or_else(|| Some(index.sketch(hash)?.whole_file()?.to_vec()))
    });
    match stored {
        Some(contents) => Some(Box::new(contents)),
        None => Some(Box::new(own.filter(|own| own.stamp.inode == old.stamp.inode)?)),
    }
}

/// A patch from the contents of `old`, if the sender has them.
pub fn against(
    sender: &Sender,
    old: &Entry,
    new: &LiveFile,
    seed: &Seed,
) -> io::Result<Option<Prepared>> {
    let Some(contents) = open_version(sender, old).filter(|_| new.packed_len().is_none()) else {
        return Ok(None);
    };
    let hash = new.hash()?;
    let is_equal =
        contents.size() == new.size() && edit::hash_prefix(&*contents, new.size())? == hash;
    let delta = if is_equal {
        Delta::identity(new.size())
    } else {
        let delta = match sender.aligning.admits(new.size()) {
            true => diff(&*contents, new, seed, None)?,
            false => exact_diff(&*contents, new, seed)?,
        };
        Delta { large: false, ..delta }
    };
    Ok(Prepared::new(new, hash, delta, Some(old)))
}

/// A patch from `old`, the version that is remembered at the file's own path: by its sketch, or else
/// from a kept copy. `None` if the receiver must be asked.
pub fn from_memory(
    sender: &Sender,
    old: &Entry,
    new: &LiveFile,
    revision: Revision,
    seed: &Seed,
) -> io::Result<Option<Prepared>> {
    let Some(old_hash) = old.kind.hash() else { return Ok(None) };
    let sketch = sender.context.index.sketch(old_hash);
    let (hash, advance) = rayon::join(
        || new.hash(),
        || sketch.as_ref().map(|sketch| sketch.advance(new)).transpose(),
    );
    let hash = hash?;
    let (mut delta, remembered) = advance?.flatten().map(|advance| advance.finish(hash)).unzip();
    if *old_hash == hash {
        delta = Some(Delta::identity(new.size()));
    }
    if delta.as_ref().is_none_or(|delta| delta.is_dense(new.size()))
        && sender.may_choose_bases(revision)
        && new.packed_len().is_none()
        && sender.aligning.admits(new.size())
        && let Some(contents) = open_version(sender, old)
    {
        // An identity here would come from the changed file itself, whose time was put back.
        delta = Some(diff(&*contents, new, seed, delta.clone())?)
            .filter(|aligned| !aligned.is_identity())
            .or(delta);
    }
    let Some(mut delta) =
        delta.or_else(|| (new.size() <= WHOLE_CHANGED).then(|| Delta::whole(false)))
    else {
        return Ok(None);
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
    let basis = (!delta.copies.is_empty()).then_some(old);
    let prepared = Prepared::new(new, hash, delta, basis);
    if let Some(remembered) =
        remembered.flatten().filter(|_| prepared.is_some() && *old_hash != hash)
    {
        sender.context.patch_cache.keep_remembered(remembered);
    }
    Ok(prepared)
}

/// The patches for a pass that relies on memory. `listing` is the whole tree, if that is at hand.
pub fn prepare_changes(
    sender: &Sender,
    changes: &Changes,
    listing: Option<&[Entry]>,
    revision: Revision,
    seed: &Seed,
) -> Vec<(u32, Arc<Prepared>)> {
    if sender.memory.is_none() || sender.options.sketching == Sketching::Off {
        return Vec::new();
    }
    let files = Vec::from_iter(changes.pairs().zip(0..).filter(|((entry, _), _)| entry.is_file()));
    let own = files.iter().filter_map(|&((entry, before), file)| Some((file, entry, before?)));
    let make = |entry: &Entry, before: &Entry| {
        from_memory(sender, before, &sender.open_file(entry)?, revision, seed)
    };
    let mut made: HashMap<u32, Arc<Prepared>> =
        sender.context.patch_cache.patches(own.collect(), sender.may_choose_bases(revision), make);

    let open = files.iter().filter(|(_, file)| made.get(file).is_none_or(|patch| patch.is_poor()));
    let open = Vec::from_iter(open.copied());
    if !open.is_empty() && sender.may_choose_bases(revision) {
        let versions = Versions::replaced_by(sender, Some(changes));
        let near = if listing.is_none() { remembered_near(sender, changes) } else { Vec::new() };
        let held = listing
            .unwrap_or(&near)
            .iter()
            .filter(|old| tree::find(&changes.entries, &old.path).is_none());
        let wanted = Vec::from_iter(open.iter().map(|((entry, _), _)| *entry));
        let finder = BasisFinder::new(sender, *seed, &versions, held, &wanted).asking_the_index();
        let found = Vec::from_par_iter(open.par_iter().filter_map(|&((entry, before), file)| {
            let own = made.get(&file);
            let rival =
                if before.is_some() && own.is_none() { Rival::Sketches } else { Rival::Whole };
            let patch =
                finder.most_similar(entry, &sender.open_file(entry).ok()?, rival).ok()??;
            // Of a large file that is mostly new here, the receiver may know a better basis.
            let is_settled = !patch.is_poor() || own.is_some() || entry.size() <= WHOLE_NEW;
            let is_better =
                own.is_none_or(|own| patch.delta.cost(entry.size()) < own.delta.cost(entry.size()));
            is_better.then(|| (file, Arc::new(Prepared { is_tentative: !is_settled, ..patch })))
        }));
        made.extend(found);
    }

    let is_small =
        |entry: &Entry, before: Option<&Entry>| match before.and_then(|old| old.kind.file_size()) {
            Some(_) => entry.size() <= WHOLE_CHANGED,
            None => entry.size() <= WHOLE_NEW && changes.removed.is_empty(),
        };
    let few = changes.entries.len() <= FEW_FILES
        && !matches!(
            sender.options.sketching,
            Sketching::OneSided { .. } | Sketching::TwoSided { .. }
        );
    for &((entry, before), file) in open.iter().filter(|_| few) {
        if is_small(entry, before) && !made.contains_key(&file) {
            let whole =
                |new: LiveFile| Prepared::new(&new, new.hash().ok()?, Delta::whole(false), None);
            made.extend(
                sender.open_file(entry).ok().and_then(whole).map(|whole| (file, Arc::new(whole))),
            );
        }
    }
    let mut made = Vec::from_iter(made);
    made.sort_by_key(|made| made.0);
    made
}
