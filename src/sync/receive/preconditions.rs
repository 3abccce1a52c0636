//! The checks that a two-way participant adds to a pass that it receives. A path changes only if
//! they allow it.

use std::collections::BTreeSet;

use super::Receiver;
use super::destination::Destination;
use crate::net::Link;
use crate::protocol::report::Stats;
use crate::protocol::{Code, Failure, Result};
use crate::store::TreeWriter;
use crate::tree::{self, Entry, RelPath};

/// A change that is about to be made.
pub struct PendingChange<'a> {
    pub path: &'a RelPath,
    /// `None` for a deletion. A file has its hash.
    pub entry: Option<&'a Entry>,
    /// The name that will be renamed to the path, if that is how the change is made.
    pub temporary: Option<&'a RelPath>,
}

pub trait Preconditions {
    /// Called once the destination is locked, and before any temporary file is touched.
    fn begin(&self) -> Result<()>;

    /// The paths that must be left alone. `present` is what the pass would replace or delete.
    fn refused(
        &self,
        offered: &[Entry],
        removed: &[RelPath],
        present: &[Entry],
    ) -> Result<BTreeSet<RelPath>>;

    /// The hash of the file at `path`, if [`Self::refused`] found it to be the offered version.
    fn already_here(&self, path: &RelPath) -> Option<[u8; 32]>;

    /// Called just before these changes are made.
    fn intend(&self, changes: &[PendingChange]) -> Result<()>;

    /// Called when an intended change has failed, before its temporary file is removed.
    fn withdraw(&self, path: &RelPath) -> Result<()>;

    /// Called once the changes are made, while the destination is still locked.
    fn finish(&self, received: &super::Received) -> Result<()>;
}

impl Receiver<'_> {
    /// Gives files of two-way conflicts their new names, if they are still as `listed`.
    pub fn set_aside(
        &self,
        link: &Link,
        renames: &[(RelPath, RelPath)],
        listed: &[Entry],
    ) -> Result<Stats> {
        let dest = Destination::open(self, link)?;
        let mut target =
            TreeWriter::new(&dest.root, &self.attr_policy, self.rights, None, &self.begin.scope);
        let mut stats = Stats::default();
        for (from, to) in renames {
            if from.parent() != to.parent() || from.is_root() || to.is_temporary() {
                return Err(Failure::peer(format_args!(
                    "a conflict name for {from} in another folder"
                )));
            }
            let found = self.attr_policy.look(&dest.root, from).ok().flatten();
            let is_as_listed = |(found, listed): (Entry, &Entry)| {
                !found.is_folder() && found.stamp.unchanged_since(&listed.stamp)
            };
            if found.zip(tree::find(listed, from)).is_some_and(is_as_listed)
                && let Err(error) = target.rename(from, to)
            {
                let subject = format_args!("cannot rename {}", dest.root.show(from));
                stats.trouble(Code::Partial.of(subject, &error));
            }
        }
        target.sync_names().map_err(|error| Code::FileIo.of("cannot sync the folder", &error))?;
        Ok(stats)
    }
}
