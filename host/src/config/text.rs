//! Turns files into text, however they were saved.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// The most that is read of a configuration file, a script or a request line.
pub const MAX_BYTES: usize = 16 << 20;

/// Text, with a word about its encoding if that had to be assumed.
#[derive(Debug)]
pub struct Decoded {
    /// The text, without a byte-order mark.
    pub text: String,
    /// Set when the bytes were not Unicode, and were read as Windows-1252.
    pub warning: Option<String>,
}

/// Reads at most `limit` bytes. The error does not name the file.
pub fn read_bytes(path: &Path, limit: usize) -> Result<Vec<u8>, String> {
    let cannot_read = |error| format!("cannot be read: {error}");
    let too_large = || format!("is larger than the limit of {} MiB", limit >> 20);
    let file = File::open(path).map_err(cannot_read)?;
    if file.metadata().is_ok_and(|metadata| metadata.len() > limit as u64) {
        return Err(too_large());
    }
    let mut bytes = Vec::new();
    file.take(limit as u64 + 1).read_to_end(&mut bytes).map_err(cannot_read)?;
    if bytes.len() > limit { Err(too_large()) } else { Ok(bytes) }
}

/// Reads and decodes a file of at most [`MAX_BYTES`]. The error does not name the file.
pub fn read_file(path: &Path) -> Result<Decoded, String> {
    decode(&read_bytes(path, MAX_BYTES)?)
}

/// The encoding that the first bytes show, and the length of its byte-order mark.
pub fn sniff(start: &[u8]) -> (&'static Encoding, usize) {
    Encoding::for_bom(start).unwrap_or(match start {
        // Our formats all start with an ASCII character, so a zero beside it gives UTF-16 away.
        [1..=127, 0, ..] => (UTF_16LE, 0),
        [0, 1..=127, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    })
}

/// Decodes UTF-8, UTF-16 or Windows-1252.
pub fn decode(bytes: &[u8]) -> Result<Decoded, String> {
    if bytes.starts_with(&[0xFF, 0xFE, 0, 0]) || bytes.starts_with(&[0, 0]) {
        return Err("is UTF-32, or not text: save it as UTF-8".into());
    }
    let (encoding, mark) = sniff(bytes);
    if let Some(text) = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]) {
        return Ok(Decoded { text: text.into_owned(), warning: None });
    }
    if encoding != UTF_8 {
        return Err(format!("is not valid {}: save it as UTF-8", encoding.name()));
    }
    let valid = Encoding::utf8_valid_up_to(bytes);
    let line = 1 + bytes[..valid].iter().filter(|&&byte| byte == b'\n').count();
    if bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii()) {
        return Err(format!(
            "mixes UTF-8 with another encoding, from line {line}, or is in one such as GBK: save it as UTF-8"
        ));
    }
    Ok(Decoded {
        text: WINDOWS_1252.decode_without_bom_handling(bytes).0.into_owned(),
        warning: Some(format!("line {line} is not UTF-8, so the text is read as Windows-1252")),
    })
}
