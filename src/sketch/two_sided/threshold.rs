//! The threshold edit-distance fingerprint, which stands in for Ostrovsky and Rabani's.
//!
//! It hashes how a fragment is split and not what lies between the cuts. An edit changes it by
//! coming near a cut, so the threshold is the length of the fragments one level down. An edit
//! beside a loose cut always changes it, since that edit may belong on the cut's other side.

use super::basic_decomp::Node;
use crate::sketch::seed::mix;

/// The watermark of a fragment whose children have the height `children`.
///
/// The last level has no children. Its threshold is one edit, so it takes Karp-Rabin.
pub fn threshold_fingerprint(fragment: &Node, children: Option<u8>) -> u64 {
    let ends = absorb(mix(fragment.left.name), fragment.right.name);
    match children {
        Some(height) => absorb_cuts(ends, fragment, height),
        None => absorb(ends, fragment.fingerprint.word()),
    }
}

fn absorb_cuts(mut hash: u64, node: &Node, lowest: u8) -> u64 {
    for member in &node.members {
        hash = absorb(hash, member.left.name.wrapping_add(member.run.count));
        if member.left.loose || member.right.loose {
            hash = absorb(hash, member.fingerprint.word());
        } else if member.run.symbol.height > lowest {
            hash = absorb_cuts(hash, member, lowest);
        }
    }
    hash
}

fn absorb(hash: u64, word: u64) -> u64 {
    mix(hash ^ word)
}
