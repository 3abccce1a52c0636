//! What a receiver does to turn its listing into the sender's: a pure function of the two.

use std::collections::HashSet;

use super::moves::FolderMoves;
use super::renames::Renames;
pub use super::renames::{Basis, Likeness};
use super::{Entry, Kind, PathSet, pair};

#[derive(Clone, Copy, Debug, Default)]
pub struct PlanPolicy {
    /// `--update`: skip files that are newer at the receiver.
    pub update: bool,
    /// The sender saw these files change, so an equal size and time prove nothing.
    pub distrust_times: bool,
    /// The sender may not learn about files that it lacks, so none is guessed to be a basis.
    pub hides_extras: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    SetAttrs,
    /// Create a folder, symlink, special file or hard link.
    Make,
    /// Get a file's contents.
    Fetch(Option<Basis>),
}

/// One action, for the entry at index `new` of the new listing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub new: usize,
    /// The index of the old entry at the same path, if there is one.
    pub old: Option<usize>,
    pub action: Action,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Plan {
    /// In the order of their paths.
    pub steps: Vec<Step>,
    /// Old entries that the sender lacks, in the order of their paths.
    pub extras: Vec<usize>,
}

/// Plans the steps from `old` to `new`. Entries that `unread` covers are never extras, because the
/// sender did not read those paths.
pub fn plan(
    new: &[Entry],
    old: &[Entry],
    unread: &PathSet,
    moved: &FolderMoves,
    policy: PlanPolicy,
) -> Plan {
    let mut plan = Plan::default();
    let mut refetched = HashSet::new();
    for (in_new, in_old) in pair(new, old) {
        let Some(in_new) = in_new else {
            plan.extras.extend(in_old.filter(|&at| !unread.covers(&old[at].path)));
            continue;
        };
        let entry = &new[in_new];
        let action = match (&entry.kind, in_old) {
            // A leader that is fetched again gets a new inode, so its hard links must be made
            // again.
            (Kind::HardLink { leader, .. }, _) if refetched.contains(&**leader) => {
                Some(Action::Make)
            }
            (_, Some(at)) => compare(entry, at, &old[at], policy),
            (Kind::File { .. }, None) => Some(Action::Fetch(None)),
            (_, None) => Some(Action::Make),
        };
        if let (Some(Action::Fetch(_)), Some(_)) = (action, in_old) {
            refetched.insert(&entry.path);
        }
        plan.steps.extend(action.map(|action| Step { new: in_new, old: in_old, action }));
    }

    let changed = |step: &&Step| {
        matches!(step.action, Action::Fetch(Some(Basis { likeness: Likeness::Different, .. })))
    };
    let overwritten: Vec<usize> =
        plan.steps.iter().filter(changed).filter_map(|step| step.old).collect();
    let created = plan.steps.iter().filter(|step| step.action == Action::Fetch(None));
    let created = created.map(|step| &new[step.new]);
    let spare = if policy.hides_extras { &[] } else { &plan.extras[..] };
    let renames = Renames::new(old, moved, spare, &overwritten, created);
    for step in &mut plan.steps {
        if let Action::Fetch(basis) = &mut step.action {
            *basis = match *basis {
                None => renames.basis(&new[step.new]),
                Some(own) if own.likeness == Likeness::Different => {
                    renames.better_basis(&new[step.new]).or(Some(own))
                }
                own => own,
            };
        }
    }
    plan
}

fn compare(new: &Entry, at: usize, old: &Entry, policy: PlanPolicy) -> Option<Action> {
    let both_files = new.kind.file_size().and(old.kind.file_size()).is_some();
    if both_files && policy.update && old.attrs.mtime > new.attrs.mtime {
        return None;
    }
    let touched = (new.attrs != old.attrs).then_some(Action::SetAttrs);
    if !new.is_file() {
        let is_link = matches!(new.kind, Kind::HardLink { .. });
        let stays = new.kind == old.kind && !(is_link && touched.is_some());
        return if stays { touched } else { Some(Action::Make) };
    }
    let fetch = |likeness| Some(Action::Fetch(Some(Basis { old: at, likeness })));
    match new.kind.hash().zip(old.kind.hash()) {
        _ if !both_files => Some(Action::Fetch(None)),
        _ if new.size() != old.size() => fetch(Likeness::Different),
        Some((new, old)) if new != old => fetch(Likeness::Different),
        None if policy.distrust_times || new.attrs.mtime != old.attrs.mtime => {
            fetch(Likeness::Possible)
        }
        // Changing a hard-linked file in place would also change its other names, such as those in
        // a snapshot. So it is replaced by a copy.
        _ if !old.is_file() || (old.stamp.linked && touched.is_some()) => fetch(Likeness::Presumed),
        _ => touched,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn action(new: Entry, old: Vec<Entry>, policy: PlanPolicy) -> Option<Action> {
        let plan = plan(&[new], &old, &PathSet::default(), &FolderMoves::default(), policy);
        plan.steps.first().map(|step| step.action)
    }

    #[test]
    fn each_kind_of_change_has_its_action() {
        let file = Entry::example;
        let with = |mut entry: Entry, change: fn(&mut Entry)| {
            change(&mut entry);
            entry
        };
        let fetch = |likeness| Some(Action::Fetch(Some(Basis { old: 0, likeness })));
        let later = |entry: &mut Entry| entry.attrs.mtime.nanos = 1;
        let chmod = |entry: &mut Entry| entry.attrs.mode = 0o600;
        let linked = |entry: &mut Entry| entry.stamp.linked = true;
        let cases = [
            ("equal", file("a", 1), file("a", 1), None),
            ("grown", file("a", 2), file("a", 1), fetch(Likeness::Different)),
            ("touched", with(file("a", 1), later), file("a", 1), fetch(Likeness::Possible)),
            ("mode", with(file("a", 1), chmod), file("a", 1), Some(Action::SetAttrs)),
            (
                "mode, linked",
                with(file("a", 1), chmod),
                with(file("a", 1), linked),
                fetch(Likeness::Presumed),
            ),
            ("renamed", file("b", 1), file("a", 1), fetch(Likeness::Possible)),
            ("moved and edited", file("d/a", 2), file("a", 1), fetch(Likeness::Different)),
            ("unrelated", file("b", 2), file("a", 1), Some(Action::Fetch(None))),
            ("folder over file", file("a/", 0), file("a", 1), Some(Action::Make)),
            ("file over folder", file("a", 1), file("a/", 0), Some(Action::Fetch(None))),
        ];
        for (name, new, old, expected) in cases {
            assert_eq!(action(new, vec![old], PlanPolicy::default()), expected, "{name}");
        }
        let update = PlanPolicy { update: true, ..PlanPolicy::default() };
        assert_eq!(action(file("a", 2), vec![with(file("a", 1), later)], update), None);
    }

    #[test]
    fn what_the_sender_did_not_read_is_no_extra() {
        let old = ["a/", "a/x", "b"].map(|path| Entry::example(path, 1));
        let unread = PathSet::from_iter([old[0].path.clone()]);
        assert_eq!(
            plan(&[], &old, &unread, &FolderMoves::default(), PlanPolicy::default()).extras,
            [2]
        );
    }
}
