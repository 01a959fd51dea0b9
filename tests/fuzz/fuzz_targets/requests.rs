//! Request lines.
#![no_main]

libfuzzer_sys::fuzz_target!(|line: &str| drop(
    pointsman::internals::Request::parse(line).map(|request| request.context())
));
