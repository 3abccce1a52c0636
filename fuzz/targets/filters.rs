#![no_main]

use edsync::fuzzing::FILTERS;

libfuzzer_sys::fuzz_target!(
    init: FILTERS.sow(concat!(env!("CARGO_MANIFEST_DIR"), "/corpus").as_ref()),
    |input: &[u8]| {
        (FILTERS.run)(input);
    }
);
