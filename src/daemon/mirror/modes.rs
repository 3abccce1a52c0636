//! What a mirror does on its link, in each of the three modes.

use super::Mirror;
use crate::daemon::dial::resolved;
use crate::daemon::feed::Inbox;
use crate::daemon::follow::{Follow, replaced};
use crate::daemon::status::State;
use crate::edit::shorten;
use crate::net::{Cost, Link, Woken};
use crate::protocol::report::Report;
use crate::protocol::{Begin, Code, Message, Options, Result};
use crate::sync::two_way::Leader;
use crate::sync::{Base, Coverage, Memory, NewsSource, Receiver, hear_report, unexpected};
use crate::tree::PathSet;

impl Mirror {
    fn passed(&self, link: &mut Link, report: &Report) {
        let wire = self.board.passed(&report.tally);
        (self.observer)(Ok((
            report,
            Cost { wire, round_trips: std::mem::take(&mut link.round_trips) },
        )));
    }

    /// Notes which source the mirror now holds, once a pass has got past the guards.
    fn adopt(&self, origin: [u8; 8], report: &Report) {
        let index = &self.context.index;
        if report.tally.halt().is_none()
            && index.origin(self.id).is_none_or(|known| known != origin)
        {
            index.set_origin(self.id, &origin);
        }
    }

    pub(super) fn send(
        &self,
        link: &mut Link,
        inbox: &Inbox,
        origin: [u8; 8],
        options: &Options,
    ) -> Result<()> {
        let (memory, confirmed) =
            (Memory::new(&self.context, self.id), self.board.confirmation.notified());
        let follow = Follow { inbox, origin, options, context: &self.context, memory: &memory };
        follow.run(link, confirmed, |link, pass| {
            if pass.coverage == Coverage::WholeTree {
                self.adopt(origin, &pass.report);
            }
            self.passed(link, &pass.report);
            Ok(())
        })
    }

    pub(super) fn receive(
        &self,
        link: &mut Link,
        known: Option<Vec<u8>>,
        options: &Options,
    ) -> Result<()> {
        // The folder need not exist yet, so its path stands for it.
        let own = blake3::hash(resolved(&self.plan.local).as_os_str().as_encoded_bytes());
        let origin = Some(shorten(own.as_bytes()));
        link.send(&Message::Begin(Begin { scope: PathSet::everything(), lone: false, origin }))?;
        let (begin, origin) = match link.receive()? {
            Message::Begin(begin) if begin.scope == PathSet::everything() => {
                (begin.clone(), begin.origin.unwrap_or_default())
            }
            other => return Err(unexpected(&other)),
        };
        if known.is_some_and(|known| known != origin) {
            return Err(replaced());
        }
        let mut receiver =
            Receiver::new(Base::Account, &self.plan.local, begin, options, &self.context)?;
        // The sender reports on passes over the whole tree, and when its problems change. Ours count
        // for themselves only while its last report was clean.
        let mut clean = false;
        while receiver.wait_for_pass(link, self.board.confirmation.notified())? == Woken::Peer {
            match link.receive()? {
                first @ (Message::Items(_) | Message::Done(_)) => {
                    let mut report = hear_report(link, first)?;
                    let harmless = report.tally.code().is_none_or(|code| code == Code::Vanished);
                    if std::mem::replace(&mut clean, harmless) {
                        (
                            report.tally.created,
                            report.tally.updated,
                            report.tally.deleted,
                            report.tally.file_bytes,
                        ) = Default::default();
                    }
                    self.adopt(origin, &report);
                    self.passed(link, &report);
                }
                first => {
                    self.board.begin(State::Syncing);
                    let tally = receiver.pass(link, first, None)?.tally;
                    if clean {
                        self.passed(link, &Report { tally, items: Vec::new() });
                    }
                }
            }
        }
        Ok(())
    }

    pub(super) fn sync(&self, link: &mut Link, inbox: &Inbox, options: &Options) -> Result<()> {
        inbox.wait_for_first_scan(link)?;
        let mut leader = Leader::new(
            &self.plan.local,
            self.remote.route(self.id),
            options,
            &self.context,
            true,
        )?;
        inbox.take();
        let mut passed = Some(leader.full_pass(link)?);
        while let Some(report) = passed {
            self.board.set_conflicts(leader.conflicts.iter().map(ToString::to_string).collect());
            self.passed(link, &report);
            if leader.is_in_step() {
                inbox.delivered();
            }
            passed = leader.next_pass(link, inbox, self.board.confirmation.notified())?;
        }
        Ok(())
    }
}
