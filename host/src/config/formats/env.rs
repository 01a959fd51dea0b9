//! A `.env` file: `NAME=value` lines, as a shell would read them.
//!
//! Values come out with their variables in our own spelling, to be read only if they are used.

use std::collections::HashSet;

use crate::config::node::{Key, Kind, LineIndex, Node, Place, Problem};
use crate::config::variables;

pub(super) fn parse(text: &str) -> Result<Node, Problem> {
    let (lines, mut rest) = (LineIndex::new(text), text.trim_start());
    let (mut entries, mut names) = (Vec::new(), HashSet::new());
    while !rest.is_empty() {
        let place = lines.place(text.len() - rest.len());
        let line = rest.lines().next().unwrap_or_default();
        let name_end = line.find('=').filter(|_| !line.starts_with('#'));
        let mut length = line.len();
        if let Some(end) = name_end {
            let name = line[..end].strip_prefix("export ").unwrap_or(&line[..end]).trim();
            if name.is_empty() || !name.chars().all(|c| is_in_name(c) || matches!(c, '.' | '-')) {
                return Err(place.problem("expected `NAME=value` or a comment"));
            }
            let is_set = |name: &str| names.contains(name) || std::env::var_os(name).is_some();
            let (value, value_length) = value(&rest[end + 1..], &is_set, place)?;
            entries.push((Key::new(name, place), Node::string(value, place)));
            names.insert(name);
            length = end + 1 + value_length;
        } else if !line.starts_with('#') && !line.trim().trim_start_matches("export ").chars().all(is_in_name) {
            return Err(place.problem("expected `NAME=value` or a comment"));
        }
        rest = rest[length..].trim_start();
    }
    Ok(Node { place: Place::START, kind: Kind::Map(entries) })
}

fn is_in_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

/// The value that `text` starts with, and how many bytes it takes. One in quotes can have several lines.
fn value(text: &str, is_set: &dyn Fn(&str) -> bool, place: Place) -> Result<(String, usize), Problem> {
    let line = text.lines().next().unwrap_or_default();
    let Some(quote) = line.trim_start().chars().next().filter(|c| matches!(c, '"' | '\'')) else {
        let comment = line.match_indices('#').find(|(index, _)| line[..*index].ends_with([' ', '\t']));
        return Ok((with_variables(line[..comment.map_or(line.len(), |(index, _)| index)].trim(), is_set), line.len()));
    };
    let start = line.len() - line.trim_start().len() + 1;
    let mut is_escaped = false;
    let is_end = |c| {
        let is_end = c == quote && !is_escaped;
        is_escaped = quote == '"' && c == '\\' && !is_escaped;
        is_end
    };
    let end = start + text[start..].find(is_end).ok_or_else(|| place.problem("this value's quote is not closed"))?;
    let after = text[end + 1..].lines().next().unwrap_or_default();
    if !after.trim().is_empty() && !after.trim().starts_with('#') {
        return Err(place.problem("only a comment can follow a value's closing quote"));
    }
    let inside = &text[start..end];
    let value = if quote == '"' { with_variables(inside, is_set) } else { variables::escape(inside) };
    Ok((value, end + 1 + after.len()))
}

/// A `$` is part of many passwords, so without braces it starts a variable only if that is set.
fn with_variables(mut text: &str, is_set: &dyn Fn(&str) -> bool) -> String {
    let mut out = String::new();
    while let Some(index) = text.find(['$', '\\']) {
        out.push_str(&text[..index]);
        let (sign, after) = text[index..].split_at(1);
        let is_braced = sign == "$" && after.starts_with('{');
        let rest = &after[usize::from(is_braced)..];
        let (name, after_name) = rest.split_at(rest.find(|c| !is_in_name(c)).unwrap_or(rest.len()));
        let written;
        (written, text) = match (sign, after_name.strip_prefix(":-").or(after_name.strip_prefix('-'))) {
            ("\\", _) if after.starts_with("${") => ("$${".to_owned(), &after[2..]),
            ("\\", _) if after.starts_with(['$', '"', '\\']) => (after[..1].to_owned(), &after[1..]),
            (_, Some(default)) if is_braced => (format!("${{{name}:"), default),
            // A shell's `${NAME:?message}` has no default.
            _ if is_braced && after_name.starts_with(":?") => {
                (format!("${{{name}"), &after_name[after_name.find('}').unwrap_or(after_name.len())..])
            }
            ("$", _) if !is_braced && !name.is_empty() && is_set(name) => (format!("${{{name}}}"), after_name),
            _ => (sign.to_owned(), after),
        };
        out.push_str(&written);
    }
    out + text
}
