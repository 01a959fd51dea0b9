//! A `.env` file: `NAME=value` lines, as a shell would read them.
//!
//! A variable that an earlier line has set is filled in. Any other is left in our own spelling, so that it
//! has to be set only if its value is used. Such files hold much that is for other programs, and a line that
//! cannot be read is an error only if it is about the database's URL.

use std::collections::HashMap;

use super::DATABASE_URL;
use crate::config::node::{Key, Kind, LineIndex, MAX_DEPTH, Node, Place, Problem};
use crate::config::text::MAX_BYTES;
use crate::config::variables::{escape, split_at_closing_brace};

pub(super) fn parse(text: &str) -> Result<Node, Problem> {
    let (lines, mut rest) = (LineIndex::new(text), text.trim_start());
    let (mut shell, mut entries) = (Shell::default(), Vec::new());
    while !rest.is_empty() {
        let place = lines.place(text.len() - rest.len());
        let line = rest.lines().next().unwrap_or_default();
        let mut length = line.len();
        match (!line.starts_with('#')).then(|| shell.assignment(rest, line)) {
            Some(Ok((name, value, taken))) => {
                entries.push((Key::new(name, place), Node::string(&value, place)));
                shell.values.insert(name, value);
                length = taken;
            }
            Some(Err(cause)) if line.contains(DATABASE_URL) || shell.is_spent() => return Err(place.problem(cause)),
            _ => {}
        }
        rest = rest[length..].trim_start();
    }
    Ok(Node { place: Place::START, kind: Kind::Map(entries) })
}

fn is_in_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

#[derive(Default)]
struct Shell<'a> {
    values: HashMap<&'a str, String>,
    /// The bytes that variables have stood for, and that have been searched for closing quotes.
    spent: usize,
}

impl<'a> Shell<'a> {
    fn is_spent(&self) -> bool {
        self.spent > 2 * MAX_BYTES
    }

    fn spend(&mut self, bytes: usize) -> Result<(), &'static str> {
        self.spent += bytes;
        if self.is_spent() { Err("its variables and quotes stand for too much text") } else { Ok(()) }
    }

    /// The name and the value that `text` starts with, and how many bytes they take. `line` is its first.
    fn assignment(&mut self, text: &'a str, line: &'a str) -> Result<(&'a str, String, usize), &'static str> {
        let (name, value) = (line.split_once('='))
            .map(|(name, value)| (name.strip_prefix("export ").unwrap_or(name).trim(), value))
            .filter(|(name, _)| !name.is_empty() && name.chars().all(|c| is_in_name(c) || matches!(c, '.' | '-')))
            .ok_or("expected `NAME=value` or a comment")?;
        let Some(quote) = value.trim_start().chars().next().filter(|c| matches!(c, '"' | '\'')) else {
            let comment = value.match_indices('#').find(|(index, _)| value[..*index].ends_with([' ', '\t']));
            let value = value[..comment.map_or(value.len(), |(index, _)| index)].trim();
            return Ok((name, self.fill_in(value, 0)?, line.len()));
        };
        let (start, mut is_escaped) = (line.len() - value.trim_start().len() + 1, false);
        let length = text[start..].find(|c| {
            let is_end = c == quote && !is_escaped;
            is_escaped = quote == '"' && c == '\\' && !is_escaped;
            is_end
        });
        self.spend(length.unwrap_or(text.len()))?;
        let end = start + length.ok_or("this value's quote is not closed")?;
        let after = text[end + 1..].lines().next().unwrap_or_default();
        if !after.trim().is_empty() && !after.trim().starts_with('#') {
            return Err("only a comment can follow a value's closing quote");
        }
        let value = if quote == '"' { self.fill_in(&text[start..end], 0)? } else { escape(&text[start..end]) };
        Ok((name, value, end + 1 + after.len()))
    }

    /// What stands for a variable, if it is set, and whether it is empty.
    fn variable(&self, name: &str) -> Option<(String, bool)> {
        let own = self.values.get(name).map(|value| (value.clone(), value.is_empty()));
        own.or_else(|| std::env::var_os(name).map(|value| (format!("${{{name}}}"), value.is_empty())))
    }

    /// A `$` is part of many passwords, so without braces it starts a variable only if that is set.
    fn fill_in(&mut self, mut text: &str, depth: usize) -> Result<String, &'static str> {
        let mut out = String::new();
        while let Some(index) = text.find(['$', '\\']) {
            out.push_str(&text[..index]);
            let (sign, after) = text[index..].split_at(1);
            let (name, after_name) = after.split_at(after.find(|c| !is_in_name(c)).unwrap_or(after.len()));
            let written;
            (written, text) = match (sign, after.strip_prefix('{')) {
                ("\\", _) if after.starts_with("${") => ("$${".to_owned(), &after[2..]),
                ("\\", _) if after.starts_with(['$', '"', '\\']) => (after[..1].to_owned(), &after[1..]),
                ("$", Some(inside)) => {
                    let closed = split_at_closing_brace(inside).filter(|_| depth < MAX_DEPTH);
                    let (inside, rest) =
                        closed.ok_or("a `${` is not closed; put the value in single quotes to mean that")?;
                    (self.braced(inside, depth)?, rest)
                }
                ("$", None) if let Some((value, _)) = self.variable(name) => (value, after_name),
                _ => (sign.to_owned(), after),
            };
            self.spend(written.len())?;
            out.push_str(&written);
        }
        Ok(out + text)
    }

    /// `NAME`, `NAME:-default`, `NAME:+instead` or `NAME:?message`. Without the colon, an empty value counts as one.
    fn braced(&mut self, inside: &str, depth: usize) -> Result<String, &'static str> {
        let (name, rest) = inside.split_at(inside.find(|c| !is_in_name(c)).unwrap_or(inside.len()));
        let value = self.variable(name).filter(|(_, is_empty)| !(*is_empty && rest.starts_with(':')));
        let rest = rest.strip_prefix(':').unwrap_or(rest);
        match (rest.chars().next(), value) {
            (Some('+'), Some(_)) | (Some('-' | '='), None) => self.fill_in(&rest[1..], depth + 1),
            (Some('+'), None) => Ok(String::new()),
            (None | Some('-' | '=' | '?'), Some((value, _))) => Ok(value),
            (None | Some('?'), None) => Ok(format!("${{{name}}}")),
            _ => Err("what follows `${` is not a variable as a shell writes one"),
        }
    }
}
