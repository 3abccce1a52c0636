//! The end of an attempt: which files are equal, the bundles of the others, and the commit.

use std::io;
use std::sync::Arc;

use super::twins::Twins;
use super::{FileSender, FileState};
use crate::delta::Delta;
use crate::protocol::limits::ROUND_TRIPS;
use crate::protocol::states::Delivery;
use crate::protocol::{Code, Feature, Result};
use crate::store;
use crate::sync::lists::basis_names;
use crate::sync::send::budget::Budget;
use crate::sync::send::bundle_writer::{BundleWriter, PendingFile};
use crate::sync::send::prepared::Prepared;
use crate::sync::send::rounds::Stage;
use crate::sync::send::sent::Sent;
use crate::sync::{group_tag, tag, to_gaps};
use crate::tree::{RelPath, RelativeName};

/// Chosen to bound the size of a message. The files of one message share one tag.
const SAME_FILES_PER_MESSAGE: usize = 1 << 16;
/// Files that are only presumed equal go in groups, since one that differs costs four bytes for each
/// in its group. Both are chosen: a group costs about 45 bytes.
const MAX_PRESUMED_GROUPS: usize = 8;
const MIN_PRESUMED_GROUP: usize = 100;
/// The most bytes of files in one group whose bases are guesses. Chosen: a group's own cost is then under a
/// ten-thousandth of what it risks.
const MAX_GUESSED_GROUP_BYTES: u64 = 1 << 20;
/// Chosen so that a message stays within its limit, even if every name is as long as Linux allows.
const NAMES_PER_MESSAGE: usize = 1000;

/// Files with their deltas. `None` for one that goes whole, of which there may be millions.
type PendingFiles = Vec<(u32, Option<Box<PendingFile>>)>;

impl FileSender<'_> {
    pub(super) fn deliver(&mut self, unasked: Vec<(u32, Arc<Prepared>)>) -> Result<()> {
        let (sender, listing) = (self.sender, self.listing);
        for (file, prepared) in unasked {
            sender.context.progress.expect(listing[file as usize].size());
            self.file_states.insert(file, FileState::new(Stage::Prepared(prepared)));
        }
        let mut pending: PendingFiles = self.whole.drain(..).map(|file| (file, None)).collect();
        let (mut same, mut guessed_same, mut bases, mut unreadable) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        let mut presumed = Vec::new();
        for (file, state) in std::mem::take(&mut self.file_states) {
            match state.stage {
                Stage::Ready(delta) => {
                    pending.push((file, Some(PendingFile::Fresh(delta, state.frozen).into())))
                }
                Stage::Prepared(prepared) => {
                    let entry = &listing[file as usize];
                    self.guessed.insert(file);
                    // Before the receiver has stated its needs, the default is the file's own path.
                    let basis = prepared
                        .basis
                        .as_ref()
                        .filter(|old| self.attempt > 0 || old.path != entry.path);
                    bases.extend(basis.map(|old| (file, old.path.clone())));
                    match prepared.is_same_as(entry) {
                        true => guessed_same.push((file, prepared.hash)),
                        false => pending.push((file, Some(PendingFile::Prepared(prepared).into()))),
                    }
                }
                Stage::Same(hash) => same.push((file, hash)),
                Stage::Presumed(hash) => presumed.push((file, hash)),
                Stage::Unreadable(error) => unreadable.push((file, error)),
                _ => {}
            }
        }
        if self.link.revision.has(Feature::Bases) {
            self.send_names(&bases, Delivery::Bases)?;
        }
        self.send_same(&same)?;
        self.send_guessed_same(&guessed_same)?;
        let group = presumed.len().div_ceil(MAX_PRESUMED_GROUPS).max(MIN_PRESUMED_GROUP);
        presumed.chunks(group).try_for_each(|group| self.send_same(group))?;
        unreadable.extend(self.send_contents(pending)?);
        self.passed.sent.sort();
        for (file, error) in unreadable {
            let shown = sender.sources.show(&listing[file as usize].path);
            self.passed.report.stats.trouble(match store::is_absence(&error) {
                true => Code::Vanished.because(format_args!("{shown} vanished before it was sent")),
                false => Code::Partial.of(format_args!("cannot read {shown}"), &error),
            });
            self.link.send(Delivery::Skip(file))?;
        }
        self.link.send(Delivery::Commit)
    }

    /// Names the basis of each file. The gaps begin anew in each message.
    fn send_names(
        &mut self,
        bases: &[(u32, RelPath)],
        message: fn(Vec<(u32, RelativeName)>) -> Delivery,
    ) -> Result<()> {
        let path = |file: u32| &self.listing[file as usize].path;
        let names = |bases: &[(u32, RelPath)]| {
            basis_names(bases.iter().map(|(file, basis)| (*file, path(*file), basis)))
        };
        self.link.send_all(bases.chunks(NAMES_PER_MESSAGE).map(names).map(message))
    }

    fn send_same(&mut self, same: &[(u32, [u8; 32])]) -> Result<()> {
        let (listing, seed) = (self.listing, self.seed);
        for group in same.chunks(SAME_FILES_PER_MESSAGE) {
            let tags =
                group.iter().map(|(file, hash)| tag(&seed, &listing[*file as usize].path, hash));
            let gaps = to_gaps(group.iter().map(|same| same.0)).collect();
            self.link.send(Delivery::Same(gaps, group_tag(&seed, tags)))?;
        }
        for &(file, hash) in same {
            let (size, mtime) = (listing[file as usize].size(), listing[file as usize].attrs.mtime);
            self.sender.context.progress.advance(size);
            self.note_sent(
                file,
                Sent { method: None, spread: None, size, mtime, hash: Some(hash) },
            );
        }
        Ok(())
    }

    /// Sends files in small groups, since one wrong guess fails its whole group, which may then go whole.
    fn send_guessed_same(&mut self, same: &[(u32, [u8; 32])]) -> Result<()> {
        let (listing, mut bytes) = (self.listing, 0);
        let size = |same: &(u32, _)| listing[same.0 as usize].size();
        let mut groups = same.chunk_by(|last, next| {
            bytes += size(last);
            let fits = bytes + size(next) <= MAX_GUESSED_GROUP_BYTES;
            bytes = if fits { bytes } else { 0 };
            fits
        });
        groups.try_for_each(|group| self.send_same(group))
    }

    /// Sends the bundles, and then the twins of their files. Returns the files that cannot be read.
    fn send_contents(&mut self, mut pending: PendingFiles) -> Result<Vec<(u32, io::Error)>> {
        let (sender, listing) = (self.sender, self.listing);
        // Files whose bases are guesses go last, so that a wrong guess spoils few others.
        let is_guess = |pending: &Option<Box<PendingFile>>| {
            pending.as_ref().is_some_and(|it| it.guessed_basis().is_some())
        };
        pending.sort_by_key(|(file, pending)| (is_guess(pending), *file));
        let literals = pending.iter().map(|(file, pending)| {
            let size = listing[*file as usize].size();
            pending.as_ref().map_or(size, |pending| pending.delta().literal_len(size))
        });
        let may_time = self.link.round_trips - self.start < ROUND_TRIPS - 1;
        let budget = Budget::new(
            sender.options.tagged.effort,
            literals.fold(0, u64::saturating_add),
            may_time,
        );
        let mut bundle_writer = BundleWriter::new(sender, self.seed, self.attempt, budget);
        let (mut twins, mut copies, mut unreadable) = (Twins::default(), Vec::new(), Vec::new());
        // A twin is tried only twice, in case the receiver cannot read what it has written.
        let seeks_twins = sender.may_choose_bases(self.link.revision) && self.attempt <= 2;
        for (file, pending) in pending {
            let entry = &listing[file as usize];
            let pending =
                pending.map_or(PendingFile::Fresh(Delta::whole(false), None), |pending| *pending);
            if let Some((twin, hash)) = self.twin_of(&twins, entry, &pending) {
                copies.push((file, twin, hash));
                continue;
            }
            let has_copies =
                matches!(&pending, PendingFile::Fresh(delta, _) if !delta.copies.is_empty());
            match bundle_writer.add_file(
                self.link,
                file,
                entry,
                pending,
                self.arrived.remove(&file),
            )? {
                Ok(sent) => {
                    self.built.extend(has_copies.then_some(file));
                    seeks_twins.then(|| twins.note(file, &sent));
                    self.note_sent(file, sent);
                }
                Err(error) => match Stage::after_error(error) {
                    Stage::Unreadable(error) => unreadable.push((file, error)),
                    _ => continue,
                },
            }
        }
        bundle_writer.finish(self.link)?;
        copies.sort_unstable();
        let names =
            copies.iter().map(|&(file, twin, _)| (file, listing[twin as usize].path.clone()));
        self.send_names(&Vec::from_iter(names), Delivery::Twins)?;
        self.send_guessed_same(&Vec::from_iter(
            copies.into_iter().map(|(file, _, hash)| (file, hash)),
        ))?;
        Ok(unreadable)
    }

    fn note_sent(&mut self, file: u32, sent: Sent) {
        if self.sender.options.itemise || self.sender.memory.is_some() {
            self.passed.sent.push(file, sent);
        }
    }
}
