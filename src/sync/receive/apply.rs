//! Carrying out a plan, in an order that is safe to stop at any point: folders, then contents,
//! then hard links; deletions once all that is durable; folders' attributes last.

use std::collections::{HashMap, HashSet};
use std::io;
use std::time::{Duration, Instant};

use super::Receiver;
use crate::protocol::report::{Differences, How, Item, Tally, type_letter};
use crate::protocol::{Code, Failure, Result};
use crate::store::{Staged, Target};
use crate::tree::moves::Moved;
use crate::tree::plan::{Action, Step};
use crate::tree::{self, Entry, Kind, RelPath};

/// Staged files are synced and renamed together, once there are this many, or this many that hold
/// a descriptor, or the first has waited this long.
const BATCH_FILES: usize = 20_000;
const BATCH_LOCKS: usize = 64;
const BATCH_TIME: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Open,
    Staged { renamed: bool },
    Done { renamed: bool },
    Failed,
}

/// Steps are named by their index in the plan.
pub struct Apply<'a> {
    receiver: &'a Receiver<'a>,
    pub target: Target<'a>,
    pub new: &'a [Entry],
    pub old: &'a [Entry],
    pub steps: &'a [Step],
    states: Vec<State>,
    /// Indices into `old` of what is to be deleted.
    doomed: Vec<usize>,
    batch: Vec<(usize, Staged)>,
    batch_locks: usize,
    batch_start: Instant,
    /// These take the place of a folder, so they wait for the deletions.
    deferred: Vec<(usize, Staged)>,
    /// Entries as they were built, where two-way needs their hashes.
    built: HashMap<usize, Entry>,
    pub tally: Tally,
}

/// What came of it. Files are indices into the new listing, in order.
#[derive(Default)]
pub struct Applied {
    pub tally: Tally,
    pub failed: Vec<u32>,
    pub all_deleted: bool,
    /// For the user's list: how each file differed, and whether it came from another name.
    pub changed: Vec<(u32, Differences, bool)>,
    pub deletions: Vec<Item>,
    /// For a two-way mirror's memory.
    pub taken: Vec<Entry>,
    pub deleted: Vec<RelPath>,
}

impl<'a> Apply<'a> {
    pub fn new(
        receiver: &'a Receiver,
        target: Target<'a>,
        new: &'a [Entry],
        old: &'a [Entry],
        steps: &'a [Step],
    ) -> Self {
        let (doomed, batch, deferred, built, tally) = Default::default();
        let (states, batch_start) = (vec![State::Open; steps.len()], Instant::now());
        Self {
            receiver,
            target,
            new,
            old,
            steps,
            states,
            doomed,
            batch,
            batch_locks: 0,
            batch_start,
            deferred,
            built,
            tally,
        }
    }

    pub fn entries(&self, step: usize) -> (&'a Entry, Option<&'a Entry>) {
        (&self.new[self.steps[step].new], self.steps[step].old.map(|at| &self.old[at]))
    }

    pub fn is_open(&self, step: usize) -> bool {
        self.states[step] == State::Open
    }

    /// Drops the steps for which `refused` holds, given the new entry and the old.
    pub fn refuse(&mut self, refused: impl Fn(&Entry, Option<&'a Entry>) -> bool) {
        for step in 0..self.steps.len() {
            let (new, old) = self.entries(step);
            if refused(new, old) {
                self.give_up(step);
            }
        }
    }

    /// Fails a step without a word, and with it all beneath its path.
    pub fn give_up(&mut self, step: usize) {
        let (new, old) = self.entries(step);
        self.states[step] = State::Failed;
        if new.is_folder() && !old.is_some_and(Entry::is_folder) {
            let beneath = self.steps[step..]
                .partition_point(|next| self.new[next.new].path.is_within(&new.path));
            self.states[step..step + beneath].fill(State::Failed);
        }
    }

    /// Notes how a step went. A full disk ends the pass, since all else would fail the same way.
    pub fn settle(&mut self, step: usize, renamed: bool, result: io::Result<()>) -> Result<()> {
        let Err(error) = result else {
            self.states[step] = State::Done { renamed };
            return Ok(());
        };
        self.give_up(step);
        let subject = format!("cannot write {}", self.target.root.show(&self.entries(step).0.path));
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::ReadOnlyFilesystem => {
                return Err(Code::FileIo.of(subject, &error));
            }
            // The other side changed it meanwhile, which the next full pass deals with.
            io::ErrorKind::AlreadyExists | io::ErrorKind::NotFound | io::ErrorKind::NotADirectory | io::ErrorKind::DirectoryNotEmpty
                if self.receiver.options.two_way => {}
            io::ErrorKind::AlreadyExists => self.tally.trouble(Code::Partial.because(format_args!(
                "{subject}: it appeared meanwhile, or its name collides with another on this file system"
            ))),
            _ => self.tally.trouble(Code::Partial.of(subject, &error)),
        }
        Ok(())
    }

    /// Takes the steps that need nothing from the sender.
    pub fn begin(&mut self, doomed: Vec<usize>) -> Result<()> {
        self.doomed = doomed;
        for step in 0..self.steps.len() {
            let (new, old) = self.entries(step);
            let in_the_way = old
                .filter(|_| !new.is_folder())
                .map_or(0, |old| tree::subtree(self.old, &old.path).len())
                > 1;
            let result = match (self.steps[step].action, &new.kind) {
                _ if !self.is_open(step) => continue,
                _ if in_the_way && self.doomed.is_empty() => Err(io::Error::new(
                    io::ErrorKind::DirectoryNotEmpty,
                    "a folder with files in it is in the way; --delete removes it",
                )),
                (Action::Fetch(_), _) => continue,
                _ if self.receiver.options.dry_run => Ok(()),
                (_, Kind::HardLink { .. }) => continue,
                (Action::SetAttrs, Kind::Folder) => Ok(()),
                (Action::SetAttrs, _) => self.target.set_attrs(new),
                (Action::Make, Kind::Folder) if old.is_none() => self.target.make_folder(new),
                (Action::Make, _) => {
                    self.make(step, None)?;
                    continue;
                }
            };
            self.settle(step, false, result)?;
        }
        Ok(())
    }

    fn make(&mut self, step: usize, twin: Option<&RelPath>) -> Result<()> {
        match self.target.stage_node(self.entries(step).0, twin) {
            Ok(staged) => self.install(step, staged, false),
            Err(error) => self.settle(step, false, Err(error)),
        }
    }

    /// Whether the old file at `at` may be given a second name, because its first is about to go.
    pub fn can_link(&self, at: usize) -> bool {
        let options = self.receiver.options;
        !options.two_way && options.backup_dir.is_none() && self.doomed.binary_search(&at).is_ok()
    }

    /// Notes a file's contents as they arrived, which a restated file's entry does not tell.
    pub fn note_built(&mut self, step: usize, entry: &Entry, hash: [u8; 32]) {
        if self.receiver.options.two_way {
            let kind = Kind::File { size: entry.size(), hash: Some(Box::new(hash)) };
            self.built.insert(step, Entry { kind, ..entry.clone() });
        }
    }

    pub fn stage(&mut self, step: usize, staged: Staged, renamed: bool) -> Result<()> {
        if self.batch.is_empty() {
            self.batch_start = Instant::now();
        }
        self.states[step] = State::Staged { renamed };
        self.batch_locks += usize::from(staged.is_locked());
        self.batch.push((step, staged));
        let due = self.batch.len() >= BATCH_FILES
            || self.batch_locks >= BATCH_LOCKS
            || self.batch_start.elapsed() > BATCH_TIME;
        if due { self.commit() } else { Ok(()) }
    }

    /// Makes the staged files durable, and then renames them into place.
    pub fn commit(&mut self) -> Result<()> {
        let batch = std::mem::take(&mut self.batch);
        self.batch_locks = 0;
        self.target
            .sync_contents(batch.iter().map(|staged| &staged.1))
            .map_err(|error| self.unsynced(&error))?;
        batch.into_iter().try_for_each(|(step, staged)| {
            self.install(step, staged, self.states[step] == State::Staged { renamed: true })
        })
    }

    fn unsynced(&self, error: &io::Error) -> Failure {
        Code::FileIo.of(
            format_args!("cannot write to {}", self.target.root.show(&RelPath::default())),
            error,
        )
    }

    fn install(&mut self, step: usize, staged: Staged, renamed: bool) -> Result<()> {
        let (new, old) = self.entries(step);
        if old.is_some_and(Entry::is_folder) && !self.doomed.is_empty() {
            self.states[step] = State::Staged { renamed };
            self.deferred.push((step, staged));
            return Ok(());
        }
        let installed =
            match old.filter(|old| self.receiver.options.two_way && !self.is_as_seen(old)) {
                Some(_) => Err(io::ErrorKind::AlreadyExists.into()),
                None => self.target.install(staged, new, old),
            };
        self.settle(step, renamed, installed)
    }

    /// The check just before a change.
    pub fn is_as_seen(&self, old: &Entry) -> bool {
        let now = self.receiver.sight.look(self.target.root, &old.path);
        now.ok().flatten().is_some_and(|now| match old.is_folder() {
            true => now.is_folder(),
            false => now.stamp.is_as(&old.stamp) && now.size() == old.size(),
        })
    }

    fn make_hard_links(&mut self) -> Result<()> {
        for step in 0..self.steps.len() {
            let Kind::HardLink { leader, .. } = &self.entries(step).0.kind else { continue };
            let leading = self.steps.binary_search_by(|other| self.new[other.new].path.cmp(leader));
            match leading.ok().map(|leading| self.states[leading]) {
                _ if !self.is_open(step) => {}
                None | Some(State::Done { .. }) => self.make(step, Some(leader))?,
                Some(State::Staged { .. }) => {}
                Some(State::Open | State::Failed) => self.give_up(step),
            }
        }
        Ok(())
    }

    fn delete(&mut self, applied: &mut Applied, moved: &Moved) {
        let options = self.receiver.options;
        // A file that should have moved and did not may be the mirror's only copy.
        let (mut stranded, mut renamed) = (HashSet::new(), HashSet::new());
        // On a file system that folds names, a path that goes may be the same as one that stays.
        let mut staying = HashSet::new();
        for (step, state) in self.steps.iter().zip(&self.states).filter(|_| !self.doomed.is_empty())
        {
            staying.extend(
                step.old
                    .map(|at| self.old[at].stamp)
                    .filter(|stamp| !stamp.linked)
                    .map(|stamp| stamp.identity()),
            );
            match (step.action, state) {
                (Action::Fetch(Some(basis)), State::Open | State::Failed) => {
                    _ = stranded.insert(basis.old)
                }
                (Action::Fetch(Some(basis)), State::Done { renamed: true }) => {
                    _ = renamed.insert(basis.old)
                }
                _ => {}
            }
        }
        applied.all_deleted = true;
        for at in std::mem::take(&mut self.doomed).into_iter().rev() {
            let old = &self.old[at];
            let removed = match () {
                () if options.dry_run => Ok(()),
                () if stranded.contains(&at) || staying.contains(&old.stamp.identity()) => {
                    Err(io::ErrorKind::DirectoryNotEmpty.into())
                }
                () if options.two_way && !self.is_as_seen(old) => {
                    Err(io::ErrorKind::DirectoryNotEmpty.into())
                }
                () => self.target.remove(old),
            };
            if let Err(error) = removed {
                applied.all_deleted = false;
                // A folder stays if it holds something that is excluded, or that failed already.
                if error.kind() != io::ErrorKind::DirectoryNotEmpty {
                    let shown = self.target.root.show(&old.path);
                    self.tally
                        .trouble(Code::Partial.of(format_args!("cannot delete {shown}"), &error));
                }
                continue;
            }
            applied.deleted.extend(options.two_way.then(|| old.path.clone()));
            if !renamed.contains(&at) && !moved.has_left(&old.path) {
                self.tally.deleted += 1;
                let (path, type_letter, differences) =
                    (old.path.clone(), type_letter(&old.kind), Differences::default());
                applied.deletions.extend(options.itemise.then_some(Item {
                    path,
                    type_letter,
                    how: How::Deleted,
                    large: false,
                    differences,
                }));
            }
        }
    }

    pub fn finish(mut self, litter: &[RelPath], moved: &Moved) -> Result<Applied> {
        let (mut applied, receiver) = (Applied::default(), self.receiver);
        if receiver.options.dry_run {
            self.delete(&mut applied, moved);
            return Ok(self.account(applied));
        }
        self.make_hard_links()?;
        let in_use: HashSet<&RelPath> =
            self.deferred.iter().filter_map(|deferred| deferred.1.temporary()).collect();
        self.target.sweep(litter, &receiver.begin.scope, &in_use);
        self.target.sync_names().map_err(|error| self.unsynced(&error))?;
        self.delete(&mut applied, moved);
        for (step, staged) in std::mem::take(&mut self.deferred) {
            self.install(step, staged, self.states[step] == State::Staged { renamed: true })?;
        }
        self.make_hard_links()?;
        self.target.sync_names().map_err(|error| self.unsynced(&error))?;
        self.target.restore_folders();
        for step in (0..self.steps.len()).rev() {
            let new = self.entries(step).0;
            if new.is_folder() && self.states[step] != State::Failed {
                let set = self.target.set_attrs(new);
                self.settle(step, false, set)?;
            }
        }
        let done =
            (0..self.steps.len()).filter(|&step| matches!(self.states[step], State::Done { .. }));
        let set: Vec<&RelPath> = done.map(|step| &self.entries(step).0.path).collect();
        receiver.context.index.save_aliases(
            self.target.root,
            receiver.rights,
            &set,
            &self.target.aliases,
        );
        Ok(self.account(applied))
    }

    fn account(mut self, mut applied: Applied) -> Applied {
        let options = self.receiver.options;
        for step in 0..self.steps.len() {
            let (file, (new, old)) = (self.steps[step].new as u32, self.entries(step));
            let State::Done { renamed } = self.states[step] else {
                applied.failed.push(file);
                continue;
            };
            let differences = Differences::between(new, old);
            let fetched = matches!(self.steps[step].action, Action::Fetch(_));
            self.tally.file_bytes =
                self.tally.file_bytes.saturating_add(if fetched { new.size() } else { 0 });
            match differences.is_created() {
                true => self.tally.created += 1,
                false => self.tally.updated += u64::from(!new.is_folder()),
            }
            applied.changed.extend(options.itemise.then_some((file, differences, renamed)));
        }
        if options.two_way && !options.dry_run {
            applied.taken = self.taken(&applied.failed);
        }
        Applied { tally: self.tally, ..applied }
    }

    /// The offered entries that now stand here. One that a user has touched already gets no
    /// stamp, so that it is seen as changed.
    fn taken(&mut self, failed: &[u32]) -> Vec<Entry> {
        let mut built: HashMap<usize, Entry> =
            self.built.drain().map(|(step, entry)| (self.steps[step].new, entry)).collect();
        let files =
            (0..self.new.len()).filter(|&file| failed.binary_search(&(file as u32)).is_err());
        let taken = files.map(|file| {
            let entry = built.remove(&file).unwrap_or_else(|| self.new[file].clone());
            let now = self.receiver.sight.look(self.target.root, &entry.path).ok().flatten();
            let now = now.filter(|now| now.size() == entry.size() && now.attrs == entry.attrs);
            Entry { stamp: now.map(|now| now.stamp).unwrap_or_default(), ..entry }
        });
        taken.collect()
    }
}
