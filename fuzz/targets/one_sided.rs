#![no_main]

use edsync::fuzzing::ONE_SIDED;

libfuzzer_sys::fuzz_target!(
    init: ONE_SIDED.sow(concat!(env!("CARGO_MANIFEST_DIR"), "/corpus").as_ref()),
    |input: &[u8]| {
        (ONE_SIDED.run)(input);
    }
);
