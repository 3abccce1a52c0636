//! Sending lists, and receiving them within the memory that they may take.

use super::{after_gap, to_gaps};
use crate::net::Link;
use crate::protocol::listing::{Lists, chunks, path_messages};
use crate::protocol::report::{Item, Report};
use crate::protocol::states::{ClaimList, EndOfTurn, RunReport};
use crate::protocol::{Failure, Feature, Result};
use crate::store::room_for_lists;
use crate::tree::two_way::{Claim, MAX_AUTHORS, Version};
use crate::tree::{Ownership, RelPath, RelativeName};

/// An estimate of what a path's allocation takes beyond its bytes.
const PATH_OVERHEAD: usize = 32;

/// What is left of the memory for a peer's lists.
pub struct MemoryBudget(usize);

impl MemoryBudget {
    pub fn new() -> Self {
        Self(room_for_lists())
    }

    pub fn spend(&mut self, bytes: usize) -> Result<()> {
        self.0 = self.0.checked_sub(bytes).ok_or_else(|| {
            let room = room_for_lists();
            Failure::peer(format_args!("lists above the limit of {room} bytes of memory"))
        })?;
        Ok(())
    }

    /// Charges for a list with one item per path. An empty list costs too, so a peer cannot send
    /// lists without end.
    pub fn spend_on<'a>(&mut self, paths: impl Iterator<Item = &'a RelPath>) -> Result<()> {
        let each = size_of::<Item>() + PATH_OVERHEAD;
        self.spend(paths.fold(each, |sum, path| sum + each + path.bytes().len()))
    }
}

/// A list of paths, which may be empty.
pub fn receive_paths(link: &mut Link) -> Result<Vec<RelPath>> {
    let mut lists = Lists::new(Ownership::Neither, room_for_lists());
    while let Some(part) = link.take_if()? {
        lists.take(part)?;
    }
    Ok(lists.paths)
}

/// A list of claims, which may be empty.
pub fn receive_claims(link: &mut Link) -> Result<Vec<Claim>> {
    let (mut claims, mut memory_budget) = (Vec::new(), MemoryBudget::new());
    while let Some(ClaimList::Claims(more)) = link.take_if()? {
        let largest = size_of::<Claim>() + MAX_AUTHORS * size_of::<Version>();
        memory_budget.spend((1 + more.len()) * largest)?;
        claims.extend(more);
    }
    Ok(claims)
}

/// Receives the report that a sending server ends its passes with.
pub fn receive_report(link: &mut Link) -> Result<Report> {
    let (mut report, mut memory_budget, mut last) = (Report::default(), MemoryBudget::new(), 0);
    loop {
        match link.expect()? {
            RunReport::Items(items) => {
                memory_budget.spend_on(items.iter().map(|item| &item.path))?;
                report.items.extend(items);
            }
            RunReport::Bases(names) => {
                memory_budget.spend_on([].into_iter())?;
                for (gap, name) in names {
                    let at = after_gap(&mut last, gap, report.items.len())?;
                    let item = &mut report.items[at as usize];
                    item.basis = Some(resolve_basis(&name, &item.path)?);
                    memory_budget.spend_on(item.basis.iter())?;
                }
            }
            RunReport::Done(stats) => {
                report.stats.add(stats);
                return Ok(report);
            }
        }
    }
}

pub fn send_report(link: &mut Link, report: Report) -> Result<()> {
    let built = report.items.iter().zip(0..).filter(|_| link.revision.has(Feature::Bases));
    let bases =
        basis_names(built.filter_map(|(item, at)| Some((at, &item.path, item.basis.as_ref()?))));
    link.send_all(chunks(report.items, RunReport::Items))?;
    link.send_all(chunks(bases, RunReport::Bases).chain([RunReport::Done(report.stats)]))
}

/// The list for a message about bases, from the ascending number, the path and the basis of each file.
pub fn basis_names<'a>(
    files: impl IntoIterator<Item = (u32, &'a RelPath, &'a RelPath)>,
) -> Vec<(u32, RelativeName)> {
    let (numbers, names): (Vec<u32>, Vec<_>) =
        files.into_iter().map(|(at, path, basis)| (at, RelativeName::of(basis, path))).unzip();
    to_gaps(numbers).zip(names).collect()
}

pub fn resolve_basis(name: &RelativeName, path: &RelPath) -> Result<RelPath> {
    name.resolve(path).ok_or_else(|| Failure::peer("a basis that is no path, or leaves its folder"))
}

/// Sends a list of paths, and ends the turn.
pub fn send_paths<'a>(link: &mut Link, paths: impl IntoIterator<Item = &'a RelPath>) -> Result<()> {
    link.send_all(path_messages(paths))?;
    link.send(EndOfTurn::Over)
}
