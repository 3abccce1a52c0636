#![no_main]

use edsync::fuzzing::MANIFESTS;

libfuzzer_sys::fuzz_target!(
    init: MANIFESTS.sow(concat!(env!("CARGO_MANIFEST_DIR"), "/corpus").as_ref()),
    |input: &[u8]| {
        (MANIFESTS.run)(input);
    }
);
