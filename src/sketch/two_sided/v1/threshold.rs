//! The threshold edit-distance fingerprint, which stands in for Ostrovsky and Rabani's.
//!
//! It hashes the cuts at which a fragment and its members begin and end, and the fragment's rough
//! length, but not the bytes between the cuts. So a few edits seldom change it. Many edits do,
//! because one touches a cut or together they change the length. An edit beside a loose cut always
//! changes it, because the canonical alignment may put that edit on the other side of the cut.

use super::basic_decomp::Node;
use crate::sketch::seed::mix;

/// The watermark of a fragment. `children` is the height of the next level's fragments, or `None`
/// at the last level.
///
/// The last level has a threshold of one edit. It hashes the Karp-Rabin fingerprint and some bytes
/// beyond each end, so that a recovered range never ends right beside an edit.
pub fn threshold_fingerprint(fragment: &Node, children: Option<u8>) -> u64 {
    let Node { run, left, right, members, fingerprint, .. } = fragment;
    let pair = |left: u32, right: u32| mix(u64::from(left) << 32 | u64::from(right));
    let Some(children) = children else {
        return absorb(pair(left.context, right.context), fingerprint.word());
    };
    let ends = pair(left.name, right.name);
    // Round the length to about a 64th of the mean length at this height, with a pseudorandom
    // offset.
    let step = 3u64.pow(run.symbol.height.into()) / 2;
    let size = absorb(ends, (run.symbol.len + ends % step) / step);
    let names = members.iter().map(|member| member.left.name.into());
    absorb_loose(names.fold(size, absorb), fragment, children)
}

/// Mixes in the contents of the nodes that have a loose end. Nodes below the height `lowest` are
/// left to the next level, which recovers their context more cheaply.
fn absorb_loose(hash: u64, node: &Node, lowest: u8) -> u64 {
    node.members.iter().fold(hash, |hash, member| {
        if member.left.loose || member.right.loose {
            absorb(absorb(hash, member.fingerprint.word()), member.run.count)
        } else if member.run.symbol.height > lowest {
            absorb_loose(hash, member, lowest)
        } else {
            hash
        }
    })
}

fn absorb(hash: u64, word: u64) -> u64 {
    mix(hash ^ word)
}
