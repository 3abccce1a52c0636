//! Two-way decisions: a pure function of the state last agreed on and the two sides.
//!
//! Files carry their hashes here, and no decision asks which time is the later.

#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use super::{Entry, RelPath, find};

const MARKER: &str = ".conflict-";
const NAME_MAX: usize = 255;
/// A longer ending is taken as part of the name, and may be cut.
const LONGEST_EXTENSION: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// The side that dials.
    Local,
    Remote,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    /// The other side gets what this side has, which is a deletion if it has nothing.
    Take(Side),
    /// This side's version is renamed to a conflict name. Then decide again.
    SetAside(Side),
}

/// A decision for each path at which the sides differ.
pub fn decide(agreed: &[Entry], local: &[Entry], remote: &[Entry]) -> BTreeMap<RelPath, Decision> {
    let at = |side, path: &RelPath| find(if side == Side::Local { local } else { remote }, path);
    let mut decisions = BTreeMap::new();
    for (in_local, in_remote) in super::pair(local, remote) {
        let (local, remote) = (in_local.map(|at| &local[at]), in_remote.map(|at| &remote[at]));
        if let Some(Entry { path, .. }) = local.or(remote).filter(|_| !alike(local, remote)) {
            decisions.insert(path.clone(), decide_path(find(agreed, path), local, remote));
        }
    }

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
                None if side == Side::Local => Decision::Take(Side::Remote),
                None => Decision::Take(Side::Local),
                Some(entry) if entry.is_folder() => Decision::Take(side),
                Some(_) => Decision::SetAside(side),
            };
        }
    }
    decisions
}

fn alike(a: Option<&Entry>, b: Option<&Entry>) -> bool {
    a.zip(b).map_or(a.is_none() && b.is_none(), |(a, b)| a.looks_like(b))
}

fn decide_path(agreed: Option<&Entry>, local: Option<&Entry>, remote: Option<&Entry>) -> Decision {
    let kept_contents = |entry: &Entry| agreed.is_some_and(|agreed| agreed.kind == entry.kind);
    match (local, remote) {
        _ if alike(agreed, local) => Decision::Take(Side::Remote),
        _ if alike(agreed, remote) => Decision::Take(Side::Local),
        // An edit beats a deletion.
        (None, _) => Decision::Take(Side::Remote),
        (_, None) => Decision::Take(Side::Local),
        // New contents beat a new time or mode. Between two of those, any fixed choice will do.
        (Some(local), Some(remote)) if local.kind == remote.kind || kept_contents(local) => {
            Decision::Take(Side::Remote)
        }
        (_, Some(remote)) if kept_contents(remote) => Decision::Take(Side::Local),
        (Some(local), _) if local.is_folder() => Decision::SetAside(Side::Remote),
        _ => Decision::SetAside(Side::Local),
    }
}

/// A free name beside `entry` that keeps its extension and fits in 255 bytes.
pub fn conflict_name(entry: &Entry, is_taken: impl Fn(&RelPath) -> bool) -> RelPath {
    let name = entry.path.name();
    let dot = name.iter().rposition(|&byte| byte == b'.');
    let dot = dot.filter(|&dot| dot > 0 && name.len() - dot <= LONGEST_EXTENSION);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let mut stem_len = stem.len().min(NAME_MAX - MARKER.len() - 8 - extension.len());
    // Not in the middle of a UTF-8 letter.
    while stem_len > 1 && stem.get(stem_len).is_some_and(|byte| byte & 0xc0 == 0x80) {
        stem_len -= 1;
    }
    let mut label =
        entry.kind.hash().map_or(0, |hash| u32::from_be_bytes(crate::edit::shorten(hash)));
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
