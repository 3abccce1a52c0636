//! What a sender sends: the paths that the user named, as one listing.

mod databases;
mod disks;

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Once};

use parking_lot::Mutex;

use super::{Base, Context};
use crate::protocol::{Begin, Code, Options, Result};
use crate::store::{AttrPolicy, Index, LinkPolicy, LiveFile, Root, Scan, Scanner};
use crate::tree::filter::Filter;
use crate::tree::{self, Entry, Kind, PathSet, RelPath, escape};

pub struct Sources {
    /// Folders, each with the paths beneath it that are sent under the same names.
    groups: Vec<(Root, PathSet)>,
    missing: Vec<String>,
    pub begin: Begin,
    options: Options,
    filter: Filter,
    attr_policy: AttrPolicy,
    /// The databases that have been read so far. All steps of a pass must see the same contents.
    snapshots: Mutex<BTreeMap<RelPath, LiveFile>>,
}

/// The folder that a source is read from, and the path that it has there and at the receiver.
fn split(source: &[u8], relative: bool) -> Result<(&[u8], RelPath)> {
    let name = source.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
    let cut = match source.windows(3).position(|three| three == b"/./") {
        Some(dot) if relative => dot + 1,
        None if relative => source.iter().take_while(|&&byte| byte == b'/').count(),
        _ if matches!(name, b"" | b"." | b"..") => source.len(),
        _ => source.len() - name.len(),
    };
    let top = RelPath::normalised(&source[cut..]).map_err(|_| {
        Code::Usage
            .because(format_args!("{}: a path that is kept cannot hold `..`", escape(source)))
    })?;
    Ok((&source[..cut], top))
}

impl Sources {
    /// The paths that these sources get at the receiver. A pulling client knows them before the
    /// server sends them.
    pub fn scope(sources: &[impl AsRef<[u8]>], options: &Options) -> Result<PathSet> {
        sources.iter().map(|source| Ok(split(source.as_ref(), options.relative)?.1)).collect()
    }

    pub fn open(base: &Base, sources: &[impl AsRef<[u8]>], options: &Options) -> Result<Self> {
        let attr_policy = AttrPolicy::new(options, None);
        let (mut groups, mut by_folder) =
            (Vec::<(Root, Vec<(RelPath, bool)>)>::new(), BTreeMap::new());
        for source in sources.iter().map(AsRef::as_ref) {
            let (folder, top) = split(source, options.relative)?;
            if !by_folder.contains_key(folder) {
                let root =
                    base.open(folder)?.map_err(|error| no_source(base.show(source), &error))?;
                by_folder.insert(folder, groups.len());
                groups.push((root, Vec::new()));
            }
            let as_folder = !top.is_root() && (source.ends_with(b"/") || source.ends_with(b"/."));
            groups[by_folder[folder]].1.push((top, as_folder));
        }
        let groups: Vec<(Root, PathSet)> = (groups.into_iter())
            .map(|(mut root, tops)| {
                // A path that ends in a slash is on the way to whatever is in it.
                let goal = |(top, as_folder): &(RelPath, bool)| {
                    top.join(if *as_folder { b"*" } else { b"" })
                };
                let goals = Arc::new(tops.iter().map(goal).collect());
                let tops = tops.into_iter().map(|top| top.0).collect();
                root.follow = match base {
                    Base::Account if options.copy_links => LinkPolicy::Anywhere,
                    Base::Account => LinkPolicy::Toward(goals),
                    Base::Share { .. } if options.copy_links => LinkPolicy::Beneath,
                    Base::Share { .. } => LinkPolicy::Never,
                };
                (root, tops)
            })
            .collect();

        let (mut missing, mut lone) = (Vec::new(), sources.len() == 1 && !options.relative);
        for (root, top) in
            groups.iter().flat_map(|(root, tops)| tops.tops().map(move |top| (root, top)))
        {
            match attr_policy
                .look(root, top)
                .and_then(|found| found.ok_or(rustix::io::Errno::NOENT.into()))
            {
                Ok(entry) => lone &= !entry.is_folder(),
                Err(error) if options.listed => {
                    missing.push(no_source(root.show(top), &error).message)
                }
                Err(error) => return Err(no_source(root.show(top), &error)),
            }
        }
        let begin = Begin { scope: Self::scope(sources, options)?, lone, root_id: None };
        let filter = options.rules.compile().map_err(|why| Code::Usage.because(why))?;
        let filter = filter.exempting_ancestors_of(&begin.scope);
        Ok(Self {
            groups,
            missing,
            begin,
            options: options.clone(),
            filter,
            attr_policy,
            snapshots: Mutex::default(),
        })
    }

    /// The root id of the folder that a mirror's one source is, or lies in. It differs for any
    /// folder that replaces this one.
    pub fn root_id(&self, context: &Context) -> Result<[u8; 8]> {
        let root = self.first_root()?;
        let top = self.groups[0].1.tops().next().filter(|_| !self.begin.lone);
        let top = top.cloned().unwrap_or_default();
        root.sub(&top)
            .and_then(|folder| context.index.root_id_of(&folder))
            .map_err(|error| no_source(root.show(&top), &error))
    }

    /// The folder that a mirror's one source is read from.
    pub fn first_root(&self) -> Result<&Root> {
        self.roots().next().ok_or_else(|| Code::NoSource.because("there is no source"))
    }

    pub fn filter(&self) -> &Filter {
        &self.filter
    }

    pub fn roots(&self) -> impl Iterator<Item = &Root> {
        self.groups.iter().map(|group| &group.0)
    }

    /// Scans all sources. Once `is_cancelled` returns true, it stops soon and returns no entries.
    pub fn scan(&self, context: &Context, is_cancelled: &(dyn Fn() -> bool + Sync)) -> Scan {
        let mut scan = self.scan_within(&self.begin.scope, &|_| !is_cancelled());
        if is_cancelled() {
            return Scan { problems: vec![Code::Signal.because("interrupted")], ..Scan::default() };
        }
        drop_dead_ends(&mut scan, &self.begin.scope);
        // Only what is in a folder that is sent can be deleted, so an excluded source stays.
        let unsent = self.begin.scope.tops().filter(|top| tree::find(&scan.entries, top).is_none());
        scan.unread.extend(unsent.cloned());
        scan.problems.extend(self.missing.iter().map(|why| Code::Partial.because(why)));
        self.complete(&mut scan, context);
        scan
    }

    /// Scans only `paths`, the folders above them, and the folders beneath them that `enter`
    /// allows.
    pub fn scan_within(&self, paths: &PathSet, enter: &(dyn Fn(&RelPath) -> bool + Sync)) -> Scan {
        let mut scan = Scan::default();
        for (root, tops) in &self.groups {
            let (attr_policy, filter, one_file_system) =
                (&self.attr_policy, &self.filter, self.options.one_file_system);
            let scanner =
                Scanner { root, attr_policy, filter, one_file_system, enter, limit: usize::MAX };
            let inner = paths.tops().filter(|path| tops.covers(path));
            let scope = inner.chain(tops.tops().filter(|top| paths.covers(top))).cloned().collect();
            let mut part = scanner.scan(&scope);
            self.fold_databases(root, &scope, &mut part);
            if !scan.entries.is_empty() {
                // If two sources have the same path, a folder wins, and otherwise the first source.
                scan.entries.append(&mut part.entries);
                scan.entries
                    .sort_by(|a, b| (&a.path, !a.is_folder()).cmp(&(&b.path, !b.is_folder())));
                scan.entries.dedup_by(|a, b| a.path == b.path);
            }
            scan.append(part);
        }
        if !self.options.specials {
            let specials =
                scan.entries.extract_if(.., |entry| matches!(entry.kind, Kind::Special { .. }));
            let specials = Vec::from_iter(specials.map(|entry| entry.path));
            if let Some(first) = specials.first() {
                // Warn only once, since a mirror scans again and again.
                static SAID: Once = Once::new();
                let shown = self.show(first);
                SAID.call_once(|| {
                    tracing::warn!(
                        "skipping {shown} and any other FIFO, socket or device; -D sends them"
                    )
                });
            }
            scan.unread.extend(specials);
        }
        scan
    }

    /// Completes a scan with what the options need: missing disks, hard links and hashes.
    pub fn complete(&self, scan: &mut Scan, context: &Context) {
        self.guard_missing_disks(scan, context);
        if self.options.hard_links {
            scan.join_hard_links();
        }
        if self.options.checksum || self.options.two_way {
            let hash = |file: LiveFile| {
                if self.options.checksum { file.hash() } else { context.index.hash(&file) }
            };
            let unreadable = scan.add_hashes(|entry| {
                hash(self.open_file(entry, &context.index)?.cut_to(entry.size()))
            });
            context.index.save_hashes();
            // In a one-way pass the error is reported later, when the file's contents are asked
            // for.
            for (path, error) in unreadable.iter().filter(|_| self.options.two_way) {
                match self.groups.first() {
                    Some((root, _))
                        if error.raw_os_error().is_some()
                            && error.kind() != io::ErrorKind::NotFound =>
                    {
                        scan.trouble(root, path, error);
                    }
                    _ => scan.unread.push(path.clone()),
                }
            }
        }
    }

    /// The source folders that have nothing in them. `listing` holds at least their first entries.
    pub fn empty_roots(&self, listing: &[Entry]) -> PathSet {
        let tops =
            self.groups.iter().flat_map(|(root, tops)| tops.tops().map(move |top| (root, top)));
        let is_folder = |top| tree::find(listing, top).is_none_or(Entry::is_folder);
        tops.filter(|(root, top)| is_folder(top) && root.is_empty_root(top, listing))
            .map(|(_, top)| top.clone())
            .collect()
    }

    /// Opens a file for sending. A database that is in use is first copied to the folder of
    /// `index`.
    pub fn open_file(&self, entry: &Entry, index: &Index) -> io::Result<LiveFile> {
        let mut opened = Err(io::ErrorKind::NotFound.into());
        for (root, _) in self.groups.iter().filter(|(_, tops)| tops.covers(&entry.path)) {
            opened = self.open_folded(root, &entry.path, index);
            if !opened.as_ref().is_err_and(crate::store::is_absence) {
                break;
            }
        }
        opened
    }

    pub fn show(&self, path: &RelPath) -> String {
        let group = self.groups.iter().find(|(_, tops)| tops.covers(path));
        group.map_or_else(|| path.to_string(), |(root, _)| root.show(path))
    }
}

/// Drops the folders on the way to paths that turned out to be excluded or missing.
fn drop_dead_ends(Scan { entries, unread, .. }: &mut Scan, scope: &PathSet) {
    if scope.tops().all(|top| top.parent_bytes().is_empty()) {
        return;
    }
    let (skipped, mut next_kept) = (PathSet::from(unread.clone()), RelPath::default());
    entries.reverse();
    entries.retain(|entry| {
        let is_kept = scope.covers(&entry.path)
            || next_kept.is_within(&entry.path)
            || skipped.leads_through(&entry.path);
        if is_kept {
            next_kept = entry.path.clone();
        }
        is_kept
    });
    entries.reverse();
}

fn no_source(shown: String, error: &io::Error) -> crate::protocol::Failure {
    let failure = Code::NoSource.of(format_args!("cannot read the source {shown}"), error);
    match error.kind() == io::ErrorKind::NotFound && shown.contains(['*', '?']) {
        true => failure.code.because(format_args!(
            "{failure}; edsync expands no wildcards, so name the folder and use \
             --include and --exclude"
        )),
        false => failure,
    }
}
