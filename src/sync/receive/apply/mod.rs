//! Carries out a plan, in an order that is safe to stop at any point. Folders come first, then
//! contents, then hard links. Deletions follow once all that is durable, or earlier if their room
//! is needed. The attributes of folders come last.

mod account;
mod bases;
mod delete;
mod finish;
mod foresee;

use std::collections::{HashMap, HashSet};
use std::io;
use std::time::{Duration, Instant};

pub use account::Applied;
pub use bases::{BasisFile, OtherBasis};

use super::obstacles::Refusal;
use super::{PendingChange, Preconditions, Receiver};
use crate::protocol::report::{Stats, type_letter};
use crate::protocol::{Code, Failure, Result};
use crate::store::sqlite::{Companion, Database};
use crate::store::{Staged, TempFile, TreeWriter};
use crate::tree::moves::FolderMoves;
use crate::tree::plan::{Action, Step};
use crate::tree::{self, Entry, Kind, RelPath};

/// Staged files are synced and renamed in batches. A batch ends at this many files. Chosen: trades
/// the number of syncs against memory and the work that a kill loses.
const BATCH_FILES: usize = 20_000;
/// A batch also ends once this many of its files hold a descriptor. Chosen to stay well below the
/// usual limits on open files.
const BATCH_LOCKS: usize = 64;
/// A batch also ends once its first file has waited this long. Chosen: trades the number of syncs
/// against how soon files appear.
const BATCH_TIME: Duration = Duration::from_secs(3);
/// The most staged files that stay for a later batch, since other files are yet to be built from those
/// that they replace. Chosen: each may hold a descriptor.
const MAX_WAITING: usize = 128;

/// Where the contents of a plan's files come from.
pub trait ContentProvider {
    /// Stages each file that the plan wants, or settles its step as failed.
    fn fetch(&mut self, apply: &mut Apply) -> Result<()>;

    /// Settles each wanted file that is here already, and leaves the others open. It writes nothing.
    fn compare(&mut self, apply: &mut Apply) -> Result<()>;
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum StepState {
    Open,
    Staged { renamed: bool },
    Done { renamed: bool },
    Failed,
}

/// A plan that is being applied. Steps are identified by their index in the plan.
pub struct Apply<'a> {
    receiver: &'a Receiver<'a>,
    pub target: TreeWriter<'a>,
    pub new: &'a [Entry],
    pub old: &'a [Entry],
    pub steps: &'a [Step],
    states: Vec<StepState>,
    /// The root is in `old` only because it was made for this pass.
    root_is_new: bool,
    /// The sender relied on its memory of the mirror, and makes a whole pass if that was outdated.
    pub is_checked: bool,
    /// Indices into `old` of what is to be deleted.
    pub to_delete: Vec<usize>,
    /// The folders that the sender's listing shows as moved.
    pub moved: FolderMoves,
    /// Temporary files of killed transfers, to be removed at the end.
    pub stale_temp_files: &'a [RelPath],
    /// Indices into `old` of what was deleted early, to make room.
    gone: HashSet<usize>,
    pub preconditions: Option<&'a dyn Preconditions>,
    /// On a full disk: how many bytes of old files may wait for their replacements to be renamed.
    pub spare_room: Option<u64>,
    batch_replaces: u64,
    refusals: Vec<Refusal>,
    /// What has arrived of files that kept changing. The next pass starts from it.
    pub unfinished: Vec<TempFile>,
    batch: Vec<(usize, Staged)>,
    /// The temporary name of each staged file, by step.
    temporary_names: HashMap<usize, RelPath>,
    bases: bases::Bases,
    batch_locks: usize,
    batch_start: Instant,
    /// Staged files that replace a folder, and so must wait for the deletions.
    deferred: Vec<(usize, Staged)>,
    /// Entries as they were built, where two-way needs their hashes.
    built: HashMap<usize, Entry>,
    pub stats: Stats,
}

impl<'a> Apply<'a> {
    pub fn new(
        receiver: &'a Receiver,
        target: TreeWriter<'a>,
        new: &'a [Entry],
        old: &'a [Entry],
        steps: &'a [Step],
        root_is_new: bool,
    ) -> Self {
        let (to_delete, batch, deferred, built, stats) = Default::default();
        let (states, batch_start) = (vec![StepState::Open; steps.len()], Instant::now());
        Self {
            receiver,
            target,
            new,
            old,
            steps,
            states,
            root_is_new,
            is_checked: false,
            to_delete,
            moved: FolderMoves::default(),
            stale_temp_files: &[],
            gone: HashSet::new(),
            preconditions: None,
            spare_room: None,
            batch_replaces: 0,
            refusals: Vec::new(),
            unfinished: Vec::new(),
            batch,
            temporary_names: HashMap::new(),
            bases: Default::default(),
            batch_locks: 0,
            batch_start,
            deferred,
            built,
            stats,
        }
    }

    pub fn entries(&self, step: usize) -> (&'a Entry, Option<&'a Entry>) {
        (&self.new[self.steps[step].new], self.steps[step].old.map(|at| &self.old[at]))
    }

    pub fn is_open(&self, step: usize) -> bool {
        self.states[step] == StepState::Open
    }

    /// Fails, without reporting an error, each step whose new entry is `refused`.
    pub fn refuse(&mut self, refused: impl Fn(&Entry) -> bool) {
        for step in 0..self.steps.len() {
            if refused(self.entries(step).0) {
                self.give_up(step);
            }
        }
    }

    /// Fails the steps that would replace a database while its log stays and holds transactions.
    /// SQLite would apply those to the new file.
    pub fn refuse_open_databases(&mut self) {
        for step in 0..self.steps.len() {
            let Some(old) = self.entries(step).1 else { continue };
            if Database::with_log(self.target.root, old).is_some()
                && let Some(log) =
                    Companion::Log.of(&old.path).filter(|log| !self.replaces_log(log))
            {
                let why = format!(
                    "it is a database that is in use there, or {log} is left from an older version"
                );
                self.settle(step, false, Err(io::Error::other(why)));
            }
        }
    }

    /// Whether this pass replaces or deletes `log`. In a two-way mirror each side keeps its own
    /// log.
    fn replaces_log(&self, log: &RelPath) -> bool {
        let is_deleted = || self.to_delete.iter().any(|&at| self.old[at].path == *log);
        self.preconditions.is_none() && (tree::find(self.new, log).is_some() || is_deleted())
    }

    /// Fails a step without reporting an error. If it was to create a folder, the steps beneath
    /// that fail too.
    pub fn give_up(&mut self, step: usize) {
        let (new, old) = self.entries(step);
        self.states[step] = StepState::Failed;
        if new.is_folder() && !old.is_some_and(Entry::is_folder) {
            let beneath = self.steps[step..]
                .partition_point(|next| self.new[next.new].path.is_within(&new.path));
            self.states[step..step + beneath].fill(StepState::Failed);
        }
    }

    /// Notes how a step went. A step that fails holds up no other.
    pub fn settle(&mut self, step: usize, renamed: bool, result: io::Result<()>) {
        use io::ErrorKind::*;
        let Err(error) = result else {
            self.states[step] = StepState::Done { renamed };
            return;
        };
        self.give_up(step);
        let new = self.entries(step).0;
        self.refusals.push((new.path.clone(), new.size(), error.kind()));
        let subject = format!("cannot write {}", self.target.root.show(&new.path));
        let is_disks_fault =
            matches!(error.kind(), StorageFull | QuotaExceeded | ReadOnlyFilesystem)
                || rustix::io::Errno::from_io_error(&error) == Some(rustix::io::Errno::IO);
        match error.kind() {
            _ if is_disks_fault => {
                self.stats.trouble(Code::FileIo.of(subject, &error));
            }
            // The other side changed it meanwhile, which the next full pass deals with.
            AlreadyExists | NotFound | NotADirectory | DirectoryNotEmpty
                if self.receiver.options.two_way => {}
            NotFound | NotADirectory if self.is_checked => {}
            AlreadyExists => self.stats.trouble(Code::Partial.because(format_args!(
                "{subject}: it appeared meanwhile, or its name collides with another on this \
                 file system"
            ))),
            _ => self.stats.trouble(Code::Partial.of(subject, &error)),
        }
    }

    /// Fails the steps that no attempt could take.
    fn refuse_impossible_steps(&mut self) {
        let is_plain_user = self.receiver.rights.privileged && !self.receiver.rights.is_root();
        for step in 0..self.steps.len() {
            let (new, old) = self.entries(step);
            if !self.is_open(step) {
                continue;
            }
            let is_in_the_way = |old: &Entry| tree::subtree(self.old, &old.path).len() > 1;
            if is_plain_user
                && self.steps[step].action == Action::Make
                && type_letter(&new.kind) == 'D'
            {
                let shown = self.target.root.show(&new.path);
                tracing::warn!("skipping the device {shown}, which only root may create");
                self.give_up(step);
            } else if !new.is_folder()
                && self.to_delete.is_empty()
                && old.is_some_and(is_in_the_way)
            {
                let why = match self.receiver.options.delete {
                    true => "a folder with files in it is in the way",
                    false => "a folder with files in it is in the way; --delete removes it",
                };
                self.settle(
                    step,
                    false,
                    Err(io::Error::new(io::ErrorKind::DirectoryNotEmpty, why)),
                );
            }
        }
    }

    /// Takes the steps that need nothing from the sender.
    pub fn begin(&mut self) -> Result<()> {
        self.refuse_impossible_steps();
        self.note_planned_readers();
        for step in 0..self.steps.len() {
            let (new, old) = self.entries(step);
            let result = match (self.steps[step].action, &new.kind) {
                _ if !self.is_open(step) => continue,
                _ if old.is_none()
                    && let Err(error) = self.target.check_name(&new.path) =>
                {
                    Err(error)
                }
                // In a ring a version comes back to where it was made. Replacing that file by its
                // copy would cut off a program that has it open.
                (Action::Fetch(_), _)
                    if let Some(hash) =
                        self.preconditions.and_then(|checks| checks.already_here(&new.path)) =>
                {
                    self.note_built(step, new, hash);
                    Ok(())
                }
                (Action::Fetch(_), _) | (_, Kind::HardLink { .. }) => continue,
                // In a one-way pass, a folder's attributes are set after all its contents are
                // written.
                (Action::SetAttrs, Kind::Folder) if self.preconditions.is_none() => Ok(()),
                (Action::SetAttrs, _) => self.set_attrs(step)?,
                (Action::Make, Kind::Folder) if old.is_none() && self.preconditions.is_none() => {
                    self.with_room(|target| target.make_folder(new))?
                }
                (Action::Make, _) => {
                    self.make(step, None)?;
                    continue;
                }
            };
            self.settle(step, false, result);
        }
        Ok(())
    }

    /// Runs `action`. If the disk is full, deletes early to make room and runs it once more.
    fn with_room<T>(
        &mut self,
        action: impl Fn(&mut TreeWriter) -> io::Result<T>,
    ) -> Result<io::Result<T>> {
        match action(&mut self.target) {
            Err(error) if is_out_of_room(&error) => {
                let bases = (0..self.steps.len()).filter_map(|step| self.basis_index(step));
                let bases = HashSet::<usize>::from_iter(bases);
                self.delete_early(|at| !bases.contains(&at))?;
                Ok(action(&mut self.target))
            }
            result => Ok(result),
        }
    }

    fn make(&mut self, step: usize, twin: Option<&RelPath>) -> Result<()> {
        let new = self.entries(step).0;
        match self.with_room(|target| target.stage_node(new, twin))? {
            Ok(staged) => {
                self.states[step] = StepState::Staged { renamed: false };
                self.install(vec![(step, staged)])?;
            }
            Err(error) => self.settle(step, false, Err(error)),
        }
        Ok(())
    }

    /// Sets the new attributes on the step's path. The inner error affects only that path.
    pub fn set_attrs(&mut self, step: usize) -> Result<io::Result<()>> {
        self.intend([(step, None)])?;
        Ok(self.check_unchanged(step).and_then(|()| self.target.set_attrs(self.entries(step).0)))
    }

    /// Records the intent to take these steps, each with the temporary name that it will rename.
    fn intend<'s>(
        &'s self,
        steps: impl IntoIterator<Item = (usize, Option<&'s RelPath>)>,
    ) -> Result<()> {
        let Some(preconditions) = self.preconditions else { return Ok(()) };
        let changes = steps.into_iter().map(|(step, temporary)| {
            let entry = self.built.get(&step).unwrap_or(self.entries(step).0);
            PendingChange { path: &entry.path, entry: Some(entry), temporary }
        });
        preconditions.intend(&Vec::from_iter(changes))
    }

    /// In a two-way pass, fails if the step's path has changed since the scan that the plan used.
    fn check_unchanged(&self, step: usize) -> io::Result<()> {
        match self
            .entries(step)
            .1
            .filter(|old| self.preconditions.is_some() && !self.is_unchanged_since_scan(old))
        {
            Some(_) => Err(io::ErrorKind::AlreadyExists.into()),
            None => Ok(()),
        }
    }

    /// Whether the old file at `at` may be given a second name, because its first is about to go.
    pub fn can_link(&self, at: usize) -> bool {
        let options = self.receiver.options;
        !options.two_way && options.backup_dir.is_none() && self.is_to_delete(at)
    }

    /// Whether the old entry at `at` is still there, and is to be deleted.
    pub fn is_to_delete(&self, at: usize) -> bool {
        self.to_delete.binary_search(&at).is_ok() && !self.is_gone(at)
    }

    pub fn is_gone(&self, at: usize) -> bool {
        self.gone.contains(&at)
    }

    /// Records a file's size and hash as it arrived. The offered entry is outdated if the sender
    /// restated the file.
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
        self.states[step] = StepState::Staged { renamed };
        self.batch_locks += usize::from(staged.is_locked());
        self.temporary_names.extend(staged.temporary().map(|name| (step, name.clone())));
        self.batch.push((step, staged));
        self.batch_replaces += self.entries(step).1.map_or(0, Entry::size);
        let due = self.batch.len() >= BATCH_FILES
            || self.spare_room.is_some_and(|spare| self.batch_replaces > spare)
            || self.batch_locks >= BATCH_LOCKS
            || self.batch_start.elapsed() > BATCH_TIME;
        if !due {
            return Ok(());
        }
        // On a full disk the room of a replaced file is needed more than its contents.
        let may_wait = self.spare_room.is_none();
        let mut batch = std::mem::take(&mut self.batch);
        let waits = |(step, _): &mut (usize, Staged)| may_wait && self.replaces_a_basis(*step);
        let waiting = Vec::from_iter(batch.extract_if(.., waits).take(MAX_WAITING));
        self.target
            .sync_contents(batch.iter().chain(&waiting).map(|staged| &staged.1))
            .map_err(|error| self.unsynced(&error))?;
        (self.batch, self.batch_start) = (waiting, Instant::now());
        (self.batch_locks, self.batch_replaces) = (0, 0);
        self.install(batch)
    }

    /// Makes the staged files durable, and then renames them into place.
    pub fn commit(&mut self) -> Result<()> {
        let batch = std::mem::take(&mut self.batch);
        (self.batch_locks, self.batch_replaces) = (0, 0);
        self.target
            .sync_contents(batch.iter().map(|staged| &staged.1))
            .map_err(|error| self.unsynced(&error))?;
        self.install(batch)
    }

    fn unsynced(&self, error: &io::Error) -> Failure {
        Code::FileIo.of(
            format_args!("cannot write to {}", self.target.root.show(&RelPath::default())),
            error,
        )
    }

    fn install(&mut self, mut batch: Vec<(usize, Staged)>) -> Result<()> {
        let must_wait = |(step, _): &mut (usize, Staged)| {
            self.entries(*step).1.is_some_and(Entry::is_folder) && !self.to_delete.is_empty()
        };
        let waiting = Vec::from_iter(batch.extract_if(.., must_wait));
        self.deferred.extend(waiting);
        self.intend(batch.iter().map(|(step, staged)| (*step, staged.temporary())))?;
        let mut batch = batch.into_iter();
        while let Some((step, mut staged)) = batch.next() {
            let (new, old) = self.entries(step);
            self.temporary_names.remove(&step);
            // If a user has moved the folder away, the file would seem to have been deleted.
            let installed = match self.preconditions.is_none() || self.target.is_in_place(&staged) {
                true => self
                    .check_unchanged(step)
                    .and_then(|()| self.target.install(&mut staged, new, old)),
                false => Err(io::ErrorKind::NotFound.into()),
            };
            if let Some(preconditions) = self.preconditions.filter(|_| installed.is_err())
                && let Err(failure) = preconditions.withdraw(&new.path)
            {
                batch.map(|(_, staged)| staged).chain([staged]).for_each(Staged::leave_behind);
                return Err(failure);
            }
            self.settle(step, self.states[step] == StepState::Staged { renamed: true }, installed);
        }
        Ok(())
    }

    /// Whether `old` is still as the scan saw it. This is checked just before a change.
    pub fn is_unchanged_since_scan(&self, old: &Entry) -> bool {
        let now = self.receiver.attr_policy.look(self.target.root, &old.path);
        now.ok().flatten().is_some_and(|now| match old.is_folder() {
            true => now.is_folder(),
            false => now.stamp.unchanged_since(&old.stamp) && now.size() == old.size(),
        })
    }
}

fn is_out_of_room(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
