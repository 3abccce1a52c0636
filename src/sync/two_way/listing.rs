//! Learning what the follower's folder holds.

use super::Listed;
use crate::net::Link;
use crate::protocol::report::Report;
use crate::protocol::{Code, Failure, Message, Result};
use crate::store::Scan;
use crate::sync::allowance::hear_paths;
use crate::sync::receive::{expect_commit, hear};
use crate::sync::{hear_report, offer, unexpected};
use crate::tree::{Entry, Ownership, PathSet, RelPath};

/// The follower's listing, for the price of its differences from `like`, and the paths at which
/// it may have files that were brought back.
pub(super) fn hear_listing(
    link: &mut Link,
    like: &[Entry],
    report: &mut Report,
) -> Result<(Listed, Vec<RelPath>)> {
    let (seed, first) = (link.next_seed(), link.receive()?);
    let problems = hear_report(link, first)?.tally;
    let mut scan = Scan { problems: problems.problems.clone(), ..Scan::default() };
    report.tally.add(problems);
    let (brought_back, origin) = match hear_paths(link)? {
        (paths, Message::Begin(begin)) => (paths, begin.origin.unwrap_or_default()),
        (_, other) => return Err(unexpected(&other)),
    };
    let first = link.receive()?;
    let (entries, offer) = match hear(link, first, Some(like), &seed, Ownership::Neither)? {
        Some(stated) => expect_commit(link).map(|()| (stated.entries, stated.offer))?,
        None => link
            .send(&Message::Equal)
            .map(|()| (like.to_vec(), offer(&scan, PathSet::default())))?,
    };
    if !entries.is_sorted_by(|a, b| a.path < b.path)
        || entries
            .iter()
            .any(|entry| entry.path.is_root() || (entry.is_file() && entry.kind.hash().is_none()))
    {
        return Err(Failure::peer("a listing that is out of order, or lacks hashes"));
    }
    if !offer.sound && scan.problems.is_empty() {
        scan.problems
            .push(Code::Partial.because("the other side could not read all of its folder"));
    }
    (scan.entries, scan.unread) = (entries, offer.unread.into());
    Ok((Listed { scan, origin, hollow: offer.hollow }, brought_back))
}
