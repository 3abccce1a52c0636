#![no_main]

use edsync::fuzzing::SERVER;

libfuzzer_sys::fuzz_target!(
    init: SERVER.sow(concat!(env!("CARGO_MANIFEST_DIR"), "/corpus").as_ref()),
    |input: &[u8]| {
        (SERVER.run)(input);
    }
);
