//! One participant's own folder: its identity, which paths are mirrored, and their present state.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rayon::prelude::*;

use super::history::{Baseline, History, Records};
use crate::protocol::{Options, Result};
use crate::store::{AttrPolicy, Lock, Root, Scan, TreeWriter, resolved};
use crate::sync::{Base, Context, Sources, guards};
use crate::tree::filter::Filter;
use crate::tree::two_way::{Lineage, Record};
use crate::tree::{self, Entry, PathSet, RelPath};

/// How often a path is examined again when other mirrors change it meanwhile. After that it is left
/// to a later pass. Chosen to bound the work.
const MAX_LOOKS: usize = 4;

/// Some paths of the folder as they are now.
#[derive(Default)]
pub struct View {
    /// With hashes, and without the root and what could not be read.
    pub scan: Scan,
    pub records: Records,
}

impl View {
    /// The versions that the state of `path` supersedes.
    pub fn lineage(&self, path: &RelPath) -> Lineage {
        let own = self.records.get(path).map(|record| record.lineage.clone()).unwrap_or_default();
        if tree::find(&self.scan.entries, path).is_some() {
            return own;
        }
        let is_no_folder = |record: &&Record| !record.summary.is_some_and(|found| found.is_folder);
        let above = path.ancestors().filter_map(|above| self.records.get(&above));
        above.filter(is_no_folder).fold(own, |own, above| above.lineage.beneath().after(&own))
    }

    /// Merges in a later view of some paths.
    fn add(&mut self, later: Self) {
        self.scan.append(later.scan);
        self.scan.sort();
        self.records.extend(later.records);
    }
}

pub struct Folder<'a> {
    base: Base,
    /// Ends in a slash.
    path: Vec<u8>,
    options: &'a Options,
    context: &'a Context,
    filter: Filter,
    pub root_id: [u8; 8],
    pub history: History,
    /// The backup folder, if it lies within this one. Each side keeps its own to itself.
    backups: PathSet,
    /// This machine's own key, configuration and state, where they lie or will lie within.
    private: PathSet,
}

impl<'a> Folder<'a> {
    pub fn open(
        base: Base,
        path: &[u8],
        options: &'a Options,
        context: &'a Context,
    ) -> Result<Self> {
        let sources = Sources::open(&base, &[path], options)?;
        let (root_id, root) = (sources.root_id(context)?, sources.first_root()?);
        Ok(Self {
            history: History::open(&context.index, root, root_id, options),
            filter: sources.filter().clone(),
            backups: backups_within(root, options),
            private: context.private_within(root),
            path: path.into(),
            base,
            options,
            context,
            root_id,
        })
    }

    /// Fails if the folder is missing, or another has taken its place.
    pub fn sources(&self) -> Result<Sources> {
        let sources = Sources::open(&self.base, &[&self.path], self.options)?;
        if sources.root_id(self.context)? == self.root_id {
            Ok(sources)
        } else {
            Err(guards::folder_replaced())
        }
    }

    /// Whether the rules leave this path out.
    pub fn hides(&self, path: &RelPath, is_folder: bool) -> bool {
        self.filter.hides(path, is_folder)
    }

    fn is_mirrored(&self, path: &RelPath) -> bool {
        !path.is_root() && !self.backups.covers(path) && !self.private.covers(path)
    }

    /// Lists the whole folder. A missing path for which `was_unseen` holds may not have been
    /// deleted, so it is forgotten instead. The forgotten paths are returned too, in order.
    pub fn list(
        &self,
        sources: &Sources,
        was_unseen: impl Fn(&RelPath) -> bool,
    ) -> Result<(View, Vec<RelPath>)> {
        let mut baseline =
            self.history.baseline(sources.first_root()?, self.history.all_records()?);
        let enter = |path: &RelPath| path.is_root() || self.is_mirrored(path);
        let mut scan = sources.scan_within(&PathSet::everything(), &enter);
        scan.entries.retain(|entry| self.is_mirrored(&entry.path));
        scan.unread.extend(self.private.tops().cloned());
        self.complete(sources, &mut scan);

        let listed = scan.entries.iter().map(|entry| &entry.path);
        let known = baseline.records.keys().chain(baseline.intended_paths());
        let mut paths = self.visible(BTreeSet::from_iter(listed.chain(known)), &scan, &baseline);
        let has_vanished = |path: &mut RelPath| {
            let was_there = baseline.records.get(path).is_some_and(|known| known.summary.is_some());
            was_unseen(path) && was_there && tree::find(&scan.entries, path).is_none()
        };
        let vanished = Vec::from_iter(paths.extract_if(.., has_vanished));
        self.history.forget(&vanished)?;
        vanished.iter().for_each(|path| _ = baseline.records.remove(path));
        Ok((self.observe(sources, baseline, paths, scan, MAX_LOOKS)?, vanished))
    }

    /// Examines these paths, and all that the history has beneath them. No event names the contents
    /// of a folder that was removed, or what left a new folder before it was watched.
    pub fn examine(&self, sources: &Sources, mut paths: BTreeSet<RelPath>) -> Result<View> {
        paths.retain(|path| !path.is_root());
        let tops = PathSet::from_iter(paths.iter().cloned());
        let beneath = tops.tops().flat_map(|top| self.history.records_beneath(top));
        paths.extend(beneath.map(|(path, _)| path));
        self.look(sources, paths, MAX_LOOKS)
    }

    fn look(&self, sources: &Sources, paths: BTreeSet<RelPath>, looks_left: usize) -> Result<View> {
        // Include the folders above, since a folder's deletion bears on the paths beneath it.
        let above = BTreeSet::from_iter(paths.iter().flat_map(RelPath::ancestors));
        let paths =
            BTreeSet::from_iter(paths.into_iter().chain(above).filter(|path| !path.is_root()));
        let baseline =
            self.history.baseline(sources.first_root()?, self.history.records_at(&paths));
        let (own, foreign): (Vec<_>, Vec<_>) =
            paths.iter().partition(|path| self.is_mirrored(path));
        let mut scan = Scan { unread: foreign.into_iter().cloned().collect(), ..Scan::default() };
        let look = |path: &&RelPath| {
            let mut part = sources.scan_within(&PathSet::from_iter([(*path).clone()]), &|_| false);
            part.entries.retain(|entry| entry.path == **path);
            part
        };
        Vec::from_par_iter(own.par_iter().map(look)).into_iter().for_each(|part| scan.append(part));
        scan.sort();
        // A folder's contents go with it. If they kept their versions, they would seem outdated when
        // a user put the folder back.
        let has_gone = |path: &&RelPath| {
            let was = baseline.records.get(*path).and_then(|record| record.summary);
            was.is_some_and(|was| was.is_folder)
                && !tree::find(&scan.entries, path).is_some_and(Entry::is_folder)
        };
        let gone = PathSet::from_iter(paths.iter().filter(has_gone).cloned());
        let beneath = gone.tops().flat_map(|top| self.history.records_beneath(top).into_keys());
        let missed = Vec::from_iter(beneath.filter(|path| !paths.contains(path)));
        if !missed.is_empty() {
            return self.look(sources, paths.into_iter().chain(missed).collect(), looks_left);
        }
        self.complete(sources, &mut scan);
        let paths = self.visible(&paths, &scan, &baseline);
        self.observe(sources, baseline, paths, scan, looks_left)
    }

    fn complete(&self, sources: &Sources, scan: &mut Scan) {
        sources.complete(scan, self.context);
        let unread = PathSet::from(scan.unread.clone());
        scan.entries.retain(|entry| !unread.covers(&entry.path));
        for root in sources.roots() {
            self.context.index.apply_aliases(root, self.base.rights(), &mut scan.entries);
        }
    }

    /// Those of `paths` whose state `scan` shows, even if only by their absence.
    fn visible<'p>(
        &self,
        paths: impl IntoIterator<Item = &'p RelPath>,
        scan: &Scan,
        baseline: &Baseline,
    ) -> Vec<RelPath> {
        let unread = PathSet::from(scan.unread.clone());
        let is_hidden = |path: &RelPath| {
            let known = baseline.records.get(path).and_then(|record| record.summary);
            known.is_some_and(|known| self.hides(path, known.is_folder))
                && tree::find(&scan.entries, path).is_none()
        };
        let is_visible =
            |path: &&RelPath| self.is_mirrored(path) && !unread.covers(path) && !is_hidden(path);
        paths.into_iter().filter(is_visible).cloned().collect()
    }

    fn observe(
        &self,
        sources: &Sources,
        mut baseline: Baseline,
        paths: Vec<RelPath>,
        mut scan: Scan,
        looks_left: usize,
    ) -> Result<View> {
        let root = sources.first_root()?;
        let outdated = self.history.observe(root, &mut baseline, &paths, &scan.entries)?;
        if outdated.is_empty() {
            return Ok(View { scan, records: baseline.records });
        }
        let later = match looks_left {
            0 => View {
                scan: Scan { unread: outdated.clone(), ..Scan::default() },
                ..View::default()
            },
            _ => self.look(sources, outdated.iter().cloned().collect(), looks_left - 1)?,
        };
        // The later look includes the folders above those paths.
        let above = outdated.iter().flat_map(RelPath::ancestors).filter(|_| looks_left > 0);
        let seen_again = later.scan.entries.iter().map(|entry| entry.path.clone());
        let renewed = BTreeSet::from_iter(outdated.iter().cloned().chain(above).chain(seen_again));
        scan.entries.retain(|entry| !renewed.contains(&entry.path));
        let mut view = View { scan, records: baseline.records };
        view.add(later);
        Ok(view)
    }

    /// Finds out what became of the intents of passes that were killed. The caller must hold the
    /// folder's lock, so that no intent belongs to a pass that is still running.
    pub fn settle_intents(&self, sources: &Sources) -> Result<()> {
        let baseline = self.history.baseline(sources.first_root()?, Records::new());
        let paths = Vec::from_iter(baseline.intended_paths().cloned());
        if !paths.is_empty() {
            self.examine(sources, paths.iter().cloned().collect())?;
        }
        self.history.withdraw(&paths)
    }

    /// Removes the temporary files that a killed transfer has left, unless another writer is at
    /// work. It comes last in a full pass, which may have resumed such a file.
    pub fn sweep(&self, stale_temp_files: &[RelPath]) -> Result<()> {
        if stale_temp_files.is_empty() {
            return Ok(());
        }
        let sources = self.sources()?;
        let root = sources.first_root()?;
        let lock = match &self.base {
            Base::Account => Lock::try_take(root, &RelPath::default()),
            share => {
                let path = share.confined(&self.path)?;
                share.open(b"")?.ok().and_then(|top| Lock::try_take(&top, &path))
            }
        };
        if lock.is_some() {
            self.settle_intents(&sources)?;
            let (rights, scope) = (self.base.rights(), PathSet::everything());
            let attr_policy = AttrPolicy::new(self.options, Some(rights));
            TreeWriter::new(root, &attr_policy, rights, None, &scope).sweep(
                stale_temp_files,
                &scope,
                &Default::default(),
            );
        }
        Ok(())
    }
}

fn backups_within(root: &Root, options: &Options) -> PathSet {
    let inside = options.backup_dir.as_ref().and_then(|backup| {
        let backup = crate::store::expand_home(Path::new(OsStr::from_bytes(backup))).ok()?;
        let backup = if backup.is_absolute() { resolved(&backup) } else { backup };
        let backup = backup.strip_prefix(root.path_of(&RelPath::default())).unwrap_or(&backup);
        backup.is_relative().then(|| RelPath::normalised(backup.as_os_str().as_bytes()).ok())?
    });
    inside.into_iter().filter(|path| !path.is_root()).collect()
}
