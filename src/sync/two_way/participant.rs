//! What the leader and the follower have in common: listing, sending, receiving and agreeing.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use super::admission::{Admission, Decided};
use super::ancestor::{Agreement, Ancestors, LocalState, Mark};
use super::folder::Folder;
use super::history::Records;
use crate::net::Link;
use crate::protocol::listing::chunks;
use crate::protocol::states::ClaimList;
use crate::protocol::{Begin, Code, Feature, Offer, Options, Result};
use crate::store::{MirrorId, Scan};
use crate::sync::lists::receive_claims;
use crate::sync::receive::Received;
use crate::sync::send::{PassResult, unwritable};
use crate::sync::{Base, Changes, Context, Receiver, Sender, SenderState, offer};
use crate::tree::two_way::{Change, Claim, Version};
use crate::tree::{self, Entry, Kind, PathSet, RelPath};

/// With more replaced paths than this, a link forgets them. Chosen to bound memory. At worst, a change
/// then waits for the next full pass.
const MAX_REPLACED: usize = 5000;

/// Identifies the connection from one folder to the other.
#[derive(Clone)]
pub struct Route {
    /// Stands for the two paths and for how the other machine is reached.
    pub id: MirrorId,
    /// Distinguishes the other machine from its clones, whose folders have the same root ids. It is
    /// empty if nothing does.
    pub peer: String,
}

/// The whole folder as it is now.
#[derive(Default)]
pub struct Listed {
    pub state: LocalState,
    pub empty_roots: PathSet,
}

/// Changes that are ready to be sent.
#[derive(Default)]
pub struct Outgoing {
    pub changes: Changes,
    /// One for each entry, and then for each removed top.
    claims: Vec<Claim>,
    records: Records,
    /// The version of the contents, or of the deletion, that replaces each earlier one.
    replacing: Vec<(RelPath, Version)>,
    /// What was not seen beneath the removed paths, and so must stay.
    unread: PathSet,
}

pub struct Participant<'a> {
    pub options: &'a Options,
    pub context: &'a Context,
    pub route: Route,
    pub receiver: Receiver<'a>,
    base: Base,
    /// Ends in a slash.
    path: Vec<u8>,
    /// `None` until it is first needed, and in a dry run that has not created it.
    folder: Option<Folder<'a>>,
    /// Empty until the other folder is known.
    pub ancestors: Ancestors,
    sender_state: SenderState,
    /// The version of the contents with which this link has replaced or deleted each path since its
    /// last listing. A second link of this pair may have listed the other end just before, and then
    /// agreed on the old contents that a user put back here. The ancestor would hide that change.
    replaced: RefCell<BTreeMap<RelPath, Version>>,
}

impl<'a> Participant<'a> {
    pub fn new(
        base: Base,
        folder: &[u8],
        route: Route,
        options: &'a Options,
        context: &'a Context,
    ) -> Result<Self> {
        let path = if folder.is_empty() { b"./".into() } else { [folder, b"/"].concat() };
        let begin = Begin { scope: PathSet::everything(), lone: false, root_id: None };
        let receiver = Receiver::new(base.clone(), &path, begin, options, context)?;
        let (ancestors, sender_state) =
            (Ancestors::open(context, route.id), SenderState::new(options));
        Ok(Self {
            options,
            context,
            route,
            receiver,
            base,
            path,
            folder: None,
            ancestors,
            sender_state,
            replaced: RefCell::default(),
        })
    }

    /// Opens the folder if it is not open yet, and returns its root id.
    pub fn open(&mut self) -> Result<[u8; 8]> {
        if self.folder.is_none() {
            match Folder::open(self.base.clone(), &self.path, self.options, self.context) {
                Err(failure) if failure.code == Code::NoSource && self.options.dry_run => {}
                opened => self.folder = Some(opened?),
            }
        }
        Ok(self.folder.as_ref().map_or([0; 8], |folder| folder.root_id))
    }

    pub fn folder(&self) -> Result<&Folder<'a>> {
        self.folder.as_ref().ok_or_else(|| Code::NoSource.because("the folder is not open"))
    }

    /// Switches to the ancestors that this folder shares with the one whose root id is `other`.
    /// They belong to the two folders, whichever side dials and with whatever options.
    pub fn pair_with(&mut self, other: [u8; 8], may_adopt: bool) -> Result<()> {
        let (index, route) = (&self.context.index, self.route.id);
        let own = self.folder.as_ref().map(|folder| folder.history.id);
        let mut pair = MirrorId::of(&("pair", own, other, &self.route.peer));
        let root_id = self.folder.as_ref().map(|folder| folder.root_id);
        match root_id.filter(|&root_id| may_adopt && index.has_old_ancestors(root_id, route)) {
            Some(_) if index.discards_writes() => pair = route,
            Some(root_id) if !index.adopt_ancestors(root_id, route, pair) => {
                return Err(unwritable(index));
            }
            _ => {}
        }
        index.protect(pair);
        let before = std::mem::replace(&mut self.ancestors, Ancestors::open(self.context, pair));
        self.ancestors.memory.take_quota_of(&before.memory);
        Ok(())
    }

    /// Whether the rules leave this entry out.
    pub fn hides(&self, entry: &Entry) -> bool {
        self.folder.as_ref().is_some_and(|folder| folder.hides(&entry.path, entry.is_folder()))
    }

    pub fn list(&self) -> Result<Listed> {
        let Some(folder) = &self.folder else {
            return Ok(Listed { empty_roots: PathSet::everything(), ..Listed::default() });
        };
        self.replaced.take();
        let (sources, mut agreement) = (folder.sources()?, self.ancestors.load_all());
        let was_unseen = |path: &RelPath| agreement.marks.get(path).is_some_and(|mark| mark.unseen);
        let (view, forgotten) = folder.list(&sources, was_unseen)?;
        agreement.entries.retain(|entry| forgotten.binary_search(&entry.path).is_err());
        self.ancestors.memory.agree(&sources, self.context, &[], &forgotten)?;
        self.ancestors.memory.share_quota(&view.scan.entries, true);
        Ok(Listed {
            empty_roots: sources.empty_roots(&view.scan.entries),
            state: LocalState { agreement, view, forgotten },
        })
    }

    /// The state of these paths, and those in it that differ from their ancestors.
    pub fn changed(&self, mut paths: BTreeSet<RelPath>) -> Result<(LocalState, BTreeSet<RelPath>)> {
        let (folder, agreement) = (self.folder()?, self.ancestors.load_around(&paths));
        let tops = PathSet::from_iter(paths.iter().filter(|path| !path.is_root()).cloned());
        let ancestors = agreement.entries.iter().map(|ancestor| &ancestor.path);
        paths.extend(ancestors.filter(|path| tops.covers(path)).cloned());
        let view = folder.examine(&folder.sources()?, paths.clone())?;
        paths.extend(view.scan.entries.iter().map(|entry| entry.path.clone()));
        let unread = PathSet::from(view.scan.unread.clone());
        let state = LocalState { agreement, view, forgotten: Vec::new() };
        paths.retain(|path| {
            let own = state.claim(path);
            let is_hidden = own.ancestor.is_some_and(|ancestor| self.hides(ancestor));
            let now = state.view.records.get(path).map(|record| record.contents_version);
            let is_put_back = (self.replaced.borrow().get(path).zip(now))
                .is_some_and(|(&sent, now)| sent != now && folder.history.is_of_this_run(now));
            (own.claim.change != Change::None || is_put_back) && !is_hidden && !unread.covers(path)
        });
        Ok((state, paths))
    }

    /// The changes that give the other side what `state` has at `paths`, which must be sorted. The
    /// two sides may have different ancestors for `disputed` paths, so their claims are sent in
    /// full.
    pub fn outgoing<'p>(
        &self,
        state: &LocalState,
        paths: impl IntoIterator<Item = &'p RelPath>,
        disputed: Option<&BTreeSet<RelPath>>,
    ) -> Outgoing {
        let view = &state.view;
        let (mut outgoing, mut removals) = (Outgoing::default(), Vec::new());
        for path in paths {
            let own = state.claim(path);
            let is_disputed = disputed.is_some_and(|disputed| disputed.contains(path));
            let claim = if is_disputed { own.claim.clone() } else { own.shortened() };
            let is_replacing = own.ancestor.is_some() || self.replaced.borrow().contains_key(path);
            if let Some(record) = view.records.get(path).filter(|_| is_replacing) {
                outgoing.replacing.push((path.clone(), record.contents_version));
            }
            match tree::find(&view.scan.entries, path) {
                Some(entry) => {
                    outgoing.changes.push(without_hash(entry.clone()), own.ancestor.cloned());
                    outgoing.claims.push(claim);
                    outgoing
                        .records
                        .extend(view.records.get(path).map(|known| (path.clone(), known.clone())));
                }
                None => {
                    outgoing.changes.removed.push(path.clone());
                    removals.push(claim);
                }
            }
        }
        let tops = outgoing.changes.removed_tops();
        let is_top = |path: &RelPath| !path.parent().is_some_and(|above| tops.covers(&above));
        let removals = outgoing.changes.removed.iter().zip(removals);
        outgoing.claims.extend(removals.filter(|(path, _)| is_top(path)).map(|(_, claim)| claim));
        outgoing.unread = view
            .scan
            .unread
            .iter()
            .chain(&state.forgotten)
            .filter(|path| tops.covers(path))
            .cloned()
            .collect();
        outgoing
    }

    /// Whether `changes` can be sent without a full pass. Only a full pass can restore deleted
    /// paths, or check all deletions against a limit.
    pub fn is_simple(&self, changes: &Changes) -> bool {
        changes.removed.is_empty() || (self.options.delete && self.options.max_delete.is_none())
    }

    pub fn send(
        &mut self,
        link: &mut Link,
        outgoing: &Outgoing,
        scan_ok: bool,
    ) -> Result<PassResult> {
        let (sources, changes) = (self.folder()?.sources()?, &outgoing.changes);
        let empty_roots =
            if changes.removed.is_empty() { PathSet::default() } else { sources.empty_roots(&[]) };
        let offer = Offer {
            scan_ok,
            unread: outgoing.unread.clone(),
            ..offer(&Scan::default(), empty_roots)
        };
        if link.revision.has(Feature::Claims) {
            link.send_all(chunks(outgoing.claims.iter().cloned(), ClaimList::Claims))?;
        }
        let memory = Some(&self.ancestors.memory);
        let passed =
            Sender::new(&sources, self.options, self.context, memory, &mut self.sender_state)
                .send_changes(link, changes, offer, None)?;
        if passed.report.stats.halt().is_none() {
            let failed = &passed.failed_entries;
            let arrived =
                outgoing.records.iter().filter(|(path, _)| tree::find(failed, path).is_none());
            let removed = changes.removed.iter().filter(|_| passed.in_step);
            self.mark(arrived, removed)?;
            self.note_replaced(outgoing);
        }
        Ok(passed)
    }

    fn note_replaced(&self, outgoing: &Outgoing) {
        let mut replaced = self.replaced.borrow_mut();
        if replaced.len() > MAX_REPLACED {
            replaced.clear();
        }
        for (path, version) in outgoing.replacing.iter().take(MAX_REPLACED) {
            replaced.insert(path.clone(), *version);
        }
    }

    /// Receives the other side's next pass.
    pub fn receive(&mut self, link: &mut Link, decided: Option<Decided>) -> Result<Received> {
        let claims = receive_claims(link)?;
        let Some(folder) = self.folder.as_ref().filter(|_| !self.options.dry_run) else {
            return self.receiver.pass(link, None);
        };
        // Nothing is written to a folder that has taken the place of ours.
        let sources = folder.sources()?;
        let claims = link.revision.has(Feature::Claims).then_some(claims);
        let admission = Admission::new(folder, &self.ancestors, &sources, claims, decided);
        let received = self.receiver.pass(link, Some(&admission))?;
        let arrived = admission.into_arrived();

        let replaced = received.taken.iter().filter(|entry| !entry.is_folder());
        let ended = received.deleted.iter().chain(replaced.map(|entry| &entry.path));
        let ended = PathSet::from_iter(ended.cloned());
        let beneath = ended.tops().flat_map(|top| self.ancestors.memory.beneath(top));
        let gone = Vec::from_iter(beneath.map(|was| was.path).chain(received.deleted.clone()));
        self.ancestors.memory.agree(&sources, self.context, &received.taken, &gone)?;
        self.mark(arrived.iter().filter(|(_, record)| record.summary.is_some()), &gone)?;
        Ok(received)
    }

    fn mark<'r>(
        &self,
        agreed: impl IntoIterator<Item = (&'r RelPath, &'r tree::two_way::Record)>,
        gone: impl IntoIterator<Item = &'r RelPath>,
    ) -> Result<()> {
        let agreed =
            agreed.into_iter().map(|(path, record)| (path.clone(), Some(Mark::of(record))));
        let gone = gone.into_iter().map(|path| (path.clone(), None));
        self.ancestors.set_marks(&Vec::from_iter(gone.chain(agreed)))
    }

    /// Stores the whole folder's `state` as agreed, apart from the paths that are `pending`.
    pub fn agree(&self, state: &LocalState, pending: impl Fn(&RelPath) -> bool) -> Result<()> {
        let Some(folder) = &self.folder else {
            return Ok(());
        };
        let LocalState { agreement: Agreement { entries: ancestors, marks }, view, .. } = state;
        let (listing, unread) = (&view.scan.entries, PathSet::from(view.scan.unread.clone()));
        let pending = |path: &RelPath| pending(path) || unread.covers(path);
        let Changes { mut entries, removed, .. } = Changes::between(ancestors, listing);
        entries.retain(|entry| !pending(&entry.path));
        // What the rules hide now stays agreed, for a pass with other rules.
        let (hidden, mut removed): (Vec<_>, Vec<_>) = (removed.into_iter())
            .partition(|path| tree::find(ancestors, path).is_some_and(|was| self.hides(was)));
        // A second link of this pair may have sent a path just after the other end was listed. Its
        // ancestor must stay until the deletion has been sent too.
        let was_just_sent = |path: &RelPath| {
            marks
                .get(path)
                .and_then(Mark::version)
                .is_some_and(|sent| folder.history.is_of_this_run(sent))
        };
        removed.retain(|path| !pending(path) && !was_just_sent(path));
        self.ancestors.memory.agree(&folder.sources()?, self.context, &entries, &removed)?;

        let agreed = listing.iter().filter(|entry| !pending(&entry.path)).filter_map(|entry| {
            Some((entry.path.clone(), Mark::of(view.records.get(&entry.path)?)))
        });
        let unseen = hidden.into_iter().map(|path| {
            let mark = marks.get(&path).cloned().unwrap_or_default().unseen();
            (path, mark)
        });
        let changed = agreed.chain(unseen).filter(|(path, mark)| marks.get(path) != Some(mark));
        let changed = changed.map(|(path, mark)| (path, Some(mark)));
        let gone = removed.into_iter().map(|path| (path, None));
        self.ancestors.set_marks(&Vec::from_iter(changed.chain(gone)))
    }

    /// Removes the temporary files that `listed` came across.
    pub fn sweep(&self, listed: &Listed) -> Result<()> {
        self.folder
            .iter()
            .filter(|_| !self.options.dry_run)
            .try_for_each(|folder| folder.sweep(&listed.state.view.scan.stale_temp_files))
    }
}

/// The receiver hashes what it builds, so sending the hash as well would only cost bytes.
fn without_hash(mut entry: Entry) -> Entry {
    if let Kind::File { hash, .. } = &mut entry.kind {
        *hash = None;
    }
    entry
}
