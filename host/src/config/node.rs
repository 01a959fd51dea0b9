//! The tree that every format is parsed into. Values keep their text and their place.

use std::collections::HashMap;
use std::fmt;

use serde_json::Value;

use crate::error::{ConfigError, quoted};

/// Deeper nesting is refused, so that walking a tree cannot overflow the stack.
pub(super) const MAX_DEPTH: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) line: usize,
    pub(super) column: usize,
}

impl Place {
    pub(super) fn problem(self, message: impl Into<String>) -> Problem {
        Problem { place: self, message: message.into() }
    }

    pub(super) fn too_deep(self) -> Problem {
        self.problem(format!("this is nested more than {MAX_DEPTH} deep"))
    }
}

/// Finds the places of byte offsets.
pub(super) struct LineIndex(Vec<usize>);

impl LineIndex {
    pub(super) fn new(text: &str) -> Self {
        Self(std::iter::once(0).chain(text.match_indices('\n').map(|(offset, _)| offset + 1)).collect())
    }

    pub(super) fn place(&self, offset: usize) -> Place {
        let line = self.0.partition_point(|&start| start <= offset);
        Place { line, column: offset - self.0[line - 1] + 1 }
    }
}

/// A fault in a file. It never quotes the line, which may hold a password.
#[derive(Debug)]
pub(crate) struct Problem {
    place: Place,
    pub(super) message: String,
}

impl Problem {
    pub(super) fn in_file(self, file: &str) -> ConfigError {
        ConfigError::invalid(self.message).at(format_args!("{file}:{}:{}", self.place.line, self.place.column))
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}, column {}: {}", self.place.line, self.place.column, self.message)
    }
}

#[derive(Clone)]
pub(super) struct Node {
    pub(super) place: Place,
    pub(super) kind: Kind,
}

#[derive(Clone)]
pub(super) enum Kind {
    Null,
    /// The text as written, so that `0123` stays a password; and its value, if it is not a string.
    Scalar(String, Option<Value>),
    /// One of Spring's times, which needs no unit.
    Milliseconds(String),
    List(Vec<Node>),
    Map(Vec<(Key, Node)>),
}

#[derive(Clone)]
pub(super) struct Key {
    pub(super) text: String,
    pub(super) place: Place,
}

impl Key {
    pub(super) fn new(text: &str, place: Place) -> Self {
        Self { text: text.trim().to_owned(), place }
    }

    /// The key without case or separators, so that `jdbcUrl`, `jdbc-url` and `JDBC_URL` are one.
    pub(super) fn folded(&self) -> String {
        fold(&self.text)
    }

    /// The key for a message. A mistyped line can make a value part of its key, so it is cut
    /// at the first character that no key has.
    pub(super) fn shown(&self) -> String {
        quoted(self.text.split(|c: char| !c.is_alphanumeric() && !"_-.".contains(c)).next().unwrap_or(""))
    }
}

pub(super) fn fold(name: &str) -> String {
    name.chars().filter(|c| !matches!(c, '-' | '_' | ' ')).flat_map(char::to_lowercase).collect()
}

impl Node {
    pub(super) fn string(text: impl Into<String>, place: Place) -> Self {
        Self { place, kind: Kind::Scalar(text.into(), None) }
    }

    /// A value without quotes, in a format that leaves its type to be seen.
    pub(super) fn plain(text: &str, place: Place) -> Self {
        if text.is_empty() {
            return Self { place, kind: Kind::Null };
        }
        let value = serde_json::from_str(text)
            .ok()
            .filter(|value: &Value| value.is_number() || value.is_boolean() || value.is_null());
        Self { place, kind: Kind::Scalar(text.to_owned(), value) }
    }

    pub(super) fn entries(&self) -> &[(Key, Self)] {
        match &self.kind {
            Kind::Map(entries) => entries,
            _ => &[],
        }
    }

    pub(super) fn get(&self, name: &str) -> Option<&Self> {
        let name = fold(name);
        self.entries().iter().find(|(key, _)| key.folded() == name).map(|(_, node)| node)
    }

    /// The node at a folded, dotted path, wherever the file's own keys have their dots.
    pub(super) fn find(&self, path: &str) -> Option<&Self> {
        self.entries().iter().find_map(|(key, node)| match path.strip_prefix(&key.folded())? {
            "" => Some(node),
            rest => node.find(rest.strip_prefix('.')?),
        })
    }

    pub(super) fn text(&self) -> Option<&str> {
        match &self.kind {
            Kind::Scalar(text, _) | Kind::Milliseconds(text) => Some(text),
            _ => None,
        }
    }

    /// Every value, under its whole path. A dotted key counts as several.
    pub(super) fn flatten(&self) -> Vec<(Vec<Key>, &Self)> {
        let mut leaves = Vec::new();
        self.collect_leaves(&[], &mut leaves);
        leaves
    }

    fn collect_leaves<'a>(&'a self, path: &[Key], leaves: &mut Vec<(Vec<Key>, &'a Self)>) {
        match &self.kind {
            Kind::Map(entries) => {
                for (key, node) in entries {
                    node.collect_leaves(&[path, &split_path(&key.text, key.place)].concat(), leaves);
                }
            }
            // The one empty list that says something.
            Kind::List(items) if items.is_empty() && path.last().is_some_and(|key| key.folded() == "onconnect") => {
                leaves.push((path.to_vec(), self));
            }
            Kind::List(items) => {
                for (index, item) in items.iter().enumerate() {
                    item.collect_leaves(&[path, &[Key::new(&format!("[{index}]"), item.place)]].concat(), leaves);
                }
            }
            Kind::Null | Kind::Scalar(..) | Kind::Milliseconds(_) => leaves.push((path.to_vec(), self)),
        }
    }

    /// The tree of these paths, with `[0]`, `[1]` and so on making lists.
    pub(super) fn nest(leaves: &[(&[Key], Self)], place: Place) -> Self {
        let mut groups: Vec<(&Key, Vec<_>)> = Vec::new();
        let mut index_of = HashMap::new();
        let mut entries = Vec::new();
        for (path, node) in leaves {
            match path {
                [] => {}
                [key] => entries.push((key.clone(), node.clone())),
                [key, rest @ ..] => {
                    let index = *index_of.entry(&key.text).or_insert(groups.len());
                    if index == groups.len() {
                        groups.push((key, Vec::new()));
                    }
                    groups[index].1.push((rest, node.clone()));
                }
            }
        }
        entries.extend(groups.iter().map(|(key, inner)| ((*key).clone(), Self::nest(inner, key.place))));
        let index = |key: &Key| key.text.strip_prefix('[')?.strip_suffix(']')?.parse::<usize>().ok();
        entries.sort_by_key(|(key, _)| (index(key), key.place));
        let is_list = !entries.is_empty() && entries.iter().all(|(key, _)| index(key).is_some());
        let kind =
            if is_list { Kind::List(entries.into_iter().map(|(_, node)| node).collect()) } else { Kind::Map(entries) };
        Self { place, kind }
    }
}

/// `a.b[0].c` as `a`, `b`, `[0]`, `c`. Whatever is past the depth limit stays in the last part.
pub(super) fn split_path(dotted: &str, place: Place) -> Vec<Key> {
    dotted
        .replace('[', ".[")
        .splitn(MAX_DEPTH, '.')
        .filter(|part| !part.is_empty())
        .map(|part| Key::new(part, place))
        .collect()
}
