//! An update sketch as bytes: magic, version, the head in postcard, the sections' zstd frames, and
//! a checksum of all that.

use std::io::{self, Write};

use serde::{Deserialize, Serialize};

use super::blob::Blob;
use super::error::{Error, Result, damaged};
use super::section::Section;
use crate::edit::{MAX_K, ReadAt, for_each_chunk, hash_prefix, read_range, truncate_hash};
use crate::sketch::Seed;

pub const MAGIC: [u8; 8] = *b"edsyncup";
const VERSION: u8 = 1;
/// The magic, the version and the length of the head.
const PREFIX_BYTES: u64 = 13;
pub const CHECKSUM_BYTES: usize = 8;
/// Room for the 16 MiB of buckets that the contents may have, and for half as much again. A list in
/// the head takes at most eight times its encoded size in memory.
const MAX_HEAD_BYTES: u64 = 24 << 20;

#[derive(Serialize, Deserialize)]
pub struct Update {
    pub seed: Seed,
    /// The most edits that a copy may be away. `None` if the given copies were too far to count.
    pub k: Option<u32>,
    /// It serves every copy within k, and not only those that it was made for.
    pub is_general: bool,
    /// The file, or a folder's files one after another.
    pub contents: Section,
    pub folder: Option<FolderUpdate>,
}

#[derive(Serialize, Deserialize)]
pub struct FolderUpdate {
    /// The most files that a copy may lose.
    pub max_removals: u64,
    /// Short hashes of a few paths. They tell another folder from a copy that is too far.
    pub samples: Vec<[u8; 4]>,
    /// Short hashes of the manifests of given copies that lose most of their files.
    pub known_copies: Vec<[u8; 8]>,
    pub manifest: Section,
    /// The modes, and the owners of setuid and setgid files.
    pub modes: Section,
    pub times_form: TimesForm,
    pub times: Section,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum TimesForm {
    /// Differences between neighbours, which compress well.
    Differences,
    /// One leaf for each path, which is cheap to correct.
    Rows,
}

impl Update {
    /// In the order of their frames.
    fn sections(&self) -> impl Iterator<Item = &Section> {
        let folder = self.folder.iter();
        let others = folder.flat_map(|folder| [&folder.manifest, &folder.modes, &folder.times]);
        [&self.contents].into_iter().chain(others)
    }

    fn sections_mut(&mut self) -> impl Iterator<Item = &mut Section> {
        let others = (self.folder.iter_mut())
            .flat_map(|folder| [&mut folder.manifest, &mut folder.modes, &mut folder.times]);
        [&mut self.contents].into_iter().chain(others)
    }

    /// Returns the number of bytes written.
    pub fn write(&self, out: &mut dyn Write) -> Result<u64> {
        let frame_lens = Vec::from_iter(self.sections().map(|section| section.frame.size()));
        let head = postcard::to_stdvec(&(self, frame_lens)).map_err(io::Error::other)?;
        if head.len() as u64 > MAX_HEAD_BYTES {
            return Err(Error::TooLarge("the copies differ in too many places"));
        }
        let mut hasher = blake3::Hasher::new();
        let mut write = |bytes: &[u8]| hasher.write_all(bytes).and(out.write_all(bytes));
        write(&[&MAGIC[..], &[VERSION], &(head.len() as u32).to_le_bytes(), &head].concat())?;
        for Section { frame, .. } in self.sections() {
            for_each_chunk(frame, 0..frame.size(), &mut write)?;
        }
        out.write_all(&hasher.finalize().as_bytes()[..CHECKSUM_BYTES])?;
        Ok(hasher.count() + CHECKSUM_BYTES as u64)
    }

    /// Reads `stored`, which begins with [`MAGIC`]. The frames stay where they are.
    pub fn read(stored: Blob) -> Result<Self> {
        let (head, mut frames) = split(stored)?;
        let Ok(((mut update, frame_lens), [])) = postcard::take_from_bytes::<(Self, Vec<_>)>(&head)
        else {
            return Err(damaged("its head cannot be read"));
        };
        let wrong_lens = || damaged("its parts do not add up to its length");
        let (seed, mut frame_lens) = (update.seed, frame_lens.into_iter());
        for section in update.sections_mut() {
            let frame = frame_lens.next().and_then(|len| frames.take(len));
            section.frame = frame.ok_or_else(wrong_lens)?;
            section.validate(&seed)?;
        }
        match update.k {
            _ if frames.size() > 0 || frame_lens.next().is_some() => Err(wrong_lens()),
            Some(k) if k > MAX_K => Err(damaged(Error::Threshold(k))),
            _ => Ok(update),
        }
    }
}

/// Checks the version and the checksum, and returns the head and the frames.
fn split(mut stored: Blob) -> Result<(Vec<u8>, Blob)> {
    let cut_short = || damaged("it was changed or cut short");
    let checked_len = stored.size().saturating_sub(CHECKSUM_BYTES as u64);
    let mut checked = stored.take(checked_len).ok_or_else(cut_short)?;
    let hash = hash_prefix(&checked, checked_len)?;
    let mut prefix = [0; PREFIX_BYTES as usize];
    checked.take(PREFIX_BYTES).ok_or_else(cut_short)?.read_at(0, &mut prefix)?;
    let [.., version, a, b, c, d] = prefix;
    if version != VERSION {
        return Err(Error::Version(version));
    }
    if read_range(&stored, 0..stored.size())? != truncate_hash::<CHECKSUM_BYTES>(&hash) {
        return Err(cut_short());
    }
    let head_len = u32::from_le_bytes([a, b, c, d]).into();
    if head_len > MAX_HEAD_BYTES {
        return Err(damaged(format_args!("its head passes the limit of {MAX_HEAD_BYTES} bytes")));
    }
    let head = checked.take(head_len).ok_or_else(cut_short)?;
    Ok((read_range(&head, 0..head_len)?, checked))
}
