//! What a mirror does on its link, in each of the three modes.

use super::Mirror;
use crate::client::{Pull, Pulled, route};
use crate::daemon::status::State;
use crate::edit::truncate_hash;
use crate::net::{Cost, Link, Woken};
use crate::protocol::report::Report;
use crate::protocol::states::{RunReport, Start};
use crate::protocol::{Begin, Options, Result};
use crate::store::resolved_argument;
use crate::sync::two_way::Leader;
use crate::sync::{Coverage, Follow, Memory, NewsSource, WatchedSource, guards};
use crate::tree::PathSet;
use crate::watch::Subscription;

impl Mirror {
    fn record_pass(&self, link: &mut Link, report: &Report) {
        let wire = self.status_handle.passed(&report.stats);
        (self.observer)(Ok((
            report,
            Cost { wire, round_trips: std::mem::take(&mut link.round_trips) },
        )));
    }

    /// Notes which source the mirror now holds, once a pass has got past the guards.
    fn remember_root_id(&self, root_id: [u8; 8], report: &Report) {
        let index = &self.context.index;
        if report.stats.halt().is_none()
            && index.root_id(self.id).is_none_or(|known| known != root_id)
        {
            index.set_root_id(self.id, &root_id);
        }
    }

    pub(super) fn send(
        &self,
        link: &mut Link,
        subscription: &Subscription,
        root_id: [u8; 8],
        options: &Options,
    ) -> Result<()> {
        let (memory, confirmed) =
            (Memory::new(&self.context, self.id), self.status_handle.confirmation.notified());
        let follow =
            Follow { subscription, root_id, options, context: &self.context, memory: &memory };
        follow.run(link, confirmed, |link, pass| {
            if pass.coverage == Coverage::WholeTree {
                self.remember_root_id(root_id, &pass.report);
            }
            self.record_pass(link, &pass.report);
            Ok(())
        })
    }

    pub(super) fn receive(
        &self,
        link: &mut Link,
        known: Option<Vec<u8>>,
        options: &Options,
    ) -> Result<()> {
        // The folder may not exist yet, so a hash of its path serves as its root id.
        let own = blake3::hash(resolved_argument(&self.spec.local).as_os_str().as_encoded_bytes());
        let root_id = Some(truncate_hash(own.as_bytes()));
        let scope = PathSet::everything();
        link.send(Start::Begin(Begin { scope: scope.clone(), lone: false, root_id }))?;
        let mut pull = Pull::begin(link, &self.spec.local, &scope, options, &self.context)?;
        let root_id = pull.root_id.unwrap_or_default();
        if known.is_some_and(|known| known != root_id) {
            return Err(guards::source_replaced());
        }
        // The sender sends a report after a pass over the whole tree, and when its problems change.
        // While its last report had no problems, each pass is recorded as it arrives, so the counts
        // in the next report are cleared to avoid counting them twice.
        let mut is_healthy = false;
        while pull.receiver.wait_for_pass(link, self.status_handle.confirmation.notified())?
            == Woken::Peer
        {
            if !link.next_is::<RunReport>()? {
                self.status_handle.begin(State::Syncing);
            }
            match pull.next(link)? {
                Pulled::Report(mut report) => {
                    if std::mem::replace(&mut is_healthy, !report.stats.has_failures()) {
                        let stats = &mut report.stats;
                        (stats.created, stats.updated, stats.deleted, stats.file_bytes) =
                            Default::default();
                    }
                    self.remember_root_id(root_id, &report);
                    self.record_pass(link, &report);
                }
                Pulled::Pass(stats) if is_healthy => {
                    self.record_pass(link, &Report { stats, items: Vec::new() })
                }
                Pulled::Pass(_) => {}
            }
        }
        Ok(())
    }

    pub(super) fn sync(
        &self,
        link: &mut Link,
        subscription: &Subscription,
        options: &Options,
    ) -> Result<()> {
        subscription.wait_for_first_scan(link)?;
        let mut leader = Leader::new(
            &self.spec.local,
            route(&self.spec.local, &self.remote, options),
            options,
            &self.context,
            true,
        )?;
        subscription.take();
        let mut passed = Some(leader.full_pass(link)?);
        while let Some(report) = passed {
            self.status_handle
                .set_conflicts(leader.conflicts.iter().map(ToString::to_string).collect());
            self.record_pass(link, &report);
            if leader.is_in_step() {
                subscription.delivered();
            }
            passed =
                leader.next_pass(link, subscription, self.status_handle.confirmation.notified())?;
        }
        Ok(())
    }
}
