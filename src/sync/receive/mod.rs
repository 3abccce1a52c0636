//! The receiver: learn the sender's listing, look at the destination, plan, and apply.

mod apply;
mod destination;
mod hear;
mod intake;
mod obstacles;
mod preconditions;
mod present;
mod spelling;
mod take;
mod vet;

use destination::Destination;
pub use hear::{expect_commit, hear};
use obstacles::Obstacles;
use parking_lot::Mutex;
pub use preconditions::{PendingChange, Preconditions};

use super::{Base, Context};
use crate::net::Link;
use crate::protocol::report::Tally;
use crate::protocol::{Begin, Code, Failure, Feature, Guard, Message, Options, Result};
use crate::store::{Rights, Sight, Target};
use crate::tree::filter::Filter;
use crate::tree::{Entry, RelPath};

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
    obstacles: Mutex<Obstacles>,
}

/// How a pass went.
#[derive(Default)]
pub struct Received {
    pub tally: Tally,
    pub in_step: bool,
    /// Two-way only: the offered entries that now stand here, with our stamps and their hashes.
    pub taken: Vec<Entry>,
    pub deleted: Vec<RelPath>,
    /// Two-way only: the offered entries that do not.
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
        let filter = filter.toward(&begin.scope);
        let sight = Sight::new(options, Some(rights));
        let (dest, obstacles) = (dest.into(), Mutex::default());
        Ok(Self { base, dest, begin, options, context, filter, sight, rights, guard, obstacles })
    }

    pub fn make_destination(&self, link: &Link) -> Result<()> {
        Destination::open(self, link).map(drop)
    }

    /// From here on the guards are the usual ones. Two-way, a first pass is several of ours.
    pub fn end_first_pass(&mut self) {
        self.guard = Guard::Normal;
    }

    /// Takes the pass that begins with `first`.
    pub fn pass(
        &mut self,
        link: &mut Link,
        first: Message,
        preconditions: Option<&dyn Preconditions>,
    ) -> Result<Received> {
        self.sight.names_set_id_owners &= link.revision.has(Feature::SetIdOwners);
        let (seed, scope) = (link.next_seed(), &self.begin.scope);
        let dest = Destination::open(self, link)?;
        preconditions.map(Preconditions::begin).transpose()?;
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
        let received = self.take(link, &dest, target, stated, surveyed, seed, preconditions)?;
        if received.tally.halt().is_none() && !self.options.two_way {
            self.guard = Guard::Normal;
        }
        Ok(received)
    }
}
