//! Rebuilds the sketched folder from a copy and checks it, without writing to the copy.

use std::io;
use std::time::{SystemTime, UNIX_EPOCH};

use super::bases::{self, Guess};
use super::guards::{self, Removals};
use super::journal::Journal;
use super::snapshot::Snapshot;
use super::{attributes, manifest};
use crate::edit::ReadAt;
use crate::store::{Space, nearest_folder};
use crate::tree::{self, Attrs, Entry, Kind, RelPath, Time};
use crate::update::error::{Error, Result, about, damaged};
use crate::update::format::{FolderUpdate, Update};
use crate::update::pieces::Interleaved;
use crate::update::section::Rebuilt;

/// One sketch and the copy that it is applied to.
pub struct Rebuilder<'a> {
    pub update: &'a Update,
    pub folder: &'a FolderUpdate,
    pub copy: &'a Snapshot,
    /// What an interrupted run left.
    pub journal: Option<&'a Journal>,
}

/// The sketched folder, all of it checked against the sender's hashes.
pub struct NewFolder<'a> {
    /// With full hashes and attributes.
    pub entries: Vec<Entry>,
    /// Its files, one after another.
    pub contents: Interleaved<'a>,
    pub distance: Option<u32>,
    pub journal: Journal,
}

impl Rebuilder<'_> {
    fn large(&self) -> Error {
        Error::Large { k: self.update.k }
    }

    /// The manifest and its entries, if the guards allow them for this copy.
    pub fn manifest(&self) -> Result<(Vec<u8>, Vec<Entry>)> {
        let Self { update: Update { seed, contents, .. }, folder, copy, journal } = self;
        if folder.manifest.size() > manifest::MAX_BYTES {
            let limit = manifest::MAX_BYTES;
            return Err(damaged(format_args!("its manifest passes the limit of {limit} bytes")));
        }
        let own = manifest::encode(&copy.entries);
        let rebuilt = match journal {
            Some(journal) => Some(journal.manifest.clone()),
            None => folder.manifest.rebuild_in_memory(seed, &own)?,
        };
        let Some(bytes) = rebuilt else {
            return Err(match guards::lacks_samples(seed, &folder.samples, &copy.entries) {
                true => Error::OtherFolder("few or none of its paths are here".into()),
                false => self.large(),
            });
        };
        let entries = manifest::decode(&bytes)?;
        let [max_modes, max_times] = attributes::max_lens(entries.len());
        if bases::layout(&entries).size() != contents.size()
            || folder.modes.size() > max_modes
            || folder.times.size() > max_times
        {
            return Err(damaged("its sections do not fit its manifest"));
        }
        let is_known =
            journal.is_some() || folder.known_copies.contains(&guards::copy_id(seed, &own));
        Removals::of(&copy.entries, &entries).check(folder, is_known)?;
        Ok((bytes, entries))
    }

    /// The rest, from what [`Self::manifest`] returned and the guess that follows from it.
    pub fn finish<'g>(
        &self,
        manifest: Vec<u8>,
        mut entries: Vec<Entry>,
        guess: &'g Guess,
    ) -> Result<NewFolder<'g>> {
        let Rebuilt { bytes: contents, hashes } = self.contents(&entries, guess)?;
        for (entry, full) in entries.iter_mut().zip(hashes) {
            if let Kind::File { hash, .. } = &mut entry.kind {
                *hash = Some(full.into());
            }
        }
        let within = |k| guess.distance(&entries, &contents, k)?.ok_or_else(|| self.large());
        let distance = self.update.k.map(within).transpose()?;
        let (modes, times) = self.attributes(&entries, &guess.attrs())?;
        attributes::decode_modes(&modes, &mut entries)?;
        match &times {
            Some(times) => attributes::decode_times(self.folder.times_form, times, &mut entries)?,
            None => keep_own_times(&mut entries, &self.copy.entries),
        }
        Ok(NewFolder { entries, contents, distance, journal: Journal { manifest, modes, times } })
    }

    fn contents<'g>(&self, entries: &[Entry], guess: &'g Guess) -> Result<Rebuilt<'g>> {
        let Update { seed, k, contents, .. } = self.update;
        if k.is_some_and(|k| contents.size().abs_diff(guess.contents.size()) > k.into()) {
            return Err(self.large());
        }
        self.check_room()?;
        let rebuilt = contents.rebuild_pieces(seed, &guess.contents, &bases::layout(entries))?;
        rebuilt.ok_or_else(|| self.large())
    }

    /// Fails if the folder would outgrow its disk. This also bounds the time that a forged manifest
    /// can take by listing one file many times.
    fn check_room(&self) -> io::Result<()> {
        let (root, top) = (&self.copy.root, RelPath::default());
        let present = self.copy.entries.iter().map(Entry::size).fold(0, u64::saturating_add);
        let growth = self.update.contents.size().saturating_sub(present);
        // An interrupted run has already taken the room.
        match nearest_folder(root, &top).and_then(Space::of) {
            Some(space) if growth > space.free && self.journal.is_none() => Err(about(
                format_args!("cannot add {growth} bytes to {}", root.show(&top)),
                &rustix::io::Errno::NOSPC.into(),
            )),
            _ => Ok(()),
        }
    }

    /// The modes, and the times if they can be rebuilt.
    fn attributes(&self, entries: &[Entry], guess: &[Attrs]) -> Result<(Vec<u8>, Option<Vec<u8>>)> {
        if let Some(journal) = self.journal {
            return Ok((journal.modes.clone(), journal.times.clone()));
        }
        let (seed, FolderUpdate { modes, times, times_form, .. }) =
            (&self.update.seed, self.folder);
        let modes = modes.rebuild_in_memory(seed, &attributes::encode_modes(entries, guess))?;
        let times = times.rebuild_in_memory(seed, &attributes::encode_times(*times_form, guess))?;
        Ok((modes.ok_or_else(|| self.large())?, times))
    }
}

/// Gives each entry that does not change its present time, and the others the time of now.
fn keep_own_times(entries: &mut [Entry], old: &[Entry]) {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let now = Time { seconds: now.as_secs() as i64, nanos: now.subsec_nanos() };
    for entry in entries {
        let unchanged = tree::find(old, &entry.path).filter(|old| old.kind == entry.kind);
        entry.attrs.mtime = unchanged.map_or(now, |old| old.attrs.mtime);
    }
}
