//! Keeping both versions of a path that changed on both sides.

use std::collections::{BTreeMap, BTreeSet};

use super::participant::Participant;
use crate::net::Link;
use crate::protocol::Result;
use crate::protocol::report::Report;
use crate::protocol::states::Command;
use crate::sync::receive_report;
use crate::tree::two_way::{Claims, Decision, Side, conflict_name};
use crate::tree::{self, Entry, RelPath};

/// The renames in one message. Chosen to keep a message small even with long paths.
const RENAMES_AT_ONCE: usize = 16;

impl Participant<'_> {
    /// Gives one version of each conflict a name of its own. Returns whether there was any.
    pub(super) fn set_aside(
        &self,
        link: &mut Link,
        decisions: &BTreeMap<RelPath, Decision>,
        claims: &Claims,
        [local, remote]: [&[Entry]; 2],
        report: &mut Report,
    ) -> Result<bool> {
        let mut names = BTreeSet::new();
        let [here, there] =
            [(Side::Local, local), (Side::Remote, remote)].map(|(side, listing)| {
                let paths = decisions.iter().filter(|aside| *aside.1 == Decision::SetAside(side));
                let renames =
                    paths.filter_map(|(path, _)| tree::find(listing, path)).map(|entry| {
                        let is_taken = |name: &RelPath| {
                            names.contains(name)
                                || tree::find(local, name).or(tree::find(remote, name)).is_some()
                        };
                        let name = conflict_name(entry, is_taken);
                        let why = match claims[&entry.path][0].ancestor {
                            Some(_) => "was changed on both sides",
                            None => "differs on the two sides, which have no agreed version",
                        };
                        let is = if self.options.dry_run { "would be" } else { "is" };
                        tracing::warn!("{} {why}; one version {is} kept as {name}", entry.path);
                        names.insert(name.clone());
                        (entry.path.clone(), name)
                    });
                Vec::from_iter(renames)
            });
        if self.options.dry_run {
            return Ok(false);
        }
        if !here.is_empty() {
            report.stats.add(self.receiver.set_aside(link, &here, local)?);
        }
        for renames in there.chunks(RENAMES_AT_ONCE) {
            link.send(Command::SetAside(renames.to_vec()))?;
        }
        for _ in there.chunks(RENAMES_AT_ONCE) {
            report.add(receive_report(link)?);
        }
        Ok(!names.is_empty())
    }
}
