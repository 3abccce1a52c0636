//! The one interface through which a pass changes its destination, and its two implementations.

use std::io;

use super::apply::{Applied, Apply, ContentProvider};
use crate::protocol::Result;
use crate::store::{Root, TreeWriter};
use crate::tree::{PathSet, RelPath};

pub trait Executor: Sync {
    /// Makes the `missing` folders beneath `above`, and opens the last. `None` if the destination
    /// is only to be read.
    fn open_for_writing(&self, above: &Root, missing: &RelPath) -> io::Result<Option<Root>>;

    /// Grants the scan access to a folder that we own but whose mode denies it. Returns whether
    /// that worked.
    fn open_up(&self, target: &mut TreeWriter, folder: &RelPath) -> bool;

    /// Changes the case of a name. `None` if nothing is renamed, so that the old spelling stands
    /// for the new one.
    fn respell(
        &self,
        target: &mut TreeWriter,
        from: &RelPath,
        to: &RelPath,
    ) -> Option<io::Result<()>>;

    /// Removes the temporary files that killed transfers have left.
    fn sweep(&self, target: &mut TreeWriter, stale_temp_files: &[RelPath], scope: &PathSet);

    fn apply(&self, apply: Apply, contents: &mut dyn ContentProvider) -> Result<Applied>;
}

pub fn for_run(dry_run: bool) -> &'static dyn Executor {
    if dry_run { &DryRun } else { &RealRun }
}

struct RealRun;

impl Executor for RealRun {
    fn open_for_writing(&self, above: &Root, missing: &RelPath) -> io::Result<Option<Root>> {
        above.make_folders(missing)?;
        above.sub(missing).map(Some)
    }

    fn open_up(&self, target: &mut TreeWriter, folder: &RelPath) -> bool {
        target.open_up(folder).is_ok()
    }

    fn respell(
        &self,
        target: &mut TreeWriter,
        from: &RelPath,
        to: &RelPath,
    ) -> Option<io::Result<()>> {
        Some(target.respell(from, to))
    }

    fn sweep(&self, target: &mut TreeWriter, stale_temp_files: &[RelPath], scope: &PathSet) {
        target.sweep(stale_temp_files, scope, &Default::default());
    }

    fn apply(&self, mut apply: Apply, contents: &mut dyn ContentProvider) -> Result<Applied> {
        apply.begin()?;
        let fetched = contents.fetch(&mut apply);
        // Files that have arrived whole are kept, even if the link has failed since.
        let committed = apply.commit();
        fetched.and(committed).inspect_err(|_| apply.save_aliases())?;
        apply.finish()
    }
}

/// Reports what a real run would do, and changes nothing.
struct DryRun;

impl Executor for DryRun {
    fn open_for_writing(&self, _: &Root, _: &RelPath) -> io::Result<Option<Root>> {
        Ok(None)
    }

    fn open_up(&self, _: &mut TreeWriter, _: &RelPath) -> bool {
        false
    }

    fn respell(&self, _: &mut TreeWriter, _: &RelPath, _: &RelPath) -> Option<io::Result<()>> {
        None
    }

    fn sweep(&self, _: &mut TreeWriter, _: &[RelPath], _: &PathSet) {}

    fn apply(&self, mut apply: Apply, contents: &mut dyn ContentProvider) -> Result<Applied> {
        apply.foresee_local_steps();
        contents.compare(&mut apply)?;
        apply.foresee_rest()
    }
}
