//! Reads JSON into a tree.

use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::config::node::{Key, Kind, LineIndex, MAX_DEPTH, Node, Place, Problem};

pub(super) fn parse(text: &str) -> Result<Node, Problem> {
    let root: &RawValue = serde_json::from_str(text).map_err(|error| {
        let cause = error.to_string();
        let cause = cause.split(" at line ").next().unwrap_or_default();
        Place::new(error.line(), error.column()).problem(format!("this is not valid JSON: {cause}"))
    })?;
    Document { text, lines: LineIndex::new(text) }.node(root, 0)
}

struct Document<'a> {
    text: &'a str,
    lines: LineIndex,
}

impl Document<'_> {
    /// Raw values are slices of the text, which gives each its place.
    fn place(&self, raw: &RawValue) -> Place {
        self.lines.place(raw.get().as_ptr().addr() - self.text.as_ptr().addr())
    }

    fn read<'r, T: Deserialize<'r>>(&self, raw: &'r RawValue) -> Result<T, Problem> {
        serde_json::from_str(raw.get())
            .map_err(|_| self.place(raw).problem("this is not valid JSON: a `\\u` escape is broken"))
    }

    fn node(&self, raw: &RawValue, depth: usize) -> Result<Node, Problem> {
        let place = self.place(raw);
        if depth > MAX_DEPTH {
            return Err(place.too_deep());
        }
        let kind = match raw.get().as_bytes().first() {
            Some(b'{') => {
                let entry = |(key, value)| {
                    Ok((Key::new(&self.read::<String>(key)?, self.place(key)), self.node(value, depth + 1)?))
                };
                Kind::Map(self.read::<Members>(raw)?.0.into_iter().map(entry).collect::<Result<_, _>>()?)
            }
            Some(b'[') => {
                let items: Vec<&RawValue> = self.read(raw)?;
                Kind::List(items.into_iter().map(|item| self.node(item, depth + 1)).collect::<Result<_, _>>()?)
            }
            Some(b'"') => Kind::Scalar(self.read(raw)?, None),
            Some(b'n') => Kind::Null,
            _ => return Ok(Node::plain(raw.get(), place)),
        };
        Ok(Node { place, kind })
    }
}

/// An object's members in order. A map would hide a key that is given twice.
struct Members<'a>(Vec<(&'a RawValue, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
