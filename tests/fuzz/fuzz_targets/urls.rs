//! Native and JDBC URLs.
#![no_main]

libfuzzer_sys::fuzz_target!(|url: &str| drop(pointsman::internals::read_url(url)));
