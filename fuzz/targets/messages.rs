#![no_main]

use edsync::fuzzing::MESSAGES;

libfuzzer_sys::fuzz_target!(
    init: MESSAGES.sow(concat!(env!("CARGO_MANIFEST_DIR"), "/corpus").as_ref()),
    |input: &[u8]| {
        (MESSAGES.run)(input);
    }
);
