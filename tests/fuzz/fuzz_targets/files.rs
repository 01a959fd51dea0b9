//! Files of every format in any encoding, Spring's layouts in them, maps, and a source's entry in JSON.
#![no_main]

use pointsman::internals::{read_config, read_map, read_source, text};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(decoded) = text::decode(bytes) {
        for extension in ["ini", "properties", "yml", "env", "toml", "json"] {
            drop(read_config(&decoded.text, extension));
        }
        drop((read_map(&decoded.text), read_source(&decoded.text)));
    }
});
