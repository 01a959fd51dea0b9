//! Reads lines as they arrive, in whatever encoding they were saved.

use std::io::{BufRead, Read};
use std::path::Path;

use anyhow::Result;
use pointsman::internals::text::{self, MAX_BYTES};
use pointsman::internals::{Request, error_json};
use serde_json::Value;
use tokio::sync::mpsc;

/// A line's number, and its text or why it cannot be read.
pub(crate) type Line = (usize, Result<String, String>);

/// The text of a file that the user named.
pub(crate) fn read_file(path: &Path) -> Result<String> {
    let decoded = text::read_file(path).map_err(|cause| crate::usage(format!("{} {cause}", path.display())))?;
    decoded.warning.inspect(|warning| tracing::warn!(target: "pointsman", "{}: {warning}", path.display()));
    Ok(decoded.text)
}

/// The lines of a file, or of standard input. A carriage return stays in its line, since it may be in a string.
pub(crate) fn lines(file: Option<&Path>) -> Result<mpsc::Receiver<Line>> {
    read_lines(file, &[])
}

/// The same where no string can have one, so that it ends a line too.
pub(crate) fn json_lines(file: Option<&Path>) -> Result<mpsc::Receiver<Line>> {
    read_lines(file, &['\r'])
}

/// They are read on a thread, since reading blocks.
fn read_lines(file: Option<&Path>, other_ends: &'static [char]) -> Result<mpsc::Receiver<Line>> {
    let text = file.map(read_file).transpose()?;
    let (lines, received) = mpsc::channel(1);
    std::thread::spawn(move || match text {
        Some(text) => send_lines(text.as_bytes(), other_ends, &lines),
        None => send_lines(std::io::stdin().lock(), other_ends, &lines),
    });
    Ok(received)
}

fn send_lines(mut input: impl BufRead, other_ends: &[char], lines: &mpsc::Sender<Line>) -> std::io::Result<()> {
    let (encoding, mark) = text::sniff(input.fill_buf()?);
    input.consume(mark);
    let (mark, newline): (&[u8], &[u8]) = match encoding.name() {
        "UTF-16LE" => (b"\xff\xfe", b"\n\0"),
        "UTF-16BE" => (b"\xfe\xff", b"\0\n"),
        _ => (b"", b"\n"),
    };
    let mut number = 1;
    loop {
        let mut bytes = mark.to_vec();
        if !read_line(&mut input, newline, &mut bytes)? {
            break;
        }
        let line = if bytes.len() > MAX_BYTES {
            Err(format!("is longer than the limit of {} MiB", MAX_BYTES >> 20))
        } else {
            text::decode(&bytes).map(|decoded| {
                if decoded.warning.is_some() {
                    tracing::warn!(target: "pointsman", "line {number} is not UTF-8, so it is read as Windows-1252");
                }
                // A mark can also start a line where files were joined.
                decoded.text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').to_owned()
            })
        };
        let parts = match line {
            Ok(line) => line.trim_end_matches(other_ends).split(other_ends).map(|part| Ok(part.to_owned())).collect(),
            unreadable => vec![unreadable],
        };
        for part in parts {
            if lines.blocking_send((number, part)).is_err() {
                return Ok(());
            }
            number += 1;
        }
    }
    Ok(())
}

/// Appends one line, less its end, and of a long line only enough to show that it is too long.
/// False at the end of the input.
fn read_line(input: &mut impl BufRead, newline: &[u8], line: &mut Vec<u8>) -> std::io::Result<bool> {
    if input.fill_buf()?.is_empty() {
        return Ok(false);
    }
    if let [newline] = *newline {
        input.by_ref().take(MAX_BYTES as u64 + 1).read_until(newline, line)?;
        if line.pop_if(|last| *last == newline).is_none() && line.len() > MAX_BYTES {
            input.skip_until(newline)?;
        }
        return Ok(true);
    }
    let mut unit = [0; 2];
    while input.read_exact(&mut unit).is_ok() && unit != newline {
        if line.len() <= MAX_BYTES {
            line.extend(unit);
        }
    }
    Ok(true)
}

/// The request on a line, or the answer to a line that is not one. Nothing for a blank line.
pub(crate) fn request((number, line): Line) -> Option<Result<Request, Value>> {
    let refuse = |cause: &str| error_json("bad-request", &format!("line {number}: {cause}"));
    match line {
        Ok(line) if line.trim().is_empty() => None,
        Ok(line) => Some(Request::parse(line.trim()).map_err(|error| refuse(error.message()))),
        Err(cause) => Some(Err(refuse(&format!("it {cause}")))),
    }
}
