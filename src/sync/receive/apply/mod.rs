//! Carrying out a plan, in an order that is safe to stop at any point: folders, then contents,
//! then hard links; deletions once all that is durable; folders' attributes last.

mod account;
mod finish;

use std::collections::HashMap;
use std::io;
use std::time::{Duration, Instant};

pub use account::Applied;

use super::Receiver;
use crate::protocol::report::{Tally, type_letter};
use crate::protocol::{Code, Failure, Result};
use crate::store::{Staged, Target};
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
    /// The root is in `old` only because it was made for this pass.
    root_is_new: bool,
    /// The sender went by its memory, and makes a whole pass if that was outdated.
    pub is_checked: bool,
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

impl<'a> Apply<'a> {
    pub fn new(
        receiver: &'a Receiver,
        target: Target<'a>,
        new: &'a [Entry],
        old: &'a [Entry],
        steps: &'a [Step],
        root_is_new: bool,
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
            root_is_new,
            is_checked: false,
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
        use io::ErrorKind::*;
        let Err(error) = result else {
            self.states[step] = State::Done { renamed };
            return Ok(());
        };
        self.give_up(step);
        let subject = format!("cannot write {}", self.target.root.show(&self.entries(step).0.path));
        match error.kind() {
            StorageFull | QuotaExceeded | ReadOnlyFilesystem => {
                return Err(Code::FileIo.of(subject, &error));
            }
            // The other side changed it meanwhile, which the next full pass deals with.
            AlreadyExists | NotFound | NotADirectory | DirectoryNotEmpty
                if self.receiver.options.two_way => {}
            NotFound | NotADirectory if self.is_checked => {}
            AlreadyExists => self.tally.trouble(Code::Partial.because(format_args!(
                "{subject}: it appeared meanwhile, or its name collides with another on this \
                 file system"
            ))),
            _ => self.tally.trouble(Code::Partial.of(subject, &error)),
        }
        Ok(())
    }

    /// Takes the steps that need nothing from the sender.
    pub fn begin(&mut self, doomed: Vec<usize>) -> Result<()> {
        self.doomed = doomed;
        let is_plain_user = self.receiver.rights.privileged && !self.receiver.rights.is_root();
        for step in 0..self.steps.len() {
            let (new, old) = self.entries(step);
            let in_the_way = old
                .filter(|_| !new.is_folder())
                .map_or(0, |old| tree::subtree(self.old, &old.path).len())
                > 1;
            let result = match (self.steps[step].action, &new.kind) {
                _ if !self.is_open(step) => continue,
                (Action::Make, kind) if type_letter(kind) == 'D' && is_plain_user => {
                    let shown = self.target.root.show(&new.path);
                    tracing::warn!("skipping the device {shown}, which only root may create");
                    self.give_up(step);
                    continue;
                }
                _ if in_the_way && self.doomed.is_empty() => Err(io::Error::new(
                    io::ErrorKind::DirectoryNotEmpty,
                    match self.receiver.options.delete {
                        true => "a folder with files in it is in the way",
                        false => "a folder with files in it is in the way; --delete removes it",
                    },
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
}
