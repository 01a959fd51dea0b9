//! `${NAME}` and `${NAME:default}`. `$${` stands for `${` itself.

use std::collections::HashMap;

use super::node::{Node, fold};
use super::property_tree::Property;

/// Defaults may hold variables, and so may the properties that they name.
const MAX_DEPTH: usize = 8;
const MAX_BYTES: usize = 1 << 20;
const MAX_LOOKUPS: usize = 1000;

/// What the variables of one file can name.
pub(super) struct Variables {
    properties: Property,
    names: Names,
}

enum Names {
    /// A name with a dot can be a property.
    Dotted,
    /// Any name can.
    Spring,
    /// A `.env` file's own lines.
    Lines(HashMap<String, String>),
}

impl Variables {
    pub(super) fn of_own_layout(file: &Node) -> Self {
        Self { properties: Property::merge([file]), names: Names::Dotted }
    }

    pub(super) fn of_spring(properties: Property) -> Self {
        Self { properties, names: Names::Spring }
    }

    pub(super) fn of_env_file<'a>(lines: impl Iterator<Item = (&'a str, &'a str)>) -> Self {
        let lines = lines.map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
        Self { properties: Property::merge([]), names: Names::Lines(lines) }
    }

    pub(super) fn properties(&self) -> &Property {
        &self.properties
    }

    pub(super) fn into_properties(self) -> Property {
        self.properties
    }

    pub(super) fn expand(&self, text: &str) -> Result<String, String> {
        let mut expansion = Expansion { variables: self, out: String::new(), lookups: 0, open: Vec::new() };
        expansion.push(text, 0)?;
        Ok(expansion.out)
    }

    /// As in Spring, `db.host` is also the variable `DB_HOST`, and the environment comes before the file.
    fn in_environment(&self, name: &str) -> Option<String> {
        let is_relaxed = name.contains('.') || matches!(self.names, Names::Spring);
        let upper = name.replace('.', "_").to_ascii_uppercase();
        let others = [upper.replace('-', ""), upper.replace('-', "_")].into_iter().filter(|_| is_relaxed);
        std::env::var(name).ok().or_else(|| others.into_iter().find_map(|name| std::env::var(name).ok()))
    }

    fn in_file(&self, name: &str) -> Option<&str> {
        let property = match &self.names {
            Names::Lines(lines) => return lines.get(name).map(String::as_str),
            Names::Dotted if !name.contains('.') => return None,
            _ => self.properties.at(name)?,
        };
        // `${DB_HOST}` means the environment's, or a key with just that spelling.
        let is_exact = name.contains(|c: char| c.is_ascii_uppercase() || c == '_') && !name.contains('.');
        // To Spring, a key with no value is the empty text.
        let empty = matches!(self.names, Names::Spring)
            .then_some("")
            .filter(|_| property.value.as_ref().is_some_and(Node::is_empty));
        property.text().or(empty).filter(|_| !is_exact || property.key.text == name)
    }
}

pub(super) fn escape(text: &str) -> String {
    text.replace("${", "$${")
}

struct Expansion<'a> {
    variables: &'a Variables,
    out: String,
    lookups: usize,
    /// The properties whose values are being read. In `port: ${port:5432}`, the name is not the key again.
    open: Vec<String>,
}

impl Expansion<'_> {
    fn push(&mut self, mut text: &str, depth: usize) -> Result<(), String> {
        while let Some((before, after)) = text.split_once("${") {
            if let Some(before) = before.strip_suffix('$') {
                self.out.extend([before, "${"]);
                text = after;
                continue;
            }
            self.lookups += 1;
            if depth == MAX_DEPTH || self.lookups > MAX_LOOKUPS || self.out.len() > MAX_BYTES {
                return Err("its variables refer to each other, or nest too deeply".into());
            }
            self.out.push_str(before);
            let (inside, rest) =
                split_at_closing_brace(after).ok_or("a `${` is not closed; write `$${` to mean those characters")?;
            let (name, default) =
                inside.split_once(':').map_or((inside, None), |(name, default)| (name, Some(default)));
            let name = name.trim();
            // Anything else may be part of a password, and must not be quoted back.
            if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c)) {
                return Err("what follows `${` is not a variable's name; write `$${` to mean those characters".into());
            }
            let property = self.variables.in_file(name).filter(|_| !self.open.contains(&fold(name)));
            match (self.variables.in_environment(name), property, default) {
                (Some(value), ..) => self.out.push_str(&value),
                (None, Some(value), _) => {
                    self.open.push(fold(name));
                    self.push(value, depth + 1)?;
                    self.open.pop();
                }
                (None, None, Some(default)) => self.push(default, depth + 1)?,
                (None, None, None) => return Err(format!("the environment variable {name} is not set")),
            }
            text = rest;
        }
        self.out.push_str(text);
        Ok(())
    }
}

fn split_at_closing_brace(text: &str) -> Option<(&str, &str)> {
    let mut depth = 1_usize;
    let end = text.find(|c| {
        depth = depth + usize::from(c == '{') - usize::from(c == '}');
        depth == 0
    })?;
    Some((&text[..end], &text[end + 1..]))
}
