//! Telling the sender how a pass went.

use super::apply::Applied;
use super::destination::Destination;
use super::{Received, Receiver};
use crate::net::Link;
use crate::protocol::listing::chunks;
use crate::protocol::states::Demand;
use crate::protocol::{Feature, Outcome, Result};
use crate::sketch::Seed;
use crate::store::TreeWriter;
use crate::sync::lists::basis_names;
use crate::sync::to_gaps;
use crate::tree::Digest;

impl Receiver<'_> {
    /// Whether the whole destination now has the sender's `digest`.
    pub(super) fn has_digest(&self, dest: &Destination, digest: &Digest, seed: &Seed) -> bool {
        let (scan, scope) = (self.scan(dest, None, None), &self.begin.scope);
        let mut target = TreeWriter::new(&dest.root, &self.attr_policy, self.rights, None, scope);
        self.executor.sweep(&mut target, &scan.stale_temp_files, scope);
        Digest::of(&scan.entries, seed).agrees(digest, self.rights.ownership())
    }

    pub(super) fn report(
        &self,
        link: &mut Link,
        applied: Applied,
        in_step: bool,
    ) -> Result<Received> {
        let changed =
            to_gaps(applied.changed.iter().map(|changed| changed.0)).zip(&applied.changed);
        link.send_all(chunks(
            changed.map(|(gap, changed)| (gap, changed.1, changed.2)),
            Demand::Changed,
        ))?;
        if link.revision.has(Feature::Bases) {
            let bases = applied.bases.iter().map(|(file, path, basis)| (*file, path, basis));
            link.send_all(chunks(basis_names(bases), Demand::Bases))?;
        }
        link.send_all(chunks(to_gaps(applied.failed), Demand::Failed))?;
        link.send_all(chunks(applied.deletions, Demand::Deleted))?;
        link.send(Demand::Outcome(Outcome {
            ownership: self.rights.ownership(),
            stats: applied.stats.clone(),
            in_step,
        }))?;
        link.flush()?;
        self.context.index.save_hashes();
        Ok(Received {
            stats: applied.stats,
            in_step,
            taken: applied.taken,
            deleted: applied.deleted,
            ..Received::default()
        })
    }
}
