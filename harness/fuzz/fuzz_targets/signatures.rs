#![no_main]

use harness_fuzz::{plant, signatures};

libfuzzer_sys::fuzz_target!(init: plant("signatures", signatures::seeds()), |input: &[u8]| {
    signatures::run(input);
});
