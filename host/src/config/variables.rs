//! `${NAME}` and `${NAME:default}`. `$${` stands for `${` itself.

use std::cell::Cell;

use super::node::{Node, fold};
use super::property_tree::Property;

/// Defaults may hold variables, and so may the properties that they name.
const MAX_DEPTH: usize = 8;
const MAX_BYTES: usize = 1 << 20;
const MAX_LOOKUPS: usize = 1000;
/// Over a whole file, so that the work does not grow faster than the file does.
const MAX_REPEATED_BYTES: usize = 32 << 20;

/// What the variables of one file can name.
pub(super) struct Variables {
    properties: Property,
    /// Whether any name can be a property, and not only one with a dot.
    is_spring: bool,
    /// The bytes that have been filled in.
    spent: Cell<usize>,
}

impl Variables {
    pub(super) fn of_own_layout(file: &Node) -> Self {
        Self { properties: Property::merge([file]), is_spring: false, spent: Cell::new(0) }
    }

    pub(super) fn of_spring(properties: Property) -> Self {
        Self { properties, is_spring: true, spent: Cell::new(0) }
    }

    /// Counts a value that is repeated where it was not written.
    pub(super) fn spend(&self, bytes: usize) -> Result<(), String> {
        self.spent.set(self.spent.get() + bytes);
        if self.spent.get() > MAX_REPEATED_BYTES {
            return Err(format!(
                "the file's variables and shared settings stand for over {} MiB",
                MAX_REPEATED_BYTES >> 20
            ));
        }
        Ok(())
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
        let is_relaxed = name.contains('.') || self.is_spring;
        let upper = name.replace('.', "_").to_ascii_uppercase();
        let others = [upper.replace('-', ""), upper.replace('-', "_")].into_iter().filter(|_| is_relaxed);
        std::env::var(name).ok().or_else(|| others.into_iter().find_map(|name| std::env::var(name).ok()))
    }

    fn in_file(&self, name: &str) -> Option<&str> {
        let property = self.properties.at(name).filter(|_| self.is_spring || name.contains('.'))?;
        // `${DB_HOST}` means the environment's, or a key with just that spelling.
        let is_exact = name.contains(|c: char| c.is_ascii_uppercase() || c == '_') && !name.contains('.');
        // To Spring, a key with no value is the empty text.
        let empty = self.is_spring.then_some("").filter(|_| property.value.as_ref().is_some_and(Node::is_empty));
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
            let (name, default) = self.name_and_default(inside, depth)?;
            let name = name.trim();
            // Anything else may be part of a password, and must not be quoted back.
            if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c)) {
                return Err("what follows `${` is not a variable's name; write `$${` to mean those characters".into());
            }
            let property = self.variables.in_file(name).filter(|_| !self.open.contains(&fold(name)));
            match (self.variables.in_environment(name), property, default) {
                (Some(value), ..) => self.out.push_str(&value),
                (None, Some(value), _) => {
                    self.variables.spend(value.len())?;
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

    /// A name can have variables too, as in `${db.${stage}.host}`.
    fn name_and_default<'t>(&mut self, inside: &'t str, depth: usize) -> Result<(String, Option<&'t str>), String> {
        let mut open = 0;
        let colon = inside.find(|c| {
            open += i32::from(c == '{') - i32::from(c == '}');
            c == ':' && open == 0
        });
        let start = self.out.len();
        self.push(&inside[..colon.unwrap_or(inside.len())], depth + 1)?;
        Ok((self.out.split_off(start), colon.map(|colon| &inside[colon + 1..])))
    }
}

pub(super) fn split_at_closing_brace(text: &str) -> Option<(&str, &str)> {
    let mut depth = 1_usize;
    let end = text.find(|c| {
        depth = depth + usize::from(c == '{') - usize::from(c == '}');
        depth == 0
    })?;
    Some((&text[..end], &text[end + 1..]))
}
