//! Paths that failed, and when each is tried again.
//!
//! A failing path is left out of every pass until its wait is over. It costs no bytes meanwhile,
//! and holds up no other path.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::protocol::report::Stats;
use crate::protocol::{Code, Failure};
use crate::tree::{Entry, RelPath};

/// The first wait before a retry. Chosen to be short, since most failures are races with a user.
/// Each wait is `GROWTH` times the last, up to `MAX_WAIT`. That makes six tries in the first hour
/// and one in each hour after that.
const FIRST_WAIT: Duration = Duration::from_secs(2);
const GROWTH: u32 = 4;
const MAX_WAIT: Duration = Duration::from_secs(3600);

/// What went wrong in one pass.
struct Failures {
    /// The entries that failed, as they were offered.
    failed: BTreeMap<RelPath, Entry>,
    problems: Vec<Failure>,
    /// Whether some problems may concern other paths than `failed`, which only a whole pass
    /// retries.
    needs_whole_pass: bool,
    wait: Duration,
    /// `None` once the next pass is to try again.
    due: Option<Instant>,
}

/// What a pass was about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Coverage {
    WholeTree,
    /// Some changed paths, with or without deletions among them.
    Changes {
        deletions: bool,
    },
}

#[derive(Default)]
pub struct Backlog(Vec<Failures>);

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether a guard has stopped a pass, and no whole pass has got past it since.
    pub fn is_halted(&self) -> bool {
        self.problems().any(|problem| problem.code == Code::Guard)
    }

    pub fn problems(&self) -> impl Iterator<Item = &Failure> {
        self.0.iter().flat_map(|failures| &failures.problems)
    }

    /// Adds the unresolved problems to the `stats` of a later pass.
    pub fn add_problems_to(&self, stats: &mut Stats) {
        stats.add(Stats { problems: self.problems().cloned().collect(), ..Stats::default() });
    }

    fn waiting(&self) -> impl Iterator<Item = &Failures> {
        self.0.iter().filter(|failures| failures.due.is_some())
    }

    fn released(&self) -> impl Iterator<Item = &Failures> {
        self.0.iter().filter(|failures| failures.due.is_none())
    }

    /// Whether `path` is to be left out of the next pass.
    pub fn holds(&self, path: &RelPath) -> bool {
        self.waiting().any(|failures| failures.failed.contains_key(path))
    }

    pub fn held_paths(&self) -> impl Iterator<Item = &RelPath> {
        self.waiting().flat_map(|failures| failures.failed.keys())
    }

    /// The paths that the next pass is to try again.
    pub fn released_paths(&self) -> impl Iterator<Item = &RelPath> {
        self.released().flat_map(|failures| failures.failed.keys())
    }

    pub fn has_released(&self) -> bool {
        self.released().next().is_some()
    }

    pub fn needs_whole_pass(&self) -> bool {
        self.released().any(|failures| failures.needs_whole_pass)
    }

    /// Resolves when a wait is over.
    pub async fn due(&self) {
        match self.waiting().filter_map(|failures| failures.due).min() {
            Some(due) => tokio::time::sleep_until(due).await,
            None => std::future::pending().await,
        }
    }

    /// Releases the paths that are due for a retry. Those that are nearly due go too, since one
    /// pass costs less than two.
    pub fn release_due(&mut self) {
        let now = Instant::now();
        let overdue = self.waiting().filter(|failures| failures.due <= Some(now));
        let Some(wait) = overdue.map(|failures| failures.wait).max() else { return };
        for failures in &mut self.0 {
            failures.due.take_if(|due| *due <= now + failures.wait.min(wait) / 2);
        }
    }

    /// Ends every wait, as when the receiver reports that a cause of failure may have gone.
    pub fn release_all(&mut self) {
        self.0.iter_mut().for_each(|failures| failures.due = None);
    }

    /// Releases `path` if it has changed in a way that may help: it is gone, has another type or
    /// mode, or has shrunk by half. A file that only grows or is edited keeps waiting.
    pub fn review(&mut self, path: &RelPath, now: Option<&Entry>) {
        let is_much_the_same = |failed: &Entry| {
            now.is_some_and(|now| {
                (now.is_file(), now.is_folder(), now.attrs.mode)
                    == (failed.is_file(), failed.is_folder(), failed.attrs.mode)
                    && now.size() >= failed.size() / 2
            })
        };
        for failures in &mut self.0 {
            if failures.failed.get(path).is_some_and(|failed| !is_much_the_same(failed)) {
                failures.due = None;
            }
        }
    }

    /// Drops paths that have been dealt with in another way.
    pub fn forget<'p>(&mut self, paths: impl IntoIterator<Item = &'p RelPath>) {
        for path in paths {
            self.0.retain_mut(|failures| {
                failures.failed.remove(path).is_none() || !failures.failed.is_empty()
            });
        }
    }

    /// Records the outcome of a pass, which must have included every released path.
    pub fn note(&mut self, failed: Vec<Entry>, stats: &Stats, coverage: Coverage) {
        let is_whole = coverage == Coverage::WholeTree;
        let is_over = |failures: &mut Failures| {
            failures.due.is_none() || (is_whole && failures.failed.is_empty())
        };
        let retried = Vec::from_iter(self.0.extract_if(.., is_over));
        if !stats.has_failures() {
            return;
        }
        // A guard refuses every path, and none of them is to blame.
        let failed = failed.into_iter().filter(|_| stats.halt().is_none());
        let failed = BTreeMap::from_iter(failed.map(|entry| (entry.path.clone(), entry)));
        // A whole pass offers a folder even while it waits. Failing again then is no news, and must
        // not start a second series of retries.
        let is_known = |problem| self.problems().any(|known| known == problem);
        if !failed.is_empty()
            && failed.keys().all(|path| self.holds(path))
            && stats.problems.iter().all(is_known)
        {
            return;
        }
        let has_recurred = |earlier: &&Failures| {
            earlier.failed.keys().any(|path| failed.contains_key(path))
                || earlier.problems.iter().any(|problem| stats.problems.contains(problem))
        };
        let last_wait = retried.iter().filter(has_recurred).map(|earlier| earlier.wait).max();
        let wait = last_wait.map_or(FIRST_WAIT, |last| (GROWTH * last).min(MAX_WAIT));
        let problems = stats.problems.iter().filter(|problem| problem.code != Code::Vanished);
        self.0.push(Failures {
            needs_whole_pass: failed.is_empty()
                || coverage != Coverage::Changes { deletions: false },
            failed,
            problems: problems.cloned().collect(),
            wait,
            due: Some(Instant::now() + wait),
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EDITS: Coverage = Coverage::Changes { deletions: false };

    fn fail(backlog: &mut Backlog, name: &str) -> RelPath {
        let (entry, mut stats) = (Entry::example(name, 1), Stats::default());
        stats.trouble(Code::Partial.because(name));
        backlog.note(vec![entry.clone()], &stats, EDITS);
        entry.path
    }

    #[test]
    fn each_path_has_its_own_wait() {
        let mut backlog = Backlog::default();
        for seconds in [2, 8, 32, 128, 512, 2048, 3600, 3600] {
            backlog.release_all();
            fail(&mut backlog, "old");
            assert_eq!(backlog.0[0].wait.as_secs(), seconds);
        }
        fail(&mut backlog, "new");
        assert_eq!(backlog.0[1].wait, FIRST_WAIT);
    }

    #[test]
    fn a_path_that_fails_while_it_waits_keeps_its_one_retry() {
        let mut backlog = Backlog::default();
        fail(&mut backlog, "folder");
        fail(&mut backlog, "folder");
        assert_eq!(backlog.0.len(), 1);
    }

    #[test]
    fn a_path_waits_while_it_grows_and_not_once_it_is_gone() {
        let mut backlog = Backlog::default();
        let path = fail(&mut backlog, "log");
        backlog.review(&path, Some(&Entry::example("log", 200)));
        backlog.note(Vec::new(), &Stats::default(), EDITS);
        assert!(backlog.holds(&path));
        backlog.review(&path, None);
        backlog.note(Vec::new(), &Stats::default(), EDITS);
        assert!(backlog.is_empty());
    }
}
