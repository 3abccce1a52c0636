//! The receiver: learn the sender's listing, look at the destination, plan, and apply.

mod apply;
mod destination;
mod intake;
mod present;
mod unpack;
mod vet;

use apply::Apply;
use destination::Destination;
use intake::Intake;

use super::{Base, Context, Sources, to_gaps, unexpected};
use crate::net::Link;
use crate::protocol::limits::TURNS;
use crate::protocol::listing::{Lists, chunks};
use crate::protocol::report::Tally;
use crate::protocol::survey::{Probe, Surveyed};
use crate::protocol::{
    Begin, Code, Extent, Failure, Guard, Message, Offer, Options, Outcome, Result,
};
use crate::sketch::Seed;
use crate::store::{LiveFile, Rights, Scan, Sight, Target};
use crate::tree::filter::Filter;
use crate::tree::moves::Moved;
use crate::tree::plan::{Policy, plan};
use crate::tree::{Digest, Entry, Ownership, PathSet, RelPath};

/// What a two-way receiver last saw at a path. It changes only what is still so.
pub type Expected<'a> = &'a (dyn Fn(&RelPath) -> Option<Entry> + Sync);

pub struct Receiver<'a> {
    base: Base,
    dest: Vec<u8>,
    begin: Begin,
    options: &'a Options,
    context: &'a Context,
    filter: Filter,
    sight: Sight,
    rights: Rights,
    /// The guard of the next pass.
    guard: Guard,
}

/// How a pass went.
#[derive(Default)]
pub struct Received {
    pub tally: Tally,
    pub in_step: bool,
    /// Two-way only: the offered entries that now stand here, with our stamps and their hashes.
    pub taken: Vec<Entry>,
    pub deleted: Vec<RelPath>,
}

/// What the sender has stated.
pub struct Stated {
    pub entries: Vec<Entry>,
    removed: Vec<RelPath>,
    pub offer: Offer,
    moved: Moved,
}

impl<'a> Receiver<'a> {
    pub fn new(
        base: Base,
        dest: &[u8],
        begin: Begin,
        options: &'a Options,
        context: &'a Context,
    ) -> Result<Self> {
        let plain = |top: &RelPath| !top.is_root() && top.parent_bytes().is_empty();
        if begin.lone && !(begin.scope.tops().len() == 1 && begin.scope.tops().all(plain)) {
            return Err(Failure::peer("several paths as a single file"));
        }
        let (rights, guard) = (base.rights(), options.guard);
        let filter = options.rules.compile().map_err(|why| Code::Usage.because(why))?;
        let sight = Sight::new(options, Some(rights));
        Ok(Self { base, dest: dest.into(), begin, options, context, filter, sight, rights, guard })
    }

    pub fn make_destination(&self, link: &Link) -> Result<()> {
        Destination::open(self, link).map(drop)
    }

    /// From here on the guards are the usual ones. Two-way, a first pass is several of ours.
    pub fn end_first_pass(&mut self) {
        self.guard = Guard::Normal;
    }

    /// Lists the entries of a two-way folder with the attributes that they were given.
    pub fn apply_aliases(&self, sources: &Sources, entries: &mut [Entry]) {
        sources
            .roots()
            .for_each(|root| self.context.index.apply_aliases(root, self.rights, entries));
    }

    /// Takes the pass that begins with `first`.
    pub fn pass(
        &mut self,
        link: &mut Link,
        first: Message,
        expected: Option<Expected>,
    ) -> Result<Received> {
        let (seed, scope) = (link.next_seed(), &self.begin.scope);
        let dest = Destination::open(self, link)?;
        let mut target = Target::new(&dest.root, &self.sight, self.rights, dest.backup(), scope);
        let surveyed = match first {
            Message::Survey { count, .. } => {
                Some(self.scan(&dest, Some(count), None)).filter(|scan| !scan.cut_short)
            }
            _ => None,
        };
        let own = surveyed.as_ref().map(|scan| &scan.entries[..]);
        let Some(stated) = hear(link, first, own, &seed, self.rights.ownership())? else {
            if let Some(scan) = surveyed.filter(|_| !self.options.dry_run) {
                target.sweep(&scan.litter, scope, &Default::default());
            }
            drop(target);
            link.send(&Message::Equal)?;
            self.guard = Guard::Normal;
            return Ok(Received { in_step: true, ..Received::default() });
        };
        let received = self.take(link, &dest, target, stated, surveyed, seed, expected)?;
        if received.tally.halt().is_none() && !self.options.two_way {
            self.guard = Guard::Normal;
        }
        Ok(received)
    }

    #[allow(clippy::too_many_arguments)]
    fn take(
        &self,
        link: &mut Link,
        dest: &Destination,
        mut target: Target,
        Stated { entries: new, removed, offer, moved }: Stated,
        surveyed: Option<Scan>,
        seed: Seed,
        expected: Option<Expected>,
    ) -> Result<Received> {
        self.vet(&new, &removed, &offer.extent)?;
        let partial = matches!(offer.extent, Extent::Partial { .. });
        if self.options.two_way && !partial {
            return Err(Failure::peer("a whole listing in a two-way pass"));
        }
        let (scan, colliding) = match partial {
            true => (self.look_up(dest, &new, &removed), Vec::new()),
            false => {
                let mut scan = surveyed.unwrap_or_else(|| self.scan(dest, None, Some(&new)));
                let colliding = self.uncover(dest, &mut target, &new, &mut scan);
                (scan, colliding)
            }
        };
        let old = &scan.entries;
        let policy = Policy { update: self.options.update, distrust_times: partial };
        let mut plan = plan(&new, old, &offer.unread, &moved, policy);
        let mut doomed = std::mem::take(&mut plan.extras);
        doomed.retain(|&at| {
            self.options.delete && self.begin.scope.covers(&old[at].path) && !old[at].path.is_root()
        });

        let mut apply = Apply::new(self, target, &new, old, &plan.steps);
        scan.problems.iter().for_each(|problem| apply.tally.trouble(problem.clone()));
        if !doomed.is_empty() && !(offer.sound && scan.problems.is_empty()) {
            apply
                .tally
                .trouble(Code::Partial.because("nothing was deleted, since not all could be read"));
            doomed.clear();
        }
        let halt = self.halt(&offer, old, &doomed);
        if let Some(why) = halt.clone().or_else(|| self.too_many(&doomed)) {
            apply.tally.trouble(why);
            doomed.clear();
        }
        let colliding = PathSet::from(colliding);
        let is_unexpected = |path: &RelPath, found| {
            expected.is_some_and(|expected| !self.is_still(dest, expected(path), found))
        };
        apply.refuse(|new, old| {
            halt.is_some()
                || colliding.covers(&new.path)
                || dest.is_backup(&new.path)
                || is_unexpected(&new.path, old)
        });
        let spared =
            doomed.extract_if(.., |&mut at| is_unexpected(&old[at].path, Some(&old[at]))).count();

        apply.begin(doomed)?;
        let fetched = Intake::new(self, &mut apply, seed).run(link);
        // What has arrived whole is kept, whatever became of the rest.
        let committed = apply.commit();
        fetched.and(committed)?;
        let applied = apply.finish(if halt.is_none() { &scan.litter } else { &[] }, &moved)?;

        let in_step = match &offer.extent {
            Extent::Partial { check: Some(digest) } => {
                let scan = self.scan(dest, None, None);
                self.sweep(dest, &scan.litter);
                Digest::of(&scan.entries, &seed).agrees(digest, self.rights.ownership())
            }
            _ => {
                applied.failed.is_empty()
                    && applied.all_deleted
                    && spared == 0
                    && applied.tally.troubled == 0
            }
        };
        let changed =
            to_gaps(applied.changed.iter().map(|changed| changed.0)).zip(&applied.changed);
        link.send_all(chunks(
            changed.map(|(gap, changed)| (gap, changed.1, changed.2)),
            Message::Changed,
        ))?;
        link.send_all(chunks(to_gaps(applied.failed), Message::Failed))?;
        link.send_all(chunks(applied.deletions, Message::Items))?;
        link.send(&Message::Outcome(Outcome {
            ownership: self.rights.ownership(),
            tally: applied.tally.clone(),
            in_step,
        }))?;
        link.flush()?;
        self.context.index.save_hashes();
        Ok(Received {
            tally: applied.tally,
            in_step,
            taken: applied.taken,
            deleted: applied.deleted,
        })
    }

    fn sweep(&self, dest: &Destination, litter: &[RelPath]) {
        if !self.options.dry_run {
            Target::new(&dest.root, &self.sight, self.rights, None, &self.begin.scope).sweep(
                litter,
                &self.begin.scope,
                &Default::default(),
            );
        }
    }

    /// Whether `found` is what was `expected`, if need be by its contents.
    fn is_still(&self, dest: &Destination, expected: Option<Entry>, found: Option<&Entry>) -> bool {
        let Some((expected, found)) = expected.as_ref().zip(found) else {
            return expected.is_none() && found.is_none();
        };
        let hash = || LiveFile::open(&dest.root, &found.path, self.options.sparse)?.hash();
        (found.is_as(expected) && !expected.stamp.racy)
            || (found.attrs == expected.attrs
                && expected.kind.hash().is_some_and(|known| hash().is_ok_and(|now| now == *known)))
            || (!found.is_file() && found.looks_like(expected))
    }

    /// Gives a file of a two-way conflict its new name, if it is still as `expected`.
    pub fn set_aside(
        &self,
        link: &Link,
        renames: &[(RelPath, RelPath)],
        expected: Expected,
    ) -> Result<Tally> {
        let dest = Destination::open(self, link)?;
        let mut target = Target::new(&dest.root, &self.sight, self.rights, None, &self.begin.scope);
        let mut tally = Tally::default();
        for (from, to) in renames {
            if from.parent() != to.parent() || from.is_root() || to.is_temporary() {
                return Err(Failure::peer(format_args!(
                    "a conflict name for {from} in another folder"
                )));
            }
            let found = self
                .look_up(&dest, expected(from).as_slice(), &[])
                .entries
                .into_iter()
                .find(|found| !found.is_folder());
            if found.is_some()
                && self.is_still(&dest, expected(from), found.as_ref())
                && let Err(error) = target.rename(from, to)
            {
                tally.trouble(
                    Code::Partial
                        .of(format_args!("cannot rename {}", dest.root.show(from)), &error),
                );
            }
        }
        target.sync_names().map_err(|error| Code::FileIo.of("cannot sync the folder", &error))?;
        Ok(tally)
    }
}

/// Learns the sender's listing, by a survey of `own` if `first` begins one. `None` if the two are
/// equal, which the caller has yet to tell the sender.
pub fn hear(
    link: &mut Link,
    first: Message,
    own: Option<&[Entry]>,
    seed: &Seed,
    ownership: Ownership,
) -> Result<Option<Stated>> {
    let (mut message, mut survey) = (first, None);
    if let Message::Survey { digest, .. } = message {
        if own.is_some_and(|own| Digest::of(own, seed).agrees(&digest, ownership)) {
            return Ok(None);
        }
        survey = own
            .filter(|own| own.len() > 1)
            .map(|own| (Surveyed::new(own, *seed, ownership), digest));
        let findings =
            survey.as_mut().map(|(surveyed, _)| surveyed.answer(&Probe::first())).transpose()?;
        link.send(&Message::Differs { ownership, findings })?;
        message = link.receive()?;
    }
    let (mut lists, mut turns) = (Lists::new(ownership), 0);
    loop {
        match (lists.take(message)?, &mut survey) {
            (None, _) => {}
            (Some(Message::Probe(probe)), Some((surveyed, _))) if turns < TURNS => {
                turns += 1;
                link.send(&Message::Findings(surveyed.answer(&probe)?))?;
            }
            (Some(Message::Probe(_)), Some(_)) => {
                return Err(Failure::peer(format_args!(
                    "probes beyond the limit of {TURNS} turns"
                )));
            }
            (
                Some(Message::Offer(offer @ Offer { extent: Extent::Relative, .. })),
                Some((surveyed, digest)),
            ) => {
                if let Some(entries) =
                    surveyed.rebuild(std::mem::replace(&mut lists, Lists::new(ownership)), digest)
                {
                    let moved = std::mem::take(&mut surveyed.moved);
                    return Ok(Some(Stated { entries, removed: Vec::new(), offer, moved }));
                }
                expect_commit(link)?;
                link.send(&Message::Unclear)?;
                survey = None;
            }
            (Some(Message::Offer(offer)), _)
                if offer.extent != Extent::Relative && lists.keyed.is_empty() =>
            {
                let moved = survey.map(|(surveyed, _)| surveyed.moved).unwrap_or_default();
                return Ok(Some(Stated {
                    entries: lists.entries,
                    removed: lists.paths,
                    offer,
                    moved,
                }));
            }
            (Some(other), _) => return Err(unexpected(&other)),
        }
        message = link.receive()?;
    }
}

pub fn expect_commit(link: &mut Link) -> Result<()> {
    match link.receive()? {
        Message::Commit => Ok(()),
        other => Err(unexpected(&other)),
    }
}
