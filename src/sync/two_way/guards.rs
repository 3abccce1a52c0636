//! When the leader halts a pass.

use super::end::Listed;
use super::listing::RemoteListing;
use crate::protocol::{Code, Failure, Options};

/// Why nothing may be done, if a folder that had contents looks as an unmounted disk would.
pub fn emptied(options: &Options, local: &Listed, remote: &RemoteListing) -> Option<Failure> {
    let (here, there) = (local.state.view.scan.entries.len(), remote.scan.entries.len());
    let sides =
        [("this", &local.hollow, "the other", there), ("the other", &remote.hollow, "this", here)];
    let (side, _, other_side, count) = sides.into_iter().find(|side| !side.1.is_empty())?;
    (here + there > 0 && options.delete && !options.allow_empty).then(|| {
        Code::Guard.because(format_args!(
            "the folder on {side} side is empty or missing, as an unmounted disk would be, so \
             nothing was changed; --no-delete would fill it again, and --allow-empty would \
             delete the paths on {other_side} side too, of which there are {count}"
        ))
    })
}

/// Why nothing may be done, if so many paths would be deleted here and there.
pub fn too_many_deletions(options: &Options, [here, there]: [usize; 2]) -> Option<Failure> {
    let most = options.max_delete?;
    let (count, side) = if here > there { (here, "this") } else { (there, "the other") };
    (count as u64 > most).then(|| {
        Code::Guard.because(format_args!(
            "{count} of the paths on {side} side would be deleted, and --max-delete allows \
             {most}, so nothing was changed"
        ))
    })
}
