//! Session tokens, as they come and with valid base64 around the input.
#![no_main]

use base64::Engine;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    pointsman::Session::restore(&String::from_utf8_lossy(bytes));
    pointsman::Session::restore(&format!("v1.{}", base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(bytes)));
});
