//! Files that occur twice in one attempt. The receiver copies the second from the first.

use std::collections::{HashMap, HashSet};

use super::FileSender;
use crate::edit::truncate_hash;
use crate::sync::send::bundle_writer::PendingFile;
use crate::sync::send::sent::Sent;
use crate::tree::Entry;

/// A file with fewer new bytes is not worth the name of its twin. Chosen.
const MIN_NEW_BYTES: u64 = 256;

/// The files that have been sent, by their contents.
#[derive(Default)]
pub struct Twins {
    sizes: HashSet<u64>,
    /// By the start of its hash. The receiver checks the whole of it.
    files: HashMap<[u8; 12], u32>,
}

impl Twins {
    pub fn note(&mut self, file: u32, sent: &Sent) {
        if let Some(hash) = sent.hash.filter(|_| sent.size >= MIN_NEW_BYTES) {
            self.sizes.insert(sent.size);
            self.files.entry(truncate_hash(&hash)).or_insert(file);
        }
    }
}

impl FileSender<'_> {
    /// The file that was sent with the contents of this one, and their hash.
    pub(super) fn twin_of(
        &self,
        twins: &Twins,
        entry: &Entry,
        pending: &PendingFile,
    ) -> Option<(u32, [u8; 32])> {
        let is_worth_it = pending.delta().cost(entry.size()) >= MIN_NEW_BYTES / 2;
        (is_worth_it && twins.sizes.contains(&entry.size()) && !self.sender.options.sparse)
            .then_some(())?;
        let new = self.sender.open_file(entry).ok()?;
        let hash = new.hash().ok()?;
        let is_as_listed = (new.file_size, new.mtime) == (entry.size(), entry.attrs.mtime);
        let twin = twins.files.get(&truncate_hash(&hash))?;
        (is_as_listed && new.held_still(&hash)).then_some((*twin, hash))
    }
}
