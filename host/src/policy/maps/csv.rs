//! Reads a map from CSV, as spreadsheets save it in any country.

use csv::{ReaderBuilder, StringRecord};

use super::entries::{Entries, EntriesBuilder};
use crate::error::quoted;

impl Entries {
    /// `is_value` knows some values, by which a first line can show itself to be no header.
    pub(crate) fn from_csv(text: &str, is_value: impl Fn(&str) -> bool) -> Result<Self, String> {
        // Old editors end a file with this.
        let text = text.trim_end_matches('\u{1a}');
        let (delimiter, start) = dialect_of(text);
        let mut reader = ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(delimiter)
            .from_reader(&text.as_bytes()[start..]);
        let (mut entries, mut record, mut header) = (EntriesBuilder::new("line"), StringRecord::new(), None);
        let (mut end, mut next_line) = (start, 1 + line_breaks(&text[..start]));
        while reader.read_record(&mut record).map_err(|error| format!("line {next_line}: {error}"))? {
            // The reader's own count misses lone carriage returns, and the empty lines before a record.
            let mut after = start + reader.position().byte() as usize;
            after += usize::from(text[..after].ends_with('\r') && text[after..].starts_with('\n'));
            let written = &text[std::mem::replace(&mut end, after)..after];
            let line =
                next_line + line_breaks(&written[..written.len() - written.trim_start_matches(['\r', '\n']).len()]);
            next_line += line_breaks(written);
            let may_be_open = after == text.len() || record.as_slice().contains(['\r', '\n']);
            if may_be_open && has_open_quote(written, delimiter) {
                return Err(format!("line {line}: a quote is not closed"));
            }
            let field = |index| record.get(index).map_or("", unpadded);
            if record.iter().all(|field| field.trim().is_empty()) {
                continue;
            } else if record.iter().skip(2).any(|field| !field.trim().is_empty()) {
                return Err(format!("line {line}: it has more than two columns, which are a key and its value"));
            } else if written.bytes().any(|byte| byte.is_ascii_control() && !byte.is_ascii_whitespace()) {
                return Err(format!("line {line}: it has a control character, so no key would match it"));
            }
            match &header {
                None if record.len() < 2 => return Err(format!("line {line}: the header must name two columns")),
                None if is_value(field(1)) => {
                    return Err(format!(
                        "line {line} must be a header, and seems to be an entry for {}",
                        quoted(field(1))
                    ));
                }
                None => header = Some((line, field(1).to_owned())),
                // Otherwise the first entry of a file with no header would be lost.
                Some((first, name)) if name == field(1) && !name.is_empty() => {
                    let name = quoted(name);
                    return Err(format!(
                        "line {first} must be a header, and seems to be an entry: line {line} has {name} too"
                    ));
                }
                Some(_) => entries.add(line, field(0), field(1))?,
            }
        }
        header.ok_or("it is empty: it needs a header, and under that a key and its value on each line")?;
        entries.finish()
    }
}

/// The delimiter, and where the header may start. Excel can name the delimiter in a line of its own.
fn dialect_of(text: &str) -> (u8, usize) {
    let mut lines = text.split(['\r', '\n']);
    let first = lines.clone().next().unwrap_or_default();
    if let [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter] = *first.trim_matches('"').as_bytes() {
        return (delimiter, first.len());
    }
    let header = lines.find(|line| !line.trim().is_empty()).unwrap_or_default();
    let is_used =
        |delimiter: &u8| header.split('"').step_by(2).any(|part| part.trim().contains(char::from(*delimiter)));
    // A comma is the likeliest to be part of a column's name.
    (b"\t;,|".iter().copied().find(is_used).unwrap_or(b','), 0)
}

/// Without the spaces around it, and the quotes that those have hidden from the reader.
fn unpadded(field: &str) -> &str {
    let trimmed = field.trim();
    let inside =
        trimmed.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).filter(|inside| !inside.contains('"'));
    inside.filter(|_| field.starts_with(char::is_whitespace)).map_or(trimmed, str::trim)
}

/// The reader takes the next quote for the end of such a field, whatever follows that.
fn has_open_quote(record: &str, delimiter: u8) -> bool {
    let (mut bytes, mut is_at_start) = (record.bytes().peekable(), true);
    let ends_field = |byte: u8| byte == delimiter || byte == b'\r' || byte == b'\n';
    while let Some(byte) = bytes.next() {
        if byte == b'"' && is_at_start {
            loop {
                if !bytes.any(|byte| byte == b'"') {
                    return true;
                } else if bytes.next_if_eq(&b'"').is_none() {
                    break;
                }
            }
            if bytes.peek().is_some_and(|&next| !ends_field(next) && next != b' ') {
                return true;
            }
        }
        is_at_start = ends_field(byte);
    }
    false
}

fn line_breaks(text: &str) -> usize {
    let bytes = text.as_bytes();
    (0..bytes.len())
        .filter(|&at| bytes[at] == b'\n' || (bytes[at] == b'\r' && bytes.get(at + 1) != Some(&b'\n')))
        .count()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Vec<(String, String)>, String> {
        let mut entries: Vec<_> = Entries::from_csv(text, |value| value == "s9")?
            .iter()
            .map(|(key, value)| (key.into(), value.into()))
            .collect();
        entries.sort();
        Ok(entries)
    }

    #[test]
    fn each_spreadsheet_s_way_gives_the_same_entries() {
        for text in [
            "tenant,shard\n\"a,b\",s0\nc d,s1\n",
            "tenant,shard\r\n\"a,b\",s0\r\nc d,s1",
            "tenant,shard\r\"a,b\",s0\rc d,s1\r\u{1a}",
            "tenant, by name;shard\na,b;s0\nc d;s1\n",
            "sep=;\r\ntenant;shard\r\na,b;s0\r\nc d;s1\r\n",
            "\"sep=|\"\ntenant|shard\na,b|s0\nc d|s1\n",
            "tenant\tshard\na,b\ts0\nc d\ts1\n",
            "\n\n\"tenant;name\",\"shard\",,\n\"a,b\",\"s0\",,\n,,,\n\n\"c d\",\"s1\",,\n,,,\n",
            " tenant , shard \n\"a,b\" , s0\n\u{a0}c d\t, \"s1\" \n \n",
        ] {
            assert_eq!(read(text), Ok(vec![("a,b".into(), "s0".into()), ("c d".into(), "s1".into())]), "{text:?}");
        }
        assert_eq!(read("k,v\n\"say \"\"a\"\"\nb\",007\n"), Ok(vec![("say \"a\"\nb".into(), "007".into())]));
        assert_eq!(read("k,v\n"), Ok(vec![]));
    }

    #[test]
    fn a_fault_is_named_with_its_line_however_lines_end() {
        let long = format!("k,v\n{},s0\n", "x".repeat(1025));
        for (text, error) in [
            ("k,v\na,s0\n\n\"b\nc\",s0\na,s1\n", "line 6: duplicate key \"a\", which is already at line 2"),
            ("sep=,\nk,v\na,s0\n a ,s0\n", "line 4: duplicate key \"a\", which is already at line 3"),
            ("k,v\na,s0\nb\n", "line 3: \"b\" has no value"),
            ("k,v\na\0,s0\n", "line 2: it has a control character"),
            ("k,v\n,s0\n", "line 2: it has no key"),
            ("k,v\na,s0,s1\n", "line 2: it has more than two columns"),
            ("k,v\na,\"s0\nb,s1\n", "line 2: a quote is not closed"),
            ("k,v\na,\"s0\nb,\"s1\"\nc,s2\n", "line 2: a quote is not closed"),
            ("k,v\na,s0\nb,\"s", "line 3: a quote is not closed"),
            ("a,s0\nb,s1\nc,s0\n", "line 1 must be a header, and seems to be an entry: line 3"),
            ("a,s9\nb,s1\n", "line 1 must be a header, and seems to be an entry for \"s9\""),
            ("k,v\na,\"s0\nb,\"s1\nc,s2\n", "line 2: a quote is not closed"),
            ("tenant\na\n", "line 1: the header must name two columns"),
            ("\n", "it is empty"),
            (&long, "line 2: a key or a value is longer than the limit of 1024 bytes"),
        ] {
            for ending in ["\n", "\r\n", "\r"] {
                let found = read(&text.replace('\n', ending)).unwrap_err();
                assert!(found.starts_with(error), "{text:?} with {ending:?}: {found}");
            }
        }
    }
}
