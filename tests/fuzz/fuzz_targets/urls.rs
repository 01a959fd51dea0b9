//! URLs and connection strings.
#![no_main]

libfuzzer_sys::fuzz_target!(|url: &str| drop(pointsman::internals::read_url(url)));
