//! Learning the sender's listing.

use crate::net::Link;
use crate::protocol::limits::MAX_TURNS;
use crate::protocol::listing::Lists;
use crate::protocol::reconcile::{Probe, Responder};
use crate::protocol::states::{Delivery, Demand, DigestAnswer, Listing, ProbeAnswer, out_of_turn};
use crate::protocol::{Extent, Failure, Offer, Result};
use crate::sketch::Seed;
use crate::store::room_for_lists;
use crate::tree::moves::FolderMoves;
use crate::tree::{Digest, Entry, Ownership, RelPath};

/// The sender's listing and offer.
pub struct RemoteOffer {
    pub entries: Vec<Entry>,
    pub removed: Vec<RelPath>,
    pub offer: Offer,
    pub moved: FolderMoves,
}

/// Learns the sender's listing. If the sender began with its `digest`, only the differences from
/// `own` travel. `None` if the two listings are equal, which the caller has yet to tell the sender.
pub fn receive_listing(
    link: &mut Link,
    digest: Option<Digest>,
    own: Option<&[Entry]>,
    seed: &Seed,
    ownership: Ownership,
) -> Result<Option<RemoteOffer>> {
    let mut reconcile = None;
    if let Some(digest) = digest {
        if own.is_some_and(|own| Digest::of(own, seed).agrees(&digest, ownership)) {
            return Ok(None);
        }
        reconcile = own
            .filter(|own| own.len() > 1)
            .map(|own| (Responder::new(own, *seed, ownership), digest));
        let reply = reconcile
            .as_mut()
            .map(|(responder, _)| responder.answer(&Probe::first(), &[]))
            .transpose()?;
        link.send(DigestAnswer::Differs(ownership, reply))?;
    }
    let no_lists = || Lists::new(ownership, room_for_lists());
    let (mut lists, mut turns, mut copies) = (no_lists(), 0, None);
    loop {
        while let Some(part) = link.take_if()? {
            lists.take(part)?;
        }
        match (link.expect()?, &mut reconcile) {
            (Listing::Copies(folders), Some(_)) if copies.is_none() => copies = Some(folders),
            (Listing::Probe(probe), Some((responder, _))) if turns < MAX_TURNS => {
                turns += 1;
                let copies = copies.take().unwrap_or_default();
                link.send(ProbeAnswer::Reply(responder.answer(&probe, &copies)?))?;
            }
            (Listing::Probe(_), Some(_)) => {
                return Err(Failure::peer(format_args!(
                    "probes beyond the limit of {MAX_TURNS} turns"
                )));
            }
            (Listing::Offer(offer), Some((responder, digest)))
                if offer.extent == Extent::Relative =>
            {
                if let Some(entries) =
                    responder.rebuild(std::mem::replace(&mut lists, no_lists()), digest)
                {
                    let moved = std::mem::take(&mut responder.moved);
                    return Ok(Some(RemoteOffer { entries, removed: Vec::new(), offer, moved }));
                }
                expect_commit(link)?;
                link.send(Demand::SendCompleteListing)?;
                reconcile = None;
            }
            (Listing::Offer(offer), _)
                if offer.extent != Extent::Relative && lists.keyed.is_empty() =>
            {
                let moved = reconcile.map(|(responder, _)| responder.moved).unwrap_or_default();
                return Ok(Some(RemoteOffer {
                    entries: lists.entries,
                    removed: lists.paths,
                    offer,
                    moved,
                }));
            }
            (other, _) => return Err(out_of_turn(other)),
        }
    }
}

pub fn expect_commit(link: &mut Link) -> Result<()> {
    match link.expect()? {
        Delivery::Commit => Ok(()),
        other => Err(out_of_turn(other)),
    }
}
