//! The end that was dialled.

use std::collections::BTreeSet;

use super::outdated::{brought_back, is_unlike_agreed};
use super::{End, Listed};
use crate::net::Link;
use crate::protocol::listing::{chunks, path_messages};
use crate::protocol::report::Tally;
use crate::protocol::survey::Description;
use crate::protocol::{Begin, Message, Offer, Options, Result};
use crate::store::MirrorId;
use crate::sync::allowance::{Allowance, hear_paths};
use crate::sync::send::survey;
use crate::sync::{Base, Context, offer, unexpected};
use crate::tree::{self, Ownership, PathSet, RelPath};

pub struct Follower<'a> {
    end: End<'a>,
    /// For the paths that are fetched in one round.
    allowance: Allowance,
    /// During a full pass, what the leader was told and the paths that were passed since.
    told: Option<(Listed, BTreeSet<RelPath>)>,
    /// Paths that may have changed here.
    touched: BTreeSet<RelPath>,
    /// Others may have too, which only a full pass finds.
    pub lost_track: bool,
    asked_for_turn: bool,
}

impl<'a> Follower<'a> {
    pub fn new(
        base: Base,
        folder: &[u8],
        id: MirrorId,
        options: &'a Options,
        context: &'a Context,
    ) -> Result<Self> {
        let end = End::new(base, folder, id, options, context)?;
        Ok(Self {
            end,
            allowance: Allowance::new(),
            told: None,
            touched: BTreeSet::new(),
            lost_track: false,
            asked_for_turn: false,
        })
    }

    /// Creates the folder, as a push would.
    pub fn make_folder(&self, link: &Link) -> Result<()> {
        self.end.receiver.make_destination(link)
    }

    /// Whether the leader's folder and this one have ever agreed on anything.
    pub fn has_history(&self) -> bool {
        !self.end.memory.listing().is_empty()
    }

    /// Fails if the folder is missing or was replaced.
    pub fn check_folder(&self) -> Result<()> {
        self.end.sources().map(drop)
    }

    fn has_news(&self) -> bool {
        self.lost_track || !self.touched.is_empty()
    }

    /// Asks for a turn if any of these paths differs from what was agreed.
    pub fn notice(&mut self, link: &mut Link, paths: BTreeSet<RelPath>) -> Result<()> {
        self.touched.extend(paths);
        if self.told.is_none() && !self.asked_for_turn && self.has_news() {
            let changes = self.end.changes(std::mem::take(&mut self.touched))?;
            self.touched
                .extend(changes.entries.into_iter().map(|entry| entry.path).chain(changes.removed));
            if self.has_news() {
                self.asked_for_turn = true;
                link.send(&Message::Wake)?;
            }
        }
        Ok(())
    }

    /// Does what the leader's next message asks for.
    pub fn obey(&mut self, link: &mut Link, message: Message) -> Result<()> {
        match (message, &mut self.told) {
            (Message::List, _) => self.tell(link)?,
            (Message::Unclear, Some((told, _))) => describe(link, told, &Description::Complete)?,
            (Message::SetAside(renames), Some((told, _))) => {
                let expected = |path: &RelPath| tree::find(&told.scan.entries, path).cloned();
                let tally = self.end.receiver.set_aside(link, &renames, &expected)?;
                link.send(&Message::Done(tally))?;
            }
            (Message::Fetch, Some((told, passed))) => {
                let paths = BTreeSet::from_iter(hear_request(link)?);
                self.allowance.spend_on(paths.iter())?;
                let changes = self.end.changes_at(&paths, &told.scan.entries);
                let report = self.end.send(link, &changes, told.scan.problems.is_empty())?.report;
                passed.extend(paths);
                link.send_all(
                    chunks(report.items, Message::Items).chain([Message::Done(report.tally)]),
                )?;
            }
            (Message::Over, Some((told, passed))) => {
                self.end.agree(&told.scan.entries, |path| passed.contains(path))?;
                self.told = None;
                self.end.sweep()?;
                self.end.receiver.end_first_pass();
                link.send(&Message::Over)?;
            }
            // The turn that we asked for is declined, since a full pass follows.
            (Message::Over, None) => {
                (self.asked_for_turn, self.lost_track, self.touched) = Default::default()
            }
            (Message::Yield, None) => {
                self.asked_for_turn = false;
                match self.end.changes(std::mem::take(&mut self.touched))? {
                    _ if std::mem::take(&mut self.lost_track) => link.send(&Message::Unclear)?,
                    changes if changes.is_empty() => link.send(&Message::Equal)?,
                    changes if !self.end.is_simple(&changes) => link.send(&Message::Unclear)?,
                    changes => drop(self.end.send(link, &changes, true)?),
                }
            }
            (first @ (Message::Entries(_) | Message::Paths(_) | Message::Offer(_)), told) => {
                let received = self.end.receive(
                    link,
                    first,
                    told.as_ref().map(|told| &told.0.scan.entries[..]),
                )?;
                let paths =
                    received.taken.into_iter().map(|entry| entry.path).chain(received.deleted);
                if let Some((_, passed)) = told {
                    passed.extend(paths);
                }
            }
            (other, _) => return Err(unexpected(&other)),
        }
        self.notice(link, BTreeSet::new())
    }

    fn tell(&mut self, link: &mut Link) -> Result<()> {
        let mut suspects = hear_request(link)?;
        let (listed, seed, mut tally) = (self.end.list()?, link.next_seed(), Tally::default());
        listed.scan.problems.iter().for_each(|problem| tally.trouble(problem.clone()));
        link.send(&Message::Done(tally))?;
        let (entries, agreed) = (&listed.scan.entries, self.end.memory.listing());
        suspects.retain(|path| is_unlike_agreed(path, entries, &agreed));
        suspects.extend(brought_back(entries, &agreed));
        drop(agreed);
        link.send_all(path_messages(&suspects))?;
        link.send(&Message::Begin(Begin {
            scope: PathSet::everything(),
            lone: false,
            origin: Some(listed.origin),
        }))?;
        if let Some(description) =
            survey(link, &listed.scan.entries, &seed, &mut Ownership::Neither)?
        {
            describe(link, &listed, &description)?;
        }
        (self.told, self.allowance) = (Some((listed, BTreeSet::new())), Allowance::new());
        Ok(())
    }
}

/// The paths that the rest of the leader's turn names.
fn hear_request(link: &mut Link) -> Result<Vec<RelPath>> {
    match hear_paths(link)? {
        (paths, Message::Over) => Ok(paths),
        (_, other) => Err(unexpected(&other)),
    }
}

fn describe(link: &mut Link, listed: &Listed, description: &Description) -> Result<()> {
    link.send_all(description.messages(&listed.scan.entries, Ownership::Neither))?;
    link.send(&Message::Offer(Offer {
        extent: description.extent(),
        ..offer(&listed.scan, listed.hollow.clone())
    }))?;
    link.send(&Message::Commit)
}
