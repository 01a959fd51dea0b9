//! Java's `.properties`, by the rules of `java.util.Properties`.

use crate::config::node::{Node, Place, Problem, split_path};

const BLANKS: [char; 3] = [' ', '\t', '\x0c'];

pub(super) fn parse(text: &str) -> Result<Vec<Node>, Problem> {
    let (mut documents, mut leaves) = (Vec::new(), Vec::new());
    let mut lines = text.lines().map(|line| line.trim_start_matches(BLANKS)).enumerate();
    while let Some((index, first)) = lines.next() {
        // Spring's way to put several documents in one file.
        if matches!(first.trim_end(), "#---" | "!---") {
            documents.push(std::mem::take(&mut leaves));
        }
        if first.is_empty() || first.starts_with(['#', '!']) {
            continue;
        }
        let place = Place::new(index + 1, 1);
        let mut line = String::new();
        let mut part = first;
        while ends_in_escape(part) {
            line.push_str(&part[..part.len() - 1]);
            part = lines.next().map_or("", |(_, next)| next);
        }
        line.push_str(part);
        let (key, value) = split(&line);
        leaves.push((split_path(&unescape(key, place)?, place), Node::plain(&unescape(value, place)?, place)));
    }
    documents.push(leaves);
    Ok(documents.iter().filter_map(|leaves| Some(Node::nest(leaves, leaves.first()?.1.place))).collect())
}

fn ends_in_escape(text: &str) -> bool {
    text.bytes().rev().take_while(|&byte| byte == b'\\').count() % 2 == 1
}

fn split(line: &str) -> (&str, &str) {
    let mut is_escaped = false;
    let end = line.find(|c| {
        let ends_key = !is_escaped && (c == '=' || c == ':' || BLANKS.contains(&c));
        is_escaped = !is_escaped && c == '\\';
        ends_key
    });
    let (key, rest) = line.split_at(end.unwrap_or(line.len()));
    let rest = rest.trim_start_matches(BLANKS);
    let value = rest.strip_prefix(['=', ':']).unwrap_or(rest).trim_start_matches(BLANKS);
    // Java keeps spaces at the end, which nobody means unless they escape one.
    let trimmed = value.trim_end_matches(BLANKS);
    (key, &value[..(trimmed.len() + usize::from(ends_in_escape(trimmed))).min(value.len())])
}

fn unescape(text: &str, place: Place) -> Result<String, Problem> {
    let broken = || place.problem("a `\\u` escape is broken; write `\\\\` for a backslash");
    // A character beyond the basic plane is written as two escapes.
    let mut units = Vec::with_capacity(text.len());
    let mut chars = text.chars();
    while let Some(c) = chars.next() {
        let c = match (c, if c == '\\' { chars.next() } else { None }) {
            ('\\', Some('u')) => {
                let digits: String = chars.by_ref().take(4).filter(char::is_ascii_hexdigit).collect();
                units.push(u16::from_str_radix(&digits, 16).ok().filter(|_| digits.len() == 4).ok_or_else(broken)?);
                continue;
            }
            ('\\', Some('n')) => '\n',
            ('\\', Some('r')) => '\r',
            ('\\', Some('t')) => '\t',
            ('\\', Some('f')) => '\x0c',
            (_, escaped) => escaped.unwrap_or(c),
        };
        units.extend_from_slice(c.encode_utf16(&mut [0; 2]));
    }
    String::from_utf16(&units).map_err(|_| broken())
}
