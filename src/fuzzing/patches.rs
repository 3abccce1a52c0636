//! An input is a patch for one fixed file.

use std::sync::LazyLock;

use crate::delta::{self, apply_patch, write_patch};
use crate::edit::{self, Recovery};

/// The length of a patch's header: the magic, the version and the hash of the old file.
const HEADER: usize = 41;

static VERSIONS: LazyLock<(Vec<u8>, Vec<u8>)> = LazyLock::new(|| {
    let (old, mut new) = super::versions(100);
    new.splice(700..700, b"reading 33: and once more, ".repeat(4));
    (old, new)
});

pub fn examples() -> Vec<Vec<u8>> {
    let (old, new) = &*VERSIONS;
    let patch = |recovery| {
        let mut patch = Vec::new();
        write_patch(blake3::hash(old).as_bytes(), &recovery, new, &mut patch).unwrap();
        patch
    };
    vec![patch(edit::align(old, new, 200).unwrap()), patch(Recovery::Large)]
}

/// Repairs the checksum of each bundle header, as far as the bundles can be parsed.
fn repair_checksums(patch: &mut [u8]) -> Option<()> {
    let (header, mut rest) = patch.split_first_chunk_mut::<HEADER>()?;
    loop {
        let (len, after) = rest.split_first_chunk_mut()?;
        let (head, after) = after.split_at_mut_checked(u32::from_le_bytes(*len) as usize)?;
        let (checksum, after) = after.split_first_chunk_mut()?;
        *checksum = delta::patch::checksum(header.last_chunk()?, head);
        let head: delta::bundle::BundleHeader = postcard::from_bytes(head).ok()?;
        rest = after.get_mut(head.packed_len as usize..)?;
    }
}

pub fn run(input: &[u8]) -> bool {
    let ((old, new), mut patch, mut out) = (&*VERSIONS, input.to_vec(), Vec::new());
    repair_checksums(&mut patch);
    let applied = apply_patch(old, &mut &patch[..], &mut out).is_ok();
    // The fuzzer may copy the hash of a short output into the patch, which makes the patch valid.
    let tag = &blake3::hash(&out).as_bytes()[..16].to_vec();
    assert!(!applied || out == *new || patch.windows(16).any(|bytes| bytes == tag));
    applied
}
