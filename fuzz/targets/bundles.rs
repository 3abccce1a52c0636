#![no_main]

use edsync::fuzzing::BUNDLES;

libfuzzer_sys::fuzz_target!(
    init: BUNDLES.sow(concat!(env!("CARGO_MANIFEST_DIR"), "/corpus").as_ref()),
    |input: &[u8]| {
        (BUNDLES.run)(input);
    }
);
