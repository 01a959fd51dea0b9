//! INI, .properties, .env and CSV files in any encoding, and Spring's layouts in them and in YAML.
#![no_main]

use pointsman::internals::{read_config, read_map, text};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(decoded) = text::decode(bytes) {
        ["ini", "properties", "yml", "env"].iter().for_each(|extension| drop(read_config(&decoded.text, extension)));
        drop(read_map(&decoded.text));
    }
});
