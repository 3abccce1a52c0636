//! Two-way, a path is changed only while it is as it was last seen.

use super::Receiver;
use super::destination::Destination;
use crate::net::Link;
use crate::protocol::report::Tally;
use crate::protocol::{Code, Failure, Result};
use crate::store::{Change, LiveFile, Target};
use crate::tree::{Entry, RelPath};

/// What a two-way receiver last saw at a path. It changes only what is still so.
pub type Expected<'a> = &'a (dyn Fn(&RelPath) -> Option<Entry> + Sync);

/// What a two-way end adds to a pass that it receives.
#[derive(Clone, Copy)]
pub struct Wariness<'a> {
    pub expected: Expected<'a>,
    /// Hears of all changes before the first is made.
    pub announce: &'a dyn Fn(&[Change]) -> Result<()>,
}

impl Receiver<'_> {
    /// Whether `found` is what was `expected`, if need be by its contents.
    pub(super) fn is_still(
        &self,
        dest: &Destination,
        expected: Option<Entry>,
        found: Option<&Entry>,
    ) -> bool {
        let Some((expected, found)) = expected.as_ref().zip(found) else {
            return expected.is_none() && found.is_none();
        };
        if found.stamp.has_come_back(&expected.stamp) {
            return false;
        }
        let hash = || LiveFile::open(&dest.root, &found.path, self.options.sparse)?.hash();
        (found.is_as(expected) && !expected.stamp.racy)
            || (found.attrs == expected.attrs
                && expected.kind.hash().is_some_and(|known| hash().is_ok_and(|now| now == *known)))
            || (!found.is_file() && found.looks_like(expected))
    }

    /// Gives a file of a two-way conflict its new name, if it is still as `expected`.
    pub fn set_aside(
        &self,
        link: &Link,
        renames: &[(RelPath, RelPath)],
        expected: Expected,
    ) -> Result<Tally> {
        let dest = Destination::open(self, link)?;
        let mut target = Target::new(&dest.root, &self.sight, self.rights, None, &self.begin.scope);
        let mut tally = Tally::default();
        for (from, to) in renames {
            if from.parent() != to.parent() || from.is_root() || to.is_temporary() {
                return Err(Failure::peer(format_args!(
                    "a conflict name for {from} in another folder"
                )));
            }
            let found = self
                .look_up(&dest, expected(from).as_slice(), &[])
                .entries
                .into_iter()
                .find(|found| !found.is_folder());
            if found.is_some()
                && self.is_still(&dest, expected(from), found.as_ref())
                && let Err(error) = target.rename(from, to)
            {
                tally.trouble(
                    Code::Partial
                        .of(format_args!("cannot rename {}", dest.root.show(from)), &error),
                );
            }
        }
        target.sync_names().map_err(|error| Code::FileIo.of("cannot sync the folder", &error))?;
        Ok(tally)
    }
}
