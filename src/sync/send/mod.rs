//! The sender: which passes to make, and how each begins and ends.

mod contents;
mod memory;
mod rounds;
mod sent;
mod ship;
mod workshop;

use std::collections::BTreeSet;

use contents::Contents;
use memory::Confirmed;
pub use memory::{Changes, Memory};
use sent::Ledger;
pub use workshop::Workshop;

use super::{Context, Sources, unexpected};
use crate::net::Link;
use crate::protocol::listing::path_messages;
use crate::protocol::report::Report;
use crate::protocol::survey::{Description, Next, SMALL_LISTING, Surveyor};
use crate::protocol::{Extent, Guard, Message, Offer, Options, Result, Sketching};
use crate::sketch::Seed;
use crate::store::Scan;
use crate::tree::{Digest, Entry, Ownership, PathSet};

/// More unread paths than this are not named, and nothing is deleted instead.
const MOST_UNREAD: usize = 10_000;

pub struct Sender<'a> {
    sources: &'a Sources,
    options: &'a Options,
    context: &'a Context,
    memory: Option<&'a Memory>,
    standing: &'a mut Standing,
}

/// What a sender keeps from pass to pass. It holds no source open, so that it can be unmounted.
pub struct Standing {
    /// What the receiver keeps, as far as it has said.
    ownership: Ownership,
    /// The guard of the next pass.
    guard: Guard,
}

impl Standing {
    pub fn new(options: &Options) -> Self {
        Self { ownership: Ownership::Both, guard: options.guard }
    }
}

/// How a pass went. Files are indices into its listing.
#[derive(Default)]
pub struct Passed {
    pub report: Report,
    pub in_step: bool,
    failed: BTreeSet<u32>,
    sent: Ledger,
}

impl<'a> Sender<'a> {
    pub fn new(
        sources: &'a Sources,
        options: &'a Options,
        context: &'a Context,
        memory: Option<&'a Memory>,
        standing: &'a mut Standing,
    ) -> Self {
        let memory = memory.filter(|_| !options.dry_run);
        Self { sources, options, context, memory, standing }
    }

    /// Brings the receiver in step with the whole of `scan`.
    pub fn send_tree(&mut self, link: &mut Link, scan: &Scan) -> Result<Report> {
        let mut report = Report::default();
        scan.problems.iter().for_each(|problem| report.tally.trouble(problem.clone()));
        let hollow = self.sources.hollow(&scan.entries);
        self.memory.iter().for_each(|memory| memory.apportion(&scan.entries, false));
        let mut changes = self.memory.map(|memory| memory.changes(&scan.entries));

        let usual = self.standing.guard == Guard::Normal && hollow.is_empty();
        if let Some(known) = changes.as_mut().filter(|changes| usual && changes.remembered) {
            // A limit on deletions must see all of them at once, and only a survey does.
            let limited = self.options.max_delete.is_some() && !known.removed.is_empty();
            let (first, check) = match known.is_cheap() && !limited {
                true => (std::mem::take(known), Some(&scan.entries[..])),
                false => (known.take_hidden(), None),
            };
            if !first.is_empty() {
                let passed =
                    self.send_changes(link, &first, offer(scan, PathSet::default()), check)?;
                report.add(passed.report);
                if passed.in_step && check.is_some() {
                    return Ok(report);
                }
            }
        }

        let (seed, start) = (link.next_seed(), link.round_trips);
        let mut description = survey(link, &scan.entries, &seed, &mut self.standing.ownership)?;
        let passed = loop {
            let Some(described) = description.take() else { break Passed::default() };
            link.send_all(described.messages(&scan.entries, self.standing.ownership))?;
            link.send(&Message::Offer(Offer {
                extent: described.extent(),
                ..offer(scan, hollow.clone())
            }))?;
            match Contents::new(self, link, &scan.entries, seed, start).run(Vec::new())? {
                Some((passed, ownership)) => {
                    self.standing.ownership = ownership;
                    break passed;
                }
                None if described.extent() == Extent::Relative => {
                    description = Some(Description::Complete)
                }
                None => return Err(unexpected(&Message::Unclear)),
            }
        };
        if passed.report.tally.halt().is_none() {
            self.standing.guard = Guard::Normal;
        }
        if let Some(changes) = changes {
            let files = changes
                .entries
                .iter()
                .map(|entry| scan.entries.binary_search_by(|e| e.path.cmp(&entry.path)));
            self.remember(&changes, files.map(|file| file.unwrap_or_default() as u32), &passed)?;
        }
        report.add(passed.report);
        Ok(report)
    }

    /// Offers only what changed since it was remembered, with the patches that memory allows.
    /// With `check`, the outcome tells whether the receiver then holds all of that listing.
    pub fn send_changes(
        &mut self,
        link: &mut Link,
        changes: &Changes,
        mut offer: Offer,
        check: Option<&[Entry]>,
    ) -> Result<Passed> {
        let (seed, start) = (link.next_seed(), link.round_trips);
        let by_rounds = self.options.sketching != Sketching::Off;
        let prepared =
            self.memory.filter(|_| by_rounds).map(|_| self.context.workshop.prepare(self, changes));
        offer.extent = Extent::Partial { check: check.map(|listing| Digest::of(listing, &seed)) };
        link.send_all(Description::Complete.messages(&changes.entries, self.standing.ownership))?;
        link.send_all(path_messages(changes.removed_tops().tops()))?;
        link.send(&Message::Offer(offer))?;
        let passed = Contents::new(self, link, &changes.entries, seed, start)
            .run(prepared.unwrap_or_default())?;
        let (passed, ownership) = passed.ok_or_else(|| unexpected(&Message::Unclear))?;
        self.standing.ownership = ownership;
        // Two-way, a deletion that was not taken must not be forgotten.
        let kept = Changes { entries: changes.entries.clone(), ..Changes::default() };
        self.remember(
            if passed.in_step || !self.options.two_way { changes } else { &kept },
            0..,
            &passed,
        )?;
        Ok(passed)
    }

    /// `files` are the numbers that the changed entries had in the pass.
    fn remember(
        &self,
        changes: &Changes,
        files: impl Iterator<Item = u32>,
        passed: &Passed,
    ) -> Result<()> {
        let Some(memory) = self.memory.filter(|_| passed.report.tally.halt().is_none()) else {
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
pub fn offer(scan: &Scan, hollow: PathSet) -> Offer {
    let named = scan.unread.len() <= MOST_UNREAD;
    let unread = if named { scan.unread.iter().cloned().collect() } else { PathSet::default() };
    Offer { extent: Extent::Complete, sound: scan.problems.is_empty() && named, unread, hollow }
}

/// Finds the cheapest way to state `listing` to the peer. `None` if it has the same already.
pub fn survey(
    link: &mut Link,
    listing: &[Entry],
    seed: &Seed,
    ownership: &mut Ownership,
) -> Result<Option<Description>> {
    if listing.len() <= SMALL_LISTING {
        return Ok(Some(Description::Complete));
    }
    let count = listing.len().try_into().unwrap_or(u32::MAX);
    link.send(&Message::Survey { digest: Digest::of(listing, seed), count })?;
    let mut findings = match link.receive()? {
        Message::Equal => return Ok(None),
        Message::Differs { ownership: kept, findings } => {
            *ownership = kept;
            match findings {
                Some(findings) => findings,
                None => return Ok(Some(Description::Complete)),
            }
        }
        other => return Err(unexpected(&other)),
    };
    let mut surveyor = Surveyor::new(listing, *seed, *ownership);
    loop {
        match surveyor.next(findings)? {
            Next::Describe(description) => return Ok(Some(description)),
            Next::Ask(probe) => link.send(&Message::Probe(probe))?,
        }
        findings = match link.receive()? {
            Message::Findings(findings) => findings,
            other => return Err(unexpected(&other)),
        };
    }
}
