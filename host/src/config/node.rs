//! The tree that every format is parsed into. Values keep their text and their place.

use std::collections::HashMap;
use std::fmt;
use std::path::PathBuf;

use serde_json::Value;

use crate::error::{ConfigError, quoted};

/// Deeper nesting is refused, so that walking a tree cannot overflow the stack.
pub(super) const MAX_DEPTH: usize = 32;
/// The most that a key can have together with those above it, since each value below repeats them all.
pub(super) const MAX_KEY_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    /// Zero for the configuration's own file.
    pub(super) file: usize,
    pub(super) line: usize,
    pub(super) column: usize,
}

impl Place {
    pub(super) const START: Self = Self::new(1, 1);

    pub(super) const fn new(line: usize, column: usize) -> Self {
        Self { file: 0, line, column }
    }

    pub(super) fn problem(self, message: impl Into<String>) -> Problem {
        Problem { place: self, message: message.into() }
    }

    pub(super) fn too_long(self) -> Problem {
        self.problem(format!("this key, with those above it, is longer than the limit of {MAX_KEY_BYTES} bytes"))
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
        Place::new(line, offset - self.0[line - 1] + 1)
    }
}

/// A fault in a file. It never quotes the line, which may hold a password.
#[derive(Debug)]
pub(crate) struct Problem {
    place: Place,
    pub(super) message: String,
}

impl Problem {
    /// `paths` are those of all the configuration's files.
    pub(super) fn in_files(self, paths: &[PathBuf]) -> ConfigError {
        let (Place { file, line, column }, error) = (self.place, ConfigError::invalid(self.message));
        match paths.get(file) {
            Some(path) => error.at(format_args!("{}:{line}:{column}", path.display())),
            None => error,
        }
    }

    pub(super) fn moved_to(self, file: usize) -> Self {
        Self { place: Place { file, ..self.place }, ..self }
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
    /// A URL, and the parameters that stood beside it.
    Url(String, Vec<UrlParameter>),
    List(Vec<Node>),
    Map(Vec<(Key, Node)>),
}

#[derive(Clone)]
pub(super) struct UrlParameter {
    pub(super) name: &'static str,
    pub(super) value: Node,
    pub(super) precedence: Precedence,
}

/// How a parameter from beside a URL stands to what the URL says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Precedence {
    /// It counts only where the URL is silent.
    Below,
    /// It is given to the JDBC driver beside the URL. PostgreSQL's prefers the URL, and the others do not.
    OfDriver,
    Above,
    /// A schema that is searched before those of the URL.
    FirstSchema,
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

    /// A mistyped line can make a value part of its key, so it is cut at the first character that no key has.
    pub(super) fn readable(&self) -> &str {
        self.text.split(|c: char| !c.is_alphanumeric() && !"_-.".contains(c)).next().unwrap_or("")
    }

    /// The key for a message.
    pub(super) fn shown(&self) -> String {
        quoted(self.readable())
    }

    pub(super) fn is_index(&self) -> bool {
        self.index().is_some()
    }

    fn index(&self) -> Option<usize> {
        self.text.strip_prefix('[')?.strip_suffix(']')?.parse().ok()
    }
}

pub(super) fn fold(name: &str) -> String {
    name.chars().filter(|c| !matches!(c, '-' | '_' | ' ')).flat_map(char::to_lowercase).collect()
}

/// Whether a list with spaces between its words has this one, in any case.
pub(super) fn is_among(list: &str, word: &str) -> bool {
    list.split_ascii_whitespace().any(|listed| listed.eq_ignore_ascii_case(word))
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

    pub(super) fn text(&self) -> Option<&str> {
        match &self.kind {
            Kind::Scalar(text, _) | Kind::Milliseconds(text) | Kind::Url(text, _) => Some(text),
            _ => None,
        }
    }

    /// Whether it has no value, or is an empty list or table.
    pub(super) fn is_empty(&self) -> bool {
        match &self.kind {
            Kind::Null => true,
            Kind::List(items) => items.is_empty(),
            Kind::Map(entries) => entries.is_empty(),
            Kind::Scalar(..) | Kind::Milliseconds(_) | Kind::Url(..) => false,
        }
    }

    /// `above` counts the bytes of the keys that it is under.
    pub(super) fn check_keys(&self, above: usize) -> Result<(), Problem> {
        match &self.kind {
            Kind::List(items) => items.iter().try_for_each(|item| item.check_keys(above)),
            _ => self.entries().iter().try_for_each(|(key, node)| match above + key.text.len() {
                length if length > MAX_KEY_BYTES => Err(key.place.too_long()),
                length => node.check_keys(length + 1),
            }),
        }
    }

    pub(super) fn move_to(&mut self, file: usize) {
        self.place.file = file;
        match &mut self.kind {
            Kind::List(items) => items.iter_mut().for_each(|item| item.move_to(file)),
            Kind::Map(entries) => entries.iter_mut().for_each(|(key, node)| {
                key.place.file = file;
                node.move_to(file);
            }),
            _ => {}
        }
    }

    /// Shows `visit` every value, under its whole path. A dotted key counts as several.
    pub(super) fn for_each_leaf<'a>(&'a self, path: &mut Vec<Key>, visit: &mut impl FnMut(&[Key], &'a Self)) {
        let depth = path.len();
        match &self.kind {
            Kind::Map(entries) => entries.iter().for_each(|(key, node)| {
                path.extend(split_path(&key.text, key.place));
                node.for_each_leaf(path, visit);
                path.truncate(depth);
            }),
            Kind::List(items) => items.iter().enumerate().for_each(|(index, item)| {
                path.push(Key::new(&format!("[{index}]"), item.place));
                item.for_each_leaf(path, visit);
                path.truncate(depth);
            }),
            _ => visit(path, self),
        }
    }

    /// The tree of these paths, with `[0]`, `[1]` and so on making lists.
    pub(super) fn nest(leaves: &[(impl AsRef<[Key]>, Self)], place: Place) -> Self {
        let mut groups: Vec<(&Key, Vec<_>)> = Vec::new();
        let mut index_of = HashMap::new();
        let mut entries = Vec::new();
        for (path, node) in leaves {
            match path.as_ref() {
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
        entries.sort_by_key(|(key, _)| (key.index(), key.place));
        let is_list = !entries.is_empty() && entries.iter().all(|(key, _)| key.is_index());
        if is_list {
            // Of two items with one index, the later holds.
            entries.reverse();
            entries.dedup_by_key(|(key, _)| key.index());
            entries.reverse();
        }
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
