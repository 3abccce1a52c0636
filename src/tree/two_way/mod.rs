//! Two-way decisions: a pure function of the two sides' listings and of what each claims about
//! their past.
//!
//! Files carry their hashes here, and no decision asks which time is the later.

mod claim;
mod lineage;
mod record;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

pub use claim::{Change, Claim, fingerprint};
pub use lineage::{Author, Lineage, MAX_AUTHORS, Version};
pub use record::{Record, Summary};

use super::{Entry, RelPath, find};

const MARKER: &str = ".conflict-";
const NAME_MAX: usize = 255;
/// A longer ending is taken as part of the name, and may be cut.
const MAX_EXTENSION_LEN: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// The side that dials.
    Local,
    Remote,
}

impl Side {
    fn other(self) -> Self {
        if self == Self::Local { Self::Remote } else { Self::Local }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    /// The other side gets what this side has, which is a deletion if it has nothing.
    Take(Side),
    /// This side's version is renamed to a conflict name. Then decide again.
    SetAside(Side),
}

/// The claims of the local and of the remote side, for each path at which they differ.
pub type Claims = BTreeMap<RelPath, [Claim; 2]>;

/// The paths at which two listings differ.
pub fn differences<'a>(
    local: &'a [Entry],
    remote: &'a [Entry],
) -> impl Iterator<Item = &'a RelPath> {
    super::pair(local, remote).filter_map(|(in_local, in_remote)| {
        match (in_local.map(|at| &local[at]), in_remote.map(|at| &remote[at])) {
            (Some(local), Some(remote)) if local.looks_like(remote) => None,
            (local, remote) => local.or(remote).map(|entry| &entry.path),
        }
    })
}

/// A decision for each path of `claims`.
pub fn decide(claims: &Claims, local: &[Entry], remote: &[Entry]) -> BTreeMap<RelPath, Decision> {
    let at = |side, path: &RelPath| find(if side == Side::Local { local } else { remote }, path);
    let decided = claims.iter().map(|(path, claims)| {
        (path.clone(), decide_path(claims, [find(local, path), find(remote, path)]))
    });
    let mut decisions = BTreeMap::from_iter(decided);

    // Whatever stays needs its folders, also one that the other side deleted or replaced.
    let stays = |(path, decision): (&RelPath, &Decision)| match *decision {
        Decision::Take(side) => at(side, path).map(|_| path.ancestors()),
        Decision::SetAside(_) => Some(path.ancestors()),
    };
    let needed: BTreeSet<RelPath> = decisions.iter().filter_map(stays).flatten().collect();
    for folder in needed {
        if let Some(decision) = decisions.get_mut(&folder)
            && let Decision::Take(side) = *decision
        {
            *decision = match at(side, &folder) {
                None => Decision::Take(side.other()),
                Some(entry) if entry.is_folder() => Decision::Take(side),
                Some(_) if is_outdated_by_child(claims, &folder, side) => {
                    Decision::Take(side.other())
                }
                Some(_) => Decision::SetAside(side),
            };
        }
    }
    decisions
}

/// Whether the author of `side`'s file at `path` later made something beneath that path, and so had
/// replaced the file by a folder.
fn is_outdated_by_child(claims: &Claims, path: &RelPath, side: Side) -> bool {
    let file = &claims[path][side as usize].lineage;
    let mut beneath = claims.range(path..).skip(1).take_while(|(child, _)| child.is_within(path));
    file.current().is_some_and(|version| {
        beneath.any(|(_, child)| {
            // It may have been a later run of that author's folder.
            let lineage = &child[side.other() as usize].lineage;
            let is_later =
                |made: Version| made.author.folder == version.author.folder && made != version;
            lineage.includes(version) && lineage.current().is_some_and(is_later)
        })
    })
}

/// The side whose state supersedes the other's. `None` if each changed without knowing of the other.
pub fn newer([ours, theirs]: &[Claim; 2], [local, remote]: [Option<&Entry>; 2]) -> Option<Side> {
    match (
        ours.supersedes(local.is_some(), theirs, remote),
        theirs.supersedes(remote.is_some(), ours, local),
    ) {
        (true, false) => Some(Side::Local),
        (false, true) => Some(Side::Remote),
        _ => None,
    }
}

fn decide_path(claims: &[Claim; 2], entries: [Option<&Entry>; 2]) -> Decision {
    let [ours, theirs] = claims;
    let (local, remote) = match (newer(claims, entries), entries) {
        (Some(side), _) => return Decision::Take(side),
        // An edit beats a deletion.
        (None, [None, _]) => return Decision::Take(Side::Remote),
        (None, [_, None]) => return Decision::Take(Side::Local),
        (None, [Some(local), Some(remote)]) => (local, remote),
    };
    let kept_contents = |own: &Claim, entry, other: &Claim| {
        own.change != Change::Contents
            && other.change == Change::Contents
            && other.ancestor == Some(fingerprint(entry))
    };
    let are_inexact_copies =
        ours.is_same_version(theirs) && ours.lineage.current().is_some_and(Version::is_inexact);
    // New contents beat a new time or mode. Between two of those, any fixed choice will do.
    if local.kind == remote.kind || are_inexact_copies || kept_contents(ours, local, theirs) {
        Decision::Take(Side::Remote)
    } else if kept_contents(theirs, remote, ours) {
        Decision::Take(Side::Local)
    } else {
        Decision::SetAside(if local.is_folder() { Side::Remote } else { Side::Local })
    }
}

/// A free name beside `entry` that keeps its extension and fits in 255 bytes.
pub fn conflict_name(entry: &Entry, is_taken: impl Fn(&RelPath) -> bool) -> RelPath {
    let name = entry.path.name();
    let dot = name.iter().rposition(|&byte| byte == b'.');
    let dot = dot.filter(|&dot| dot > 0 && name.len() - dot <= MAX_EXTENSION_LEN);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let mut stem_len = stem.len().min(NAME_MAX - MARKER.len() - 8 - extension.len());
    // Not in the middle of a UTF-8 letter.
    while stem_len > 1 && stem.get(stem_len).is_some_and(|byte| byte & 0xc0 == 0x80) {
        stem_len -= 1;
    }
    let mut label =
        entry.kind.hash().map_or(0, |hash| u32::from_be_bytes(crate::edit::truncate_hash(hash)));
    loop {
        let name =
            [&stem[..stem_len], format!("{MARKER}{label:08x}").as_bytes(), extension].concat();
        let path = entry.path.parent().unwrap_or_default().join(&name);
        if !is_taken(&path) {
            return path;
        }
        label = label.wrapping_add(1);
    }
}

/// Whether [`conflict_name`] could have made this name.
pub fn is_conflict(path: &RelPath) -> bool {
    path.name().windows(MARKER.len() + 8).any(|window| {
        window
            .strip_prefix(MARKER.as_bytes())
            .is_some_and(|label| label.iter().all(u8::is_ascii_hexdigit))
    })
}
