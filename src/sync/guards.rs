//! The guards that refuse deletions which look like an accident. Every command and mirror uses
//! these: one-way passes in `receive::deletions`, two-way passes in `two_way::round`, and whatever
//! opens a mirror's folder when it finds another folder there.
//!
//! All but [`scan_failed`] give [`Code::Guard`]. That ends a command with exit code 25, and halts a
//! mirror until the cause has gone or a user confirms.
//!
//! Other code protects single paths. `config::overlap` refuses a source that lies where the
//! transfer deletes, and `sources::disks` keeps the copy of a missing disk. `two_way::admission`
//! keeps a path that was edited here, and `receive::apply::delete` one that changed during the pass.

use crate::protocol::{Code, Failure, Guard, Options};

/// What a one-way pass is about to delete.
pub struct Deletions {
    pub count: usize,
    /// How many paths the destination has.
    pub present: usize,
    /// Whether some of the deletions are due to an empty source folder.
    pub source_is_empty: bool,
}

/// Refuses a whole one-way pass if its source is empty, or if it would delete more than half of the
/// destination on a mirror's first run or with an implied source.
pub fn halt(guard: Guard, options: &Options, deletions: &Deletions) -> Option<Failure> {
    let &Deletions { count, present, source_is_empty } = deletions;
    let why = match guard {
        Guard::Confirmed => return None,
        _ if source_is_empty && !options.allow_empty => format!(
            "the source is empty, as an unmounted disk would be, so nothing was changed; {} would \
             delete {}",
            options.spelled("--allow-empty", "`allow_empty = true`"),
            paths(count)
        ),
        Guard::FirstContact if 2 * count > present => format!(
            "this mirror has never run, and would delete {count} of the {} in its destination, so \
             nothing was changed",
            paths(present)
        ),
        Guard::ImpliedSource if 2 * count > present => format!(
            "the one path that was given is the destination, and {count} of the {} there would be \
             deleted, so nothing was changed; if that is meant, give ./ as the source",
            paths(present)
        ),
        _ => return None,
    };
    Some(Code::Guard.because(why))
}

/// Refuses the deletions of a one-way pass if they exceed `--max-delete`. The rest of the pass goes
/// on.
pub fn too_many(guard: Guard, options: &Options, count: usize) -> Option<Failure> {
    let limit = over_limit(options, count).filter(|_| guard != Guard::Confirmed)?;
    Some(
        Code::Guard
            .because(format_args!("{} would be deleted, and {limit}, so none was", paths(count))),
    )
}

/// Refuses deletions after an error in a scan, since a file that seems to be gone may only have
/// been moved.
pub fn scan_failed() -> Failure {
    Code::Partial.because("nothing was deleted, since not all could be read")
}

pub fn source_replaced() -> Failure {
    Code::Guard.because(
        "the source is not the folder that it was: it is unmounted or replaced, so nothing was \
         changed",
    )
}

pub fn folder_replaced() -> Failure {
    Code::Guard.because("one of the two folders was replaced by another, so nothing was changed")
}

/// Refuses a whole two-way pass if one of two folders with a history is empty. Each array has this
/// side first.
pub fn side_is_empty(
    options: &Options,
    is_empty: [bool; 2],
    counts: [usize; 2],
) -> Option<Failure> {
    let empty = is_empty.iter().position(|&is_empty| is_empty)?;
    let (side, other_side, count) = (SIDES[empty], SIDES[1 - empty], counts[1 - empty]);
    (counts != [0, 0] && options.delete && !options.allow_empty).then(|| {
        Code::Guard.because(format_args!(
            "the folder on {side} side is empty or missing, as an unmounted disk would be, so \
             nothing was changed; {} would fill it again, and {} would delete the paths on \
             {other_side} side too, of which there are {count}",
            options.spelled("--no-delete", "`delete = false`"),
            options.spelled("--allow-empty", "`allow_empty = true`"),
        ))
    })
}

/// Refuses a whole two-way pass if its deletions on either side exceed `--max-delete`.
pub fn too_many_on_a_side(options: &Options, [here, there]: [usize; 2]) -> Option<Failure> {
    let (count, side) = if here > there { (here, SIDES[0]) } else { (there, SIDES[1]) };
    let limit = over_limit(options, count)?;
    Some(Code::Guard.because(format_args!(
        "{count} of the paths on {side} side would be deleted, and {limit}, so nothing was changed"
    )))
}

const SIDES: [&str; 2] = ["this", "the other"];

/// Such as "--max-delete allows 5", if `count` is above that.
fn over_limit(options: &Options, count: usize) -> Option<String> {
    let limit = options.max_delete.filter(|&limit| count as u64 > limit)?;
    Some(format!("{} allows {limit}", options.spelled("--max-delete", "`max_delete`")))
}

fn paths(count: usize) -> String {
    format!("{count} path{}", if count == 1 { "" } else { "s" })
}
