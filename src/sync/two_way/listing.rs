//! Learning what the follower's folder holds.

use crate::net::Link;
use crate::protocol::{Code, Failure, Message, Result};
use crate::sketch::Seed;
use crate::store::Scan;
use crate::sync::allowance::hear_paths;
use crate::sync::receive::{expect_commit, hear};
use crate::sync::{hear_report, offer, unexpected};
use crate::tree::{Entry, Ownership, PathSet, RelPath};

/// The follower's folder as it has stated it.
pub struct RemoteListing {
    pub scan: Scan,
    pub hollow: PathSet,
    pub origin: [u8; 8],
    /// From a follower without claims: the paths at which an old version may have been put back.
    pub suspects: Vec<RelPath>,
    seed: Seed,
}

impl RemoteListing {
    /// What the follower says before its entries.
    pub fn hear_head(link: &mut Link) -> Result<Self> {
        let (seed, first) = (link.next_seed(), link.receive()?);
        let scan = Scan { problems: hear_report(link, first)?.tally.problems, ..Scan::default() };
        let (mut suspects, origin) = match hear_paths(link)? {
            (paths, Message::Begin(begin)) => (paths, begin.origin.unwrap_or_default()),
            (_, other) => return Err(unexpected(&other)),
        };
        suspects.sort();
        Ok(Self { scan, hollow: PathSet::default(), origin, suspects, seed })
    }

    /// Learns the entries, for the price of their differences from `like`.
    pub fn hear_entries(&mut self, link: &mut Link, like: &[Entry]) -> Result<()> {
        let first = link.receive()?;
        let (entries, offer) = match hear(link, first, Some(like), &self.seed, Ownership::Neither)?
        {
            Some(stated) => expect_commit(link).map(|()| (stated.entries, stated.offer))?,
            None => link
                .send(&Message::Equal)
                .map(|()| (like.to_vec(), offer(&self.scan, PathSet::default())))?,
        };
        let is_malformed = |entry: &Entry| {
            entry.path.is_root() || (entry.is_file() && entry.kind.hash().is_none())
        };
        if !entries.is_sorted_by(|a, b| a.path < b.path) || entries.iter().any(is_malformed) {
            return Err(Failure::peer("a listing that is out of order, or lacks hashes"));
        }
        if !offer.sound && self.scan.is_sound() {
            let problem = Code::Partial.because("the other side could not read all of its folder");
            self.scan.problems.push(problem);
        }
        (self.scan.entries, self.scan.unread) = (entries, offer.unread.into());
        self.hollow = offer.hollow;
        Ok(())
    }
}
