#![no_main]

use edsync::fuzzing::PATCHES;

libfuzzer_sys::fuzz_target!(
    init: PATCHES.sow(concat!(env!("CARGO_MANIFEST_DIR"), "/corpus").as_ref()),
    |input: &[u8]| {
        (PATCHES.run)(input);
    }
);
