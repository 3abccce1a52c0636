//! Learning what the follower's folder holds.

use crate::net::Link;
use crate::protocol::states::{DigestAnswer, ReconcileStart, Start};
use crate::protocol::{Code, Failure, Result};
use crate::sketch::Seed;
use crate::store::Scan;
use crate::sync::lists::receive_paths;
use crate::sync::receive::{expect_commit, receive_listing};
use crate::sync::{offer, receive_report};
use crate::tree::{Entry, Ownership, PathSet, RelPath};

/// The follower's folder as it has stated it.
pub struct RemoteListing {
    pub scan: Scan,
    pub empty_roots: PathSet,
    pub root_id: [u8; 8],
    /// From a follower without claims: the paths at which an old version may have been put back.
    pub suspects: Vec<RelPath>,
    seed: Seed,
}

impl RemoteListing {
    /// Receives what the follower sends before its entries.
    pub fn receive_header(link: &mut Link) -> Result<Self> {
        let seed = link.next_seed();
        let scan = Scan { problems: receive_report(link)?.stats.problems, ..Scan::default() };
        let mut suspects = receive_paths(link)?;
        let Start::Begin(begin) = link.expect()?;
        let root_id = begin.root_id.unwrap_or_default();
        suspects.sort();
        Ok(Self { scan, empty_roots: PathSet::default(), root_id, suspects, seed })
    }

    /// Receives the entries. Only their differences from `like` are transferred.
    pub fn receive_entries(&mut self, link: &mut Link, like: &[Entry]) -> Result<()> {
        let digest = link.take_if()?.map(|ReconcileStart::Digest(digest, _)| digest);
        let (entries, offer) =
            match receive_listing(link, digest, Some(like), &self.seed, Ownership::Neither)? {
                Some(offered_listing) => expect_commit(link)
                    .map(|()| (offered_listing.entries, offered_listing.offer))?,
                None => link
                    .send(DigestAnswer::Equal)
                    .map(|()| (like.to_vec(), offer(&self.scan, PathSet::default())))?,
            };
        let is_malformed = |entry: &Entry| {
            entry.path.is_root() || (entry.is_file() && entry.kind.hash().is_none())
        };
        if !entries.is_sorted_by(|a, b| a.path < b.path) || entries.iter().any(is_malformed) {
            return Err(Failure::peer("a listing that is out of order, or lacks hashes"));
        }
        if !offer.scan_ok && self.scan.is_scan_ok() {
            let problem = Code::Partial.because("the other side could not read all of its folder");
            self.scan.problems.push(problem);
        }
        (self.scan.entries, self.scan.unread) = (entries, offer.unread.into());
        self.empty_roots = offer.empty_roots;
        Ok(())
    }
}
