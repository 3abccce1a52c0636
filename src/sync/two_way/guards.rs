//! When the leader halts a pass, and how much of the last agreement it believes.

use super::outdated::{at_stake, brought_back};
use super::{Leader, Listed, replaced};
use crate::protocol::{Code, Failure, Result};
use crate::tree::{Entry, RelPath};

impl Leader<'_> {
    /// Leaves in `agreed` what still holds for these two folders. `suspects` are the follower's.
    /// Returns why nothing may be done, if so.
    pub(super) fn recall(
        &self,
        local: &Listed,
        remote: &Listed,
        agreed: &mut Vec<Entry>,
        suspects: Vec<RelPath>,
    ) -> Result<Option<Failure>> {
        let (index, memory) = (&self.end.context.index, &self.end.memory);
        let origins = [local.origin, remote.origin].concat();
        // Without a record, the index was lost or damaged, and whatever it has since is partial.
        let are_the_same = index.origin(memory.id).map(|known| known == origins);
        let halt = match are_the_same {
            Some(same) if !agreed.is_empty() && !self.confirmed => {
                self.emptied(local, remote).or((!same && self.wary).then(replaced))
            }
            _ => None,
        };
        if are_the_same != Some(true) {
            if halt.is_some() {
                return Ok(halt);
            }
            agreed.clear();
            memory.check_stored(
                self.end.options.dry_run || index.start_afresh(memory.id, &origins),
            )?;
        }
        let (here, there) = (&local.scan.entries[..], &remote.scan.entries[..]);
        let mut outdated = at_stake(brought_back(here, agreed), [here, there, agreed]);
        outdated.extend(at_stake(suspects, [there, here, agreed]));
        outdated.sort();
        agreed.retain(|entry| outdated.binary_search(&entry.path).is_err());
        if !self.end.options.dry_run {
            memory.forget(&outdated)?;
        }
        Ok(halt)
    }

    fn emptied(&self, local: &Listed, remote: &Listed) -> Option<Failure> {
        let options = self.end.options;
        let sides = [("this", local, "the other", remote), ("the other", remote, "this", local)];
        let (side, empty, other_side, other) =
            sides.into_iter().find(|side| !side.1.hollow.is_empty())?;
        let count = other.scan.entries.len();
        let at_stake = count + empty.scan.entries.len() > 0;
        (at_stake && options.delete && !options.allow_empty).then(|| {
            Code::Guard.because(format_args!(
                "the folder on {side} side is empty or missing, as an unmounted disk would be, so \
                 nothing was changed; --no-delete would fill it again, and --allow-empty would \
                 delete the paths on {other_side} side too, of which there are {count}"
            ))
        })
    }

    /// Halts the whole pass, since one that went on in part would leave the two memories apart.
    pub(super) fn limit_deletions(&self, [here, there]: [usize; 2]) -> Option<Failure> {
        let most = self.end.options.max_delete.filter(|_| !self.confirmed)?;
        let (count, side) = if here > there { (here, "this") } else { (there, "the other") };
        (count as u64 > most).then(|| {
            Code::Guard.because(format_args!(
                "{count} of the paths on {side} side would be deleted, and --max-delete allows \
                 {most}, so nothing was changed"
            ))
        })
    }
}
