//! The receiver: learn the sender's listing, look at the destination, plan, and apply.

mod apply;
mod deletions;
mod destination;
mod executor;
mod file_receiver;
mod listing;
mod obstacles;
mod outcome;
mod preconditions;
mod present;
mod spares;
mod spelling;
mod stages;
mod validate;

use destination::Destination;
use executor::Executor;
pub use listing::{expect_commit, receive_listing};
use obstacles::Obstacles;
use parking_lot::Mutex;
pub use preconditions::{PendingChange, Preconditions};

use super::{Base, Context};
use crate::net::Link;
use crate::protocol::report::Stats;
use crate::protocol::states::{DigestAnswer, ReconcileStart};
use crate::protocol::{Begin, Code, Failure, Feature, Guard, Options, Result};
use crate::store::{AttrPolicy, Rights, TreeWriter};
use crate::tree::filter::Filter;
use crate::tree::{Entry, RelPath};

/// Which of the receiver's files the sender may learn about. Only those can be chosen as bases. Filter
/// rules narrow each of these further.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Visibility {
    /// The sender may write but not read: only the files that it lists or deletes.
    Offered,
    /// The receiver has asked for certain paths: only the files within those.
    Scope,
    /// The sender could read the whole destination.
    Destination,
}

pub struct Receiver<'a> {
    pub visibility: Visibility,
    base: Base,
    dest: Vec<u8>,
    begin: Begin,
    options: &'a Options,
    context: &'a Context,
    filter: Filter,
    attr_policy: AttrPolicy,
    rights: Rights,
    /// The guard of the next pass.
    guard: Guard,
    obstacles: Mutex<Obstacles>,
    executor: &'static dyn Executor,
}

/// How a pass went.
#[derive(Default)]
pub struct Received {
    pub stats: Stats,
    pub in_step: bool,
    /// Two-way only: the offered entries that are now in place, with our stamps and their hashes.
    pub taken: Vec<Entry>,
    pub deleted: Vec<RelPath>,
    /// Two-way only: the offered entries that are not in place.
    pub failed: Vec<Entry>,
    /// Two-way only: every path that the pass was about.
    pub concerned: Vec<RelPath>,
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
        let filter = filter.exempting_ancestors_of(&begin.scope);
        let attr_policy = AttrPolicy::new(options, Some(rights));
        let (dest, obstacles) = (dest.into(), Mutex::default());
        let executor = executor::for_run(options.dry_run);
        Ok(Self {
            visibility: Visibility::Scope,
            base,
            dest,
            begin,
            options,
            context,
            filter,
            attr_policy,
            rights,
            guard,
            obstacles,
            executor,
        })
    }

    /// Whether files that the sender lacks must stay unknown to it.
    fn hides_extras(&self) -> bool {
        self.visibility == Visibility::Offered && !self.options.delete
    }

    pub fn make_destination(&self, link: &Link) -> Result<()> {
        Destination::open(self, link).map(drop)
    }

    /// Switches to the normal guards. A two-way mirror's first full pass spans several calls of
    /// `pass`, so the caller must say when it ends.
    pub fn end_first_pass(&mut self) {
        self.guard = Guard::Normal;
    }

    /// Takes the sender's next pass.
    pub fn pass(
        &mut self,
        link: &mut Link,
        preconditions: Option<&dyn Preconditions>,
    ) -> Result<Received> {
        self.attr_policy.names_set_id_owners &= link.revision.has(Feature::SetIdOwners);
        let start = link.take_if()?.map(|ReconcileStart::Digest(digest, count)| (digest, count));
        let (seed, scope) = (link.next_seed(), &self.begin.scope);
        let dest = Destination::open(self, link)?;
        preconditions.map(Preconditions::begin).transpose()?;
        let mut target =
            TreeWriter::new(&dest.root, &self.attr_policy, self.rights, dest.backup(), scope);
        let scanned = start.as_ref().map(|(_, count)| self.scan(&dest, Some(*count), None));
        let scanned = scanned.filter(|scan| !scan.cut_short);
        let own = scanned.as_ref().map(|scan| &scan.entries[..]);
        let Some(offered_listing) =
            receive_listing(link, start.map(|start| start.0), own, &seed, self.rights.ownership())?
        else {
            if let Some(scan) = scanned {
                self.executor.sweep(&mut target, &scan.stale_temp_files, scope);
            }
            drop(target);
            link.send(DigestAnswer::Equal)?;
            self.guard = Guard::Normal;
            return Ok(Received { in_step: true, ..Received::default() });
        };
        let received = self.take(
            link,
            stages::OpenPass { dest: &dest, target, scanned, seed, preconditions },
            offered_listing,
        )?;
        preconditions.map(|preconditions| preconditions.finish(&received)).transpose()?;
        if received.stats.halt().is_none() && !self.options.two_way {
            self.guard = Guard::Normal;
        }
        Ok(received)
    }
}
