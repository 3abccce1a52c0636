//! An input is a bundle with its coding, for one fixed basis. It may also be a kept version.

use std::io::{self, Read};
use std::sync::LazyLock;

use crate::delta::bundle::{BundleHeader, MAX_LITERALS};
use crate::delta::coder::{Coding, History, Mixing};
use crate::delta::compress::CompressionBudget;
use crate::delta::mixer::CorrectionReader;
use crate::delta::pack::{Bundle, FileCursor};
use crate::delta::{diff, kept};

/// Limits what one input writes, so that the fuzzer stays quick.
const MAX_LEN: u64 = 64 << 10;

static VERSIONS: LazyLock<(Vec<u8>, Vec<u8>)> = LazyLock::new(|| {
    let (old, mut new) = super::versions(120);
    new.iter_mut().filter(|byte| **byte == b':').for_each(|byte| *byte = b'=');
    new.extend((0..150u32).flat_map(|n| format!("{n},{},{}\n", n * n % 17, n / 3).into_bytes()));
    (old, new)
});

pub fn examples() -> Vec<Vec<u8>> {
    let (old, new) = &*VERSIONS;
    let (delta, budget) = (
        diff(old, new, &[1; 32].into(), None).unwrap(),
        CompressionBudget { link_rate: 1, total: 0, is_unlimited: true },
    );
    let bundle = |mixing| {
        let mut bundle = Bundle::default();
        bundle.add(&mut FileCursor::with_basis(0, new, &delta, old), MAX_LITERALS).unwrap();
        bundle.seal(budget, &History::default(), 0);
        let packed = bundle.pack(budget, mixing).unwrap();
        let head = (BundleHeader::new(&bundle.parts, packed.literals.len()), &packed.coding);
        [postcard::to_stdvec(&head).unwrap(), packed.corrections, packed.literals].concat()
    };
    vec![bundle(Mixing::Always), bundle(Mixing::Never), kept::pack(new).unwrap()]
}

fn build(input: &[u8], old: &Vec<u8>) -> Option<Vec<u8>> {
    let ((head, coding), rest): ((BundleHeader, Coding), _) =
        postcard::take_from_bytes(input).ok()?;
    let parts = head.parts().filter(|parts| coding.is_valid(parts))?;
    (parts.iter().map(|part| part.len()).sum::<u64>() <= MAX_LEN).then_some(())?;
    let (corrections, packed) = rest.split_at_checked(coding.corrections_len as usize)?;
    let context = coding.read_context(&parts, |_| Some(&old[..]), &History::default());
    let packed = io::BufReader::new(packed.take(head.packed_len.into()));
    let mut literals = coding.decompress(&head, &parts, &context, packed).ok()?;
    let (mut corrections, mut built) =
        (CorrectionReader::new(coding.corrected_len(&parts), corrections), Vec::new());
    for (at, part) in parts.iter().enumerate() {
        part.replay(
            old,
            &mut literals,
            coding.is_corrected(at).then_some(&mut corrections),
            &mut built,
        )
        .ok()?;
    }
    assert_eq!(built.len() as u64, parts.iter().map(|part| part.len()).sum::<u64>());
    Some(built)
}

pub fn run(input: &[u8]) -> bool {
    let (old, new) = &*VERSIONS;
    let copy = kept::unpack(input, blake3::hash(new).as_bytes());
    assert!(copy.as_ref().is_none_or(|copy| copy == new));
    copy.or_else(|| build(input, old)).is_some_and(|built| built == *new)
}

#[test]
fn the_golden_bundle_has_every_coding_and_still_decodes() {
    let golden = include_bytes!("../../tests/golden/coded-bundle-1.bin");
    let (_, coding): (BundleHeader, Coding) = postcard::from_bytes(golden).unwrap();
    assert!(coding.primed > Some(0) && coding.is_corrected(0) && !coding.primers.is_empty());
    assert!(run(golden));
}
