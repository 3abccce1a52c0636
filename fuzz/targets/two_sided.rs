#![no_main]

use edsync::fuzzing::TWO_SIDED;

libfuzzer_sys::fuzz_target!(
    init: TWO_SIDED.sow(concat!(env!("CARGO_MANIFEST_DIR"), "/corpus").as_ref()),
    |input: &[u8]| {
        (TWO_SIDED.run)(input);
    }
);
