//! Learning the sender's listing.

use crate::net::Link;
use crate::protocol::limits::TURNS;
use crate::protocol::listing::Lists;
use crate::protocol::survey::{Probe, Surveyed};
use crate::protocol::{Extent, Failure, Message, Offer, Result};
use crate::sketch::Seed;
use crate::store::room_for_lists;
use crate::sync::unexpected;
use crate::tree::moves::Moved;
use crate::tree::{Digest, Entry, Ownership, RelPath};

/// What the sender has stated.
pub struct Stated {
    pub entries: Vec<Entry>,
    pub removed: Vec<RelPath>,
    pub offer: Offer,
    pub moved: Moved,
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
    let no_lists = || Lists::new(ownership, room_for_lists());
    let (mut lists, mut turns) = (no_lists(), 0);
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
                    surveyed.rebuild(std::mem::replace(&mut lists, no_lists()), digest)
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
