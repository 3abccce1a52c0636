//! The threshold edit-distance fingerprint, which stands in for Ostrovsky and Rabani's.
//!
//! It hashes where a fragment and its members begin and end, and its rough length, but not what
//! lies between the cuts. So a few edits seldom change it, and many do, since they touch a cut or
//! add up to a change in length. An edit beside a loose cut always changes it, since that edit may
//! belong on the cut's other side.

use super::basic_decomp::Node;
use crate::sketch::seed::mix;

/// The watermark of a fragment. Those of the next level have the height `children`.
///
/// The last level has a threshold of one edit. It takes the Karp-Rabin fingerprint and some bytes
/// beyond each end, so that what is recovered never stops right beside an edit.
pub fn threshold_fingerprint(fragment: &Node, children: Option<u8>) -> u64 {
    let Node { run, left, right, members, fingerprint, .. } = fragment;
    let pair = |left: u32, right: u32| mix(u64::from(left) << 32 | u64::from(right));
    let Some(children) = children else {
        return absorb(pair(left.context, right.context), fingerprint.word());
    };
    let ends = pair(left.name, right.name);
    // About a 64th of the mean length at this height. The rounding is offset at random.
    let step = 3u64.pow(run.symbol.height.into()) / 2;
    let size = absorb(ends, (run.symbol.len + ends % step) / step);
    let names = members.iter().map(|member| member.left.name.into());
    absorb_loose(names.fold(size, absorb), fragment, children)
}

/// Adds the content of the nodes that have a loose end. Those below `lowest` are left to the next
/// level, which has the context that they need at less cost.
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
