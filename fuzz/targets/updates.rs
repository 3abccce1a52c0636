#![no_main]

use edsync::fuzzing::UPDATES;

libfuzzer_sys::fuzz_target!(
    init: UPDATES.sow(concat!(env!("CARGO_MANIFEST_DIR"), "/corpus").as_ref()),
    |input: &[u8]| {
        (UPDATES.run)(input);
    }
);
