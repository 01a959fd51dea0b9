//! Reads YAML into a tree.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};

use saphyr_parser::{Event, Marker, Parser, ScalarStyle, StrInput};

use crate::config::node::{Key, Kind, MAX_DEPTH, Node, Place, Problem, fold};

/// Aliases can make a small file stand for a huge tree. This bounds the bytes that they copy.
const MAX_COPIED_BYTES: usize = 64 << 20;

pub(super) fn parse(text: &str) -> Result<Vec<Node>, Problem> {
    let text = &quote_build_blanks(text);
    let mut reader = Reader { parser: Parser::new_from_str(text), anchors: HashMap::new(), copied: 0 };
    let mut documents = Vec::new();
    loop {
        let document = match reader.next()? {
            (Event::StreamEnd, _) => return Ok(documents),
            (Event::DocumentStart(_), _) => reader.next().and_then(|(event, place)| reader.node(event, place, 0))?,
            _ => continue,
        };
        match document.kind {
            Kind::Map(_) => documents.push(document),
            Kind::Null => {}
            _ => return Err(document.place.problem("expected `key: value` lines")),
        }
    }
}

/// Maven fills in `key: @name@` before Spring sees it, and until then it is not valid YAML.
fn quote_build_blanks(text: &str) -> String {
    let is_blank = |value: &str| {
        let name = value.strip_prefix('@').and_then(|rest| rest.strip_suffix('@'));
        name.is_some_and(|name| {
            !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
        })
    };
    let quoted = text.split_inclusive('\n').map(|line| {
        let value = line.split_once(": ").and_then(|(key, rest)| Some((key, rest.split(" #").next()?.trim())));
        match value
            .filter(|(key, value)| is_blank(value) && !["pass", "user", "url"].iter().any(|word| key.contains(word)))
        {
            Some((key, value)) => Cow::Owned(format!("{key}: '{value}'\n")),
            None => Cow::Borrowed(line),
        }
    });
    quoted.collect()
}

struct Reader<'a> {
    parser: Parser<'a, StrInput<'a>>,
    anchors: HashMap<usize, Node>,
    copied: usize,
}

fn place_of(marker: &Marker) -> Place {
    Place::new(marker.line(), marker.col() + 1)
}

impl<'a> Reader<'a> {
    fn next(&mut self) -> Result<(Event<'a>, Place), Problem> {
        match self.parser.next() {
            Some(Ok((event, span))) => Ok((event, place_of(&span.start))),
            Some(Err(error)) => Err(place_of(error.marker()).problem(format!(
                "this is not valid YAML: {}; a value with special characters needs quotes",
                error.info()
            ))),
            None => Ok((Event::StreamEnd, Place::default())),
        }
    }

    fn node(&mut self, event: Event<'a>, place: Place, depth: usize) -> Result<Node, Problem> {
        if depth > MAX_DEPTH {
            return Err(place.too_deep());
        }
        let (kind, anchor) = match event {
            Event::Alias(anchor) => {
                let node =
                    self.anchors.get(&anchor).cloned().ok_or_else(|| place.problem("this alias refers to itself"))?;
                self.count_copy(&node, place, depth)?;
                return Ok(node);
            }
            // `password: !x` and `password: &x` would otherwise be read as no password.
            Event::Scalar(text, ScalarStyle::Plain, anchor, tag)
                if tag.as_ref().is_some_and(|tag| !tag.is_yaml_core_schema()) || (anchor != 0 && text.is_empty()) =>
            {
                return Err(place.problem("a value that starts with `!` or `&` needs quotes"));
            }
            Event::Scalar(text, ScalarStyle::Plain, anchor, None) if matches!(&*text, "~" | "null") => {
                (Kind::Null, anchor)
            }
            Event::Scalar(text, ScalarStyle::Plain, anchor, None) => (Node::plain(&text, place).kind, anchor),
            Event::Scalar(text, _, anchor, _) => (Kind::Scalar(text.into_owned(), None), anchor),
            Event::SequenceStart(anchor, _) => (Kind::List(self.items(depth)?), anchor),
            Event::MappingStart(anchor, _) => (Kind::Map(pairs(self.items(depth)?)?), anchor),
            _ => return Err(place.problem("this is not valid YAML: a value is missing")),
        };
        let node = Node { place, kind };
        if anchor != 0 {
            self.count_copy(&node, place, depth)?;
            self.anchors.insert(anchor, node.clone());
        }
        Ok(node)
    }

    fn items(&mut self, depth: usize) -> Result<Vec<Node>, Problem> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd | Event::MappingEnd, _) => return Ok(items),
                (event, place) => items.push(self.node(event, place, depth + 1)?),
            }
        }
    }

    fn count_copy(&mut self, node: &Node, place: Place, depth: usize) -> Result<(), Problem> {
        self.copied += size_of::<Node>() + node.text().map_or(0, str::len);
        if self.copied > MAX_COPIED_BYTES || depth > MAX_DEPTH {
            return Err(place.problem("the aliases in this file stand for too large a tree"));
        }
        match &node.kind {
            Kind::List(items) => items.iter().try_for_each(|item| self.count_copy(item, place, depth + 1)),
            _ => node.entries().iter().try_for_each(|(key, value)| {
                self.copied += key.text.len();
                self.count_copy(value, place, depth + 1)
            }),
        }
    }
}

fn swallows_a_password(key: &str, value: &Node) -> bool {
    let is_shown = matches!(&*fold(key), "url" | "jdbcurl" | "username" | "user");
    key.starts_with("password:") || (is_shown && value.text().is_some_and(|text| text.contains(" password:")))
}

/// Keys and values in turn, as a map. Entries merged in with `<<` give way to the map's own.
fn pairs(items: Vec<Node>) -> Result<Vec<(Key, Node)>, Problem> {
    let (mut entries, mut merged) = (Vec::new(), Vec::new());
    let mut items = items.into_iter();
    while let (Some(key), Some(value)) = (items.next(), items.next()) {
        let after_password = entries
            .last()
            .is_some_and(|(last, _): &(Key, Node)| last.place.line == key.place.line && last.folded() == "password");
        match (key.text(), &value.kind) {
            // Either would make a password part of some name, which would be shown.
            (Some(name), _) if swallows_a_password(name, &value) => {
                return Err(key
                    .place
                    .problem("`password:` needs a space after it, and the indent of the keys beside it"));
            }
            (Some(name), Kind::Null) if after_password && value.place.column <= key.place.column + name.len() => {
                return Err(key.place.problem("a value with a comma needs quotes"));
            }
            (Some("<<"), Kind::List(maps)) => merged.extend(maps.iter().flat_map(Node::entries).cloned()),
            (Some("<<"), _) => merged.extend_from_slice(value.entries()),
            (Some(text), _) => entries.push((Key::new(text, key.place), value)),
            (None, _) => return Err(key.place.problem("a key must be plain text")),
        }
    }
    let mut seen: HashSet<String> = entries.iter().map(|(key, _)| key.text.clone()).collect();
    entries.extend(merged.into_iter().filter(|(key, _)| seen.insert(key.text.clone())));
    Ok(entries)
}
