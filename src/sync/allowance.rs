//! Hearing lists from a peer, within the memory that they may take.

use super::unexpected;
use crate::net::Link;
use crate::protocol::listing::Lists;
use crate::protocol::report::{Item, Report};
use crate::protocol::{Failure, Message, Result};
use crate::store::room_for_lists;
use crate::tree::two_way::{Claim, MAX_AUTHORS, Version};
use crate::tree::{Ownership, RelPath};

/// What is left of the memory for a peer's lists.
pub struct Allowance(usize);

impl Allowance {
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

    /// For so many things with a path each. An empty list costs too, so that none is endless.
    pub fn spend_on<'a>(&mut self, paths: impl Iterator<Item = &'a RelPath>) -> Result<()> {
        let each = size_of::<Item>() + 32;
        self.spend(paths.fold(each, |sum, path| sum + each + path.bytes().len()))
    }
}

/// A list of paths, and the message that follows it.
pub fn hear_paths(link: &mut Link) -> Result<(Vec<RelPath>, Message)> {
    let mut lists = Lists::new(Ownership::Neither, room_for_lists());
    loop {
        if let Some(next) = lists.take(link.receive()?)? {
            return Ok((lists.paths, next));
        }
    }
}

/// The claims from `first` on, and the message that follows them.
pub fn hear_claims(link: &mut Link, first: Message) -> Result<(Vec<Claim>, Message)> {
    let (mut claims, mut message, mut allowance) = (Vec::new(), first, Allowance::new());
    while let Message::Claims(more) = message {
        let largest = size_of::<Claim>() + MAX_AUTHORS * size_of::<Version>();
        allowance.spend((1 + more.len()) * largest)?;
        claims.extend(more);
        message = link.receive()?;
    }
    Ok((claims, message))
}

/// What a sending server says at the end of its passes, from `first` on.
pub fn hear_report(link: &mut Link, first: Message) -> Result<Report> {
    let (mut report, mut message, mut allowance) = (Report::default(), first, Allowance::new());
    loop {
        match message {
            Message::Items(items) => {
                allowance.spend_on(items.iter().map(|item| &item.path))?;
                report.items.extend(items);
            }
            Message::Done(tally) => {
                report.tally.add(tally);
                return Ok(report);
            }
            other => return Err(unexpected(&other)),
        }
        message = link.receive()?;
    }
}
