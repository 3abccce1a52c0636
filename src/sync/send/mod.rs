//! The sender: which passes to make, and how each begins and ends.

mod basis_finder;
mod budget;
mod bundle_writer;
mod changes;
mod file_sender;
mod keeping;
mod memory;
mod patch_cache;
mod prepared;
mod quota;
mod rounds;
mod sent;

use std::collections::BTreeSet;

use basis_finder::Versions;
use budget::AlignmentBudget;
pub use changes::Changes;
use file_sender::FileSender;
use memory::Confirmed;
pub use memory::{Memory, unwritable};
pub use patch_cache::PatchCache;
use sent::SentFiles;

use super::{Context, Sources};
use crate::net::Link;
use crate::protocol::listing::path_messages;
use crate::protocol::reconcile::{Description, Initiator, MAX_SMALL_LISTING, NextMessage};
use crate::protocol::report::Report;
use crate::protocol::states::{
    Demand, DigestAnswer, Listing, ProbeAnswer, ReconcileStart, out_of_turn,
};
use crate::protocol::{Extent, Feature, Guard, Offer, Options, Result, Revision, Sketching};
use crate::sketch::Seed;
use crate::store::{LiveFile, Scan};
use crate::tree::{self, Digest, Entry, Kind, Ownership, PathSet, RelPath};

/// If more paths than this are unread, the offer names none and forbids all deletions instead.
/// Chosen to bound the size of the offer.
const MAX_UNREAD: usize = 10_000;

/// The most new bytes of a file that are sent without asking first, which takes a round trip.
/// Chosen: a fast link carries this much in that time, and on a costly link it is a small loss if
/// the receiver refuses the file.
const MAX_UNASKED: u64 = 64 << 10;
/// The same limit for a file that is likely to be refused. Chosen as about the bytes that asking
/// costs.
const MAX_UNASKED_AFTER_REFUSAL: u64 = 256;
/// The most refused paths that are remembered. Chosen to bound memory: more than this have one
/// common cause, and fall under the limit for new files.
const MAX_REFUSED: usize = 10_000;

pub struct Sender<'a> {
    sources: &'a Sources,
    options: &'a Options,
    context: &'a Context,
    memory: Option<&'a Memory>,
    sender_state: &'a mut SenderState,
    aligning: AlignmentBudget,
}

/// What a sender keeps from pass to pass. It holds nothing open, so the source can be unmounted.
pub struct SenderState {
    /// Which owner attributes the receiver keeps, as far as it has said.
    ownership: Ownership,
    /// The guard of the next pass.
    guard: Guard,
    /// Paths that the receiver did not take when they were last offered.
    refused: BTreeSet<RelPath>,
}

impl SenderState {
    pub fn new(options: &Options) -> Self {
        Self { ownership: Ownership::Both, guard: options.guard, refused: BTreeSet::new() }
    }

    fn note_refusals(&mut self, passed: &PassResult, listing: &[Entry], removed: &[RelPath]) {
        self.refused.retain(|path| {
            tree::find(listing, path).is_none() && removed.binary_search(path).is_err()
        });
        let room = MAX_REFUSED.saturating_sub(self.refused.len());
        let failed = passed.failed.iter().filter(|_| passed.report.stats.has_failures()).take(room);
        self.refused.extend(failed.map(|&file| listing[file as usize].path.clone()));
    }

    /// How many new bytes of a file may go before the receiver has said that it can take them.
    fn max_unasked(&self, path: &RelPath, is_new: bool) -> u64 {
        let is_doubtful = self.refused.contains(path) || (is_new && !self.refused.is_empty());
        if is_doubtful { MAX_UNASKED_AFTER_REFUSAL } else { MAX_UNASKED }
    }
}

/// How a pass went. Files are indices into its listing.
#[derive(Default)]
pub struct PassResult {
    pub report: Report,
    pub in_step: bool,
    /// The entries that did not arrive, in order.
    pub failed_entries: Vec<Entry>,
    failed: BTreeSet<u32>,
    sent: SentFiles,
}

impl<'a> Sender<'a> {
    pub fn new(
        sources: &'a Sources,
        options: &'a Options,
        context: &'a Context,
        memory: Option<&'a Memory>,
        sender_state: &'a mut SenderState,
    ) -> Self {
        Self {
            sources,
            options,
            context,
            memory,
            sender_state,
            aligning: AlignmentBudget::default(),
        }
    }

    fn open_file(&self, entry: &Entry) -> std::io::Result<LiveFile> {
        self.sources.open_file(entry, &self.context.index)
    }

    /// Whether files may be built from other paths, and patched from both versions. With a fixed k or
    /// `-W`, the user has asked for one plain way.
    fn may_choose_bases(&self, revision: Revision) -> bool {
        revision.has(Feature::Bases)
            && revision.has(Feature::Coders)
            && self.options.sketching == Sketching::Rounds
    }

    /// Whether the receiver keeps its backups at this path, and so never takes our file there.
    fn is_backup(&self, path: &RelPath) -> bool {
        let folder =
            self.options.backup_dir.as_ref().and_then(|folder| RelPath::normalised(folder).ok());
        folder.is_some_and(|folder| !folder.is_root() && path.is_within(&folder))
    }

    /// Drops from `changes` the files that hold what the receiver has, whatever their stamps say.
    pub fn drop_unchanged(&self, changes: &mut Changes) -> Result<()> {
        let Some(memory) = self.memory else { return Ok(()) };
        let restamped = memory.take_unchanged(changes, self.sources);
        match restamped.is_empty() {
            true => Ok(()),
            false => memory.agree(self.sources, self.context, &restamped, &[]),
        }
    }

    /// Brings the receiver in step with the whole of `scan`.
    pub fn send_tree(&mut self, link: &mut Link, scan: &Scan) -> Result<PassResult> {
        let mut report = Report::default();
        scan.problems.iter().for_each(|problem| report.stats.trouble(problem.clone()));
        let empty_roots = self.sources.empty_roots(&scan.entries);
        self.memory.iter().for_each(|memory| memory.share_quota(&scan.entries, false));
        let mut changes = self.memory.map(|memory| memory.changes(&scan.entries));
        changes.iter_mut().try_for_each(|changes| self.drop_unchanged(changes))?;

        // Paths that fail in a first pass of changes are left out of the whole pass that follows.
        let (mut failed, mut rest) = (Vec::new(), None);
        let usual = self.sender_state.guard == Guard::Normal && empty_roots.is_empty();
        if let Some(known) = changes.as_mut().filter(|changes| usual && changes.remembered) {
            // A limit on deletions must see all of them at once, which takes reconciliation.
            let limited = self.options.max_delete.is_some() && !known.removed.is_empty();
            // A dry run leaves the receiver as it is, so a check would find every change again.
            let (first, check) =
                match known.is_cheap(link.revision) && !limited && !self.options.dry_run {
                    true => (std::mem::take(known), Some(&scan.entries[..])),
                    false => (known.take_hidden(), None),
                };
            if !first.is_empty() {
                let passed =
                    self.send_changes(link, &first, offer(scan, PathSet::default()), check)?;
                if passed.report.stats.has_failures() && passed.report.stats.halt().is_none() {
                    failed = passed.failed_entries;
                    rest = Some(self.without(scan, failed.iter().map(|entry| &entry.path)));
                }
                report.add(passed.report);
                if passed.in_step && check.is_some() {
                    return Ok(PassResult {
                        report,
                        failed_entries: failed,
                        ..PassResult::default()
                    });
                }
            }
        }
        let scan = rest.as_ref().unwrap_or(scan);

        let (seed, start) = (link.next_seed(), link.round_trips);
        self.aligning = AlignmentBudget::new(self.options.tagged.effort, link);
        let mut description =
            reconcile(link, &scan.entries, &seed, &mut self.sender_state.ownership)?;
        let passed = loop {
            let Some(described) = description.take() else { break PassResult::default() };
            link.send_all(described.messages(&scan.entries, self.sender_state.ownership))?;
            link.send(Listing::Offer(Offer {
                extent: described.extent(),
                ..offer(scan, empty_roots.clone())
            }))?;
            let versions = Versions::replaced_by(self, changes.as_ref());
            match FileSender::new(self, link, &scan.entries, seed, start, Some(&versions))
                .run(Vec::new(), Vec::new())?
            {
                Some((passed, ownership)) => {
                    self.sender_state.ownership = ownership;
                    break passed;
                }
                None if described.extent() == Extent::Relative => {
                    description = Some(Description::Complete)
                }
                None => return Err(out_of_turn(Demand::SendCompleteListing)),
            }
        };
        if passed.report.stats.halt().is_none() {
            self.sender_state.guard = Guard::Normal;
        }
        self.sender_state.note_refusals(&passed, &scan.entries, &[]);
        if let Some(changes) = changes {
            let files = changes
                .entries
                .iter()
                .map(|entry| scan.entries.binary_search_by(|e| e.path.cmp(&entry.path)));
            self.remember(&changes, files.map(|file| file.unwrap_or_default() as u32), &passed)?;
        }
        report.add(passed.report);
        failed.extend(passed.failed_entries);
        Ok(PassResult { report, failed_entries: failed, ..PassResult::default() })
    }

    /// Returns `scan` with the `held` paths as the receiver last had them, or left out if that is
    /// unknown. Folders always stay, since their contents need them.
    pub fn without<'p>(&self, scan: &Scan, held: impl Iterator<Item = &'p RelPath>) -> Scan {
        let (held, mut scan) = (BTreeSet::from_iter(held), scan.clone());
        scan.entries.retain_mut(|entry| {
            if entry.is_folder() || !held.contains(&entry.path) {
                return true;
            }
            let Some(mut remembered) =
                self.memory.and_then(|memory| memory.entry(&entry.path)).filter(Entry::is_file)
            else {
                // The receiver may have an older version that is not remembered.
                scan.unread.extend(self.options.delete.then(|| entry.path.clone()));
                return false;
            };
            if !self.options.checksum {
                remembered.kind = Kind::File { size: remembered.size(), hash: None };
            }
            *entry = remembered;
            true
        });
        scan
    }

    /// Offers only what changed since it was remembered, with the patches that memory allows.
    /// With `check`, the outcome tells whether the receiver then holds all of that listing.
    pub fn send_changes(
        &mut self,
        link: &mut Link,
        changes: &Changes,
        mut offer: Offer,
        check: Option<&[Entry]>,
    ) -> Result<PassResult> {
        let (seed, start) = (link.next_seed(), link.round_trips);
        self.aligning = AlignmentBudget::new(self.options.tagged.effort, link);
        let prepared = prepared::prepare_changes(self, changes, check, link.revision, &seed);
        offer.extent = Extent::Partial { check: check.map(|listing| Digest::of(listing, &seed)) };
        link.send_all(
            Description::Complete.messages(&changes.entries, self.sender_state.ownership),
        )?;
        link.send_all(path_messages(changes.removed_tops().tops()))?;
        link.send(Listing::Offer(offer))?;
        let (unasked, reserved) = prepared.into_iter().partition(|(file, prepared)| {
            let (entry, before) =
                (&changes.entries[*file as usize], &changes.before[*file as usize]);
            !prepared.is_tentative
                && prepared.new_bytes()
                    <= self.sender_state.max_unasked(&entry.path, before.is_none())
        });
        let passed = FileSender::new(self, link, &changes.entries, seed, start, None)
            .run(unasked, reserved)?;
        let (passed, ownership) = passed.ok_or_else(|| out_of_turn(Demand::SendCompleteListing))?;
        self.sender_state.ownership = ownership;
        self.sender_state.note_refusals(&passed, &changes.entries, &changes.removed);
        // Two-way, a deletion that was not taken must not be forgotten.
        let kept = Changes { entries: changes.entries.clone(), ..Changes::default() };
        self.remember(
            if passed.in_step || !self.options.two_way { changes } else { &kept },
            0..,
            &passed,
        )?;
        Ok(passed)
    }

    /// Stores the changes that arrived. `files` are the numbers that their entries had in the pass.
    fn remember(
        &self,
        changes: &Changes,
        files: impl Iterator<Item = u32>,
        passed: &PassResult,
    ) -> Result<()> {
        let Some(memory) = self.memory.filter(|_| passed.report.stats.halt().is_none()) else {
            return Ok(());
        };
        let confirmed =
            changes.entries.iter().zip(files).filter(|(_, file)| !passed.failed.contains(file));
        let confirmed =
            confirmed.map(|(entry, file)| Confirmed { entry, sent: passed.sent.get(file) });
        memory.record(self.sources, self.context, confirmed, &changes.removed)
    }
}

/// An offer of the complete listing.
pub fn offer(scan: &Scan, empty_roots: PathSet) -> Offer {
    let named = scan.unread.len() <= MAX_UNREAD;
    let unread = if named { scan.unread.iter().cloned().collect() } else { PathSet::default() };
    Offer { extent: Extent::Complete, scan_ok: scan.is_scan_ok() && named, unread, empty_roots }
}

/// Finds the cheapest way to describe `listing` to the peer. `None` if the peer's listing is equal.
pub fn reconcile(
    link: &mut Link,
    listing: &[Entry],
    seed: &Seed,
    ownership: &mut Ownership,
) -> Result<Option<Description>> {
    if listing.len() <= MAX_SMALL_LISTING {
        return Ok(Some(Description::Complete));
    }
    let count = listing.len().try_into().unwrap_or(u32::MAX);
    link.send(ReconcileStart::Digest(Digest::of(listing, seed), count))?;
    let DigestAnswer::Differs(kept, reply) = link.expect()? else { return Ok(None) };
    *ownership = kept;
    let Some(mut reply) = reply else { return Ok(Some(Description::Complete)) };
    let mut initiator = Initiator::new(listing, *seed, *ownership, link.revision);
    loop {
        match initiator.next(reply)? {
            NextMessage::Describe(description) => return Ok(Some(description)),
            NextMessage::Ask(probe, copies) => {
                link.send_all((!copies.is_empty()).then_some(Listing::Copies(copies)))?;
                link.send(Listing::Probe(probe))?;
            }
        }
        ProbeAnswer::Reply(reply) = link.expect()?;
    }
}
