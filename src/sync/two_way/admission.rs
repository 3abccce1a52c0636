//! Decides which changes of a pass a two-way participant takes, and updates its history.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use super::ancestor::{Ancestors, LocalState};
use super::folder::{Folder, View};
use super::history::{Intent, Records};
use crate::protocol::{Failure, Result};
use crate::sync::Sources;
use crate::sync::receive::{PendingChange, Preconditions, Received};
use crate::tree::two_way::{Change, Claim, Lineage, Record};
use crate::tree::{self, Entry, PathSet, RelPath};

/// The paths that a full pass has decided from both sides' claims, and this side's listing. The
/// decision holds even where the sender's version is not the newer one.
#[derive(Clone, Copy)]
pub struct Decided<'a> {
    pub listed: &'a LocalState,
    /// `None` for all paths. A peer without claims decides nothing else.
    pub paths: Option<&'a BTreeSet<RelPath>>,
}

/// A change that will be taken.
struct Admitted {
    /// The lineage that the path will have.
    lineage: Lineage,
    /// The file's size and time in the offer.
    offered: Option<(u64, tree::Time)>,
    /// The file's hash, if the offered version has come by another way already.
    already_here: Option<[u8; 32]>,
}

pub struct Admission<'a> {
    folder: &'a Folder<'a>,
    ancestors: &'a Ancestors,
    sources: &'a Sources,
    /// One for each offered entry and removed path. `None` from a peer without claims.
    claims: Option<Vec<Claim>>,
    decided: Option<Decided<'a>>,
    /// The records of the pass's paths before it.
    before: RefCell<Records>,
    admitted: RefCell<BTreeMap<RelPath, Admitted>>,
    intended: RefCell<Vec<RelPath>>,
    arrived: RefCell<Records>,
}

impl<'a> Admission<'a> {
    pub fn new(
        folder: &'a Folder,
        ancestors: &'a Ancestors,
        sources: &'a Sources,
        claims: Option<Vec<Claim>>,
        decided: Option<Decided<'a>>,
    ) -> Self {
        let (before, admitted, intended, arrived) = Default::default();
        Self { folder, ancestors, sources, claims, decided, before, admitted, intended, arrived }
    }

    /// The record of `path` once `entry` has arrived there.
    fn record_of(&self, path: &RelPath, entry: Option<&Entry>) -> Option<Record> {
        let admitted = self.admitted.borrow();
        let Admitted { lineage, offered, .. } = admitted.get(path)?;
        let arrived = entry.map(|entry| (entry.size(), entry.attrs.mtime));
        let lineage = match lineage.current().filter(|_| arrived != *offered) {
            Some(version) => lineage.then(version.inexact()),
            None => lineage.clone(),
        };
        let before = self.before.borrow().get(path).cloned().unwrap_or_default();
        Some(before.followed_by(self.folder.history.summary(entry), lineage))
    }

    /// The records of the paths that the pass has changed.
    pub fn into_arrived(self) -> Records {
        self.arrived.into_inner()
    }

    fn is_decided(&self, path: &RelPath, view: &View) -> bool {
        self.decided.is_some_and(|Decided { listed, paths }| {
            let listed = &listed.view;
            let current =
                |view: &View| view.records.get(path).and_then(|known| known.lineage.current());
            let [then, now] = [listed, view].map(|view| tree::find(&view.scan.entries, path));
            paths.is_none_or(|paths| paths.contains(path))
                && current(listed) == current(view)
                && Change::between(then, now) == Change::None
        })
    }

    /// Decides whether to take a change. Returns the lineage that the path then gets, or `None` to
    /// refuse the change, which may be a deletion.
    fn judge(
        &self,
        own: &Claim,
        now: Option<&Entry>,
        theirs: &Claim,
        offered: Option<&Entry>,
        is_decided: bool,
    ) -> Option<Lineage> {
        let adopted = theirs.lineage.after(&own.lineage);
        let renewed = || adopted.then(self.folder.history.new_version());
        if theirs.supersedes(offered.is_some(), own, now) {
            return Some(if theirs.lineage.current().is_some() { adopted } else { renewed() });
        }
        if is_same_state(own, now, theirs, offered) {
            // This version has already arrived by another route.
            return Some(adopted);
        }
        let is_folder_brought_back =
            offered.is_some_and(Entry::is_folder) && !now.is_some_and(Entry::is_folder);
        is_decided.then(|| match theirs.lineage.current() {
            None => renewed(),
            // The folder returns only for its contents, so its deletion must still win once they
            // are gone.
            Some(_) if is_folder_brought_back => theirs.lineage.clone(),
            Some(_) if now.is_none() && !own.lineage.covers(&theirs.lineage) => adopted.clone(),
            // A choice between two versions is a new one, so that no third mirror undoes it.
            Some(_) => renewed(),
        })
    }
}

/// Whether both ends have the same version, with the same type, size and attributes.
fn is_same_state(
    own: &Claim,
    now: Option<&Entry>,
    theirs: &Claim,
    offered: Option<&Entry>,
) -> bool {
    let outline = |entry: &Entry| (entry.is_folder(), entry.size(), entry.attrs.clone());
    own.is_same_version(theirs) && now.map(outline) == offered.map(outline)
}

impl Preconditions for Admission<'_> {
    fn begin(&self) -> Result<()> {
        self.folder.settle_intents(self.sources)
    }

    fn refused(
        &self,
        offered: &[Entry],
        removed: &[RelPath],
        present: &[Entry],
    ) -> Result<BTreeSet<RelPath>> {
        let named = Vec::from_iter(offered.iter().map(|entry| &entry.path).chain(removed));
        let claims: BTreeMap<&RelPath, &Claim> = match &self.claims {
            Some(claims) if claims.len() != named.len() => {
                return Err(Failure::peer("a change without a claim, or a claim without a change"));
            }
            claims => named.iter().copied().zip(claims.iter().flatten()).collect(),
        };
        let paths = named.into_iter().chain(present.iter().map(|entry| &entry.path));
        let paths = BTreeSet::from_iter(paths.cloned());
        let agreement = self.ancestors.load_around(&paths);
        let state = LocalState {
            agreement,
            view: self.folder.examine(self.sources, paths.clone())?,
            forgotten: Vec::new(),
        };
        let view = &state.view;
        let unread = PathSet::from(view.scan.unread.clone());
        let (mut refused, mut admitted) = (BTreeSet::new(), self.admitted.borrow_mut());
        for path in &paths {
            let own = state.claim(path);
            let [now, planned_for, offered] =
                [&view.scan.entries[..], present, offered].map(|entries| tree::find(entries, path));
            let is_as_planned = match (now, planned_for) {
                (Some(now), Some(earlier)) => now.unchanged_since(earlier),
                (now, earlier) => now.is_none() && earlier.is_none(),
            };
            // A path beneath a removed path has no claim of its own.
            let above = || path.ancestors().find_map(|above| claims.get(&above));
            let theirs = claims.get(path).map(|&claim| claim.clone()).unwrap_or_else(|| Claim {
                lineage: above().map(|above| above.lineage.beneath()).unwrap_or_default(),
                change: above().map_or(Change::Contents, |above| above.change),
                ancestor: own.claim.ancestor.filter(|_| own.claim.change == Change::None),
            });
            let lineage = (is_as_planned && !unread.covers(path)).then(|| {
                self.judge(&own.claim, now, &theirs, offered, self.is_decided(path, view))
            });
            tracing::debug!("{path}: {theirs:?} meets {:?}, and gives {lineage:?}", own.claim);
            match lineage.flatten() {
                Some(lineage) => {
                    let is_exact =
                        theirs.lineage.current().is_some_and(|version| !version.is_inexact());
                    let same = now
                        .filter(|_| is_exact && is_same_state(&own.claim, now, &theirs, offered));
                    let already_here = same.and_then(|file| file.kind.hash().copied());
                    let offered = offered.map(|entry| (entry.size(), entry.attrs.mtime));
                    admitted.insert(path.clone(), Admitted { lineage, offered, already_here });
                }
                None => _ = refused.insert(path.clone()),
            }
        }
        self.before.replace(state.view.records);
        Ok(refused)
    }

    fn already_here(&self, path: &RelPath) -> Option<[u8; 32]> {
        self.admitted.borrow().get(path)?.already_here
    }

    fn intend(&self, changes: &[PendingChange]) -> Result<()> {
        let root = self.sources.first_root()?;
        let intents = Vec::from_iter(changes.iter().filter_map(|change| {
            let record = self.record_of(change.path, change.entry)?;
            Some((change.path.clone(), Intent::new(root, record, change.temporary)))
        }));
        self.intended.borrow_mut().extend(intents.iter().map(|(path, _)| path.clone()));
        self.folder.history.intend(&intents, &self.before.borrow())
    }

    fn withdraw(&self, path: &RelPath) -> Result<()> {
        self.folder.history.withdraw(std::slice::from_ref(path))
    }

    /// The next pass may come by another link. It must find these records, and its intents must not
    /// be taken for those of this one.
    fn finish(&self, received: &Received) -> Result<()> {
        let taken = received.taken.iter().map(|entry| (&entry.path, Some(entry)));
        let changes = taken.chain(received.deleted.iter().map(|path| (path, None)));
        let arrived =
            changes.filter_map(|(path, entry)| Some((path.clone(), self.record_of(path, entry)?)));
        let arrived = Records::from_iter(arrived);
        self.folder.history.confirm(&arrived, &self.before.borrow())?;
        let mut undone = self.intended.take();
        undone.retain(|path| !arrived.contains_key(path));
        self.arrived.replace(arrived);
        self.folder.history.withdraw(&undone)
    }
}
