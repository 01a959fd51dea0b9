//! Typed values out of a tree. A message names the key and what it takes, never what it held.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::Duration;

use serde_json::Value;

use crate::config::address::with_parameter;
use crate::config::node::{Key, Kind, Node, Place, Problem, UrlParameter, fold};
use crate::config::variables::Variables;
use crate::config::{Address, Notes};
use crate::error::suggestion;

/// Longer than any timeout that makes sense, and short enough to add to any clock.
const LONGEST: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

pub(in crate::config) fn parse_flag(word: &str) -> Option<bool> {
    match &*word.to_lowercase() {
        "true" | "yes" | "on" | "1" => Some(true),
        "false" | "no" | "off" | "0" => Some(false),
        _ => None,
    }
}

/// A node with its path.
#[derive(Clone)]
pub(super) struct Item<'a> {
    node: &'a Node,
    path: String,
    variables: &'a Variables,
}

impl<'a> Item<'a> {
    pub(super) fn root(node: &'a Node, variables: &'a Variables) -> Self {
        Self { node, path: String::new(), variables }
    }

    fn child(&self, name: &str, node: &'a Node) -> Self {
        let name = name.escape_debug();
        let path = if self.path.is_empty() { name.to_string() } else { format!("{}.{name}", self.path) };
        Self { node, path, variables: self.variables }
    }

    pub(super) fn problem(&self, message: impl std::fmt::Display) -> Problem {
        let separator = if self.path.is_empty() { "" } else { ": " };
        self.node.place.problem(format!("{}{separator}{message}", self.path))
    }

    /// The text exactly as it stands, with variables read.
    pub(super) fn text(&self) -> Result<String, Problem> {
        let text = self.node.text().ok_or_else(|| self.problem("expected a single value"))?;
        self.variables.expand(text).map_err(|cause| match self.path.ends_with("password") {
            // What seems to be a variable's name may be part of the password.
            true if !text.starts_with("${") => {
                self.problem("a `${` in it names no variable that is set; write `$${` to mean those characters")
            }
            _ => self.problem(cause),
        })
    }

    /// The text without the spaces around it.
    pub(super) fn word(&self) -> Result<String, Problem> {
        Ok(self.text()?.trim().to_owned())
    }

    /// A database's URL, with the parameters that stood beside it. It is parsed again later. Here, a
    /// fault can be given its line.
    pub(super) fn url(&self) -> Result<String, Problem> {
        let url = self.word()?;
        Address::parse(&url, "".as_ref(), &mut Notes::default()).map_err(|cause| self.problem(cause))?;
        let Kind::Url(_, parameters) = &self.node.kind else { return Ok(url) };
        parameters.iter().try_fold(url, |url, UrlParameter { name, value, precedence }| {
            let item = Self { path: name.to_string(), node: value, ..self.clone() };
            match item.word()? {
                value if value.is_empty() => Ok(url),
                value => with_parameter(&url, name, &value, *precedence).map_err(|cause| item.problem(cause)),
            }
        })
    }

    /// A list of texts. A single one counts as a list of one.
    pub(super) fn texts(&self) -> Result<Vec<String>, Problem> {
        match &self.node.kind {
            Kind::List(items) => items.iter().map(|node| Self { node, ..self.clone() }.word()).collect(),
            _ => Ok(vec![self.word()?]),
        }
    }

    /// A list of names, which formats without lists can separate with commas.
    pub(super) fn words(&self) -> Result<Vec<String>, Problem> {
        let texts = self.texts()?;
        Ok(texts.iter().flat_map(|text| text.split(',')).map(|word| word.trim().to_owned()).collect())
    }

    /// The same where a name in a list may hold a comma.
    pub(super) fn names(&self) -> Result<Vec<String>, Problem> {
        if matches!(self.node.kind, Kind::List(_)) { self.texts() } else { self.words() }
    }

    /// A map of texts under dotted names, which most formats take apart into tables.
    pub(super) fn dotted_texts(&self) -> Result<Vec<(String, String)>, Problem> {
        let mut texts = Vec::new();
        for (name, item) in self.entries()? {
            match item.node.kind {
                Kind::Map(_) => {
                    texts.extend(item.dotted_texts()?.into_iter().map(|(rest, text)| (format!("{name}.{rest}"), text)))
                }
                Kind::Null if name == "key" => return Err(self.problem("put `{key}` in quotes")),
                _ => texts.push((name, item.text()?)),
            }
        }
        Ok(texts)
    }

    pub(super) fn number(&self) -> Result<u32, Problem> {
        let word = self.word()?.replace('_', "");
        (word.strip_suffix(".0").unwrap_or(&word).parse())
            .map_err(|_| self.problem("expected a whole number, 0 or more"))
    }

    pub(super) fn flag(&self) -> Result<bool, Problem> {
        parse_flag(&self.word()?).ok_or_else(|| self.problem("expected true or false"))
    }

    pub(super) fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, Problem> {
        let word = self.word()?;
        choices.iter().find(|(name, _)| word.eq_ignore_ascii_case(name)).map(|&(_, value)| value).ok_or_else(|| {
            let names: Vec<String> = choices.iter().map(|(name, _)| format!("{name:?}")).collect();
            self.problem(format!("expected {}", names.join(" or ")))
        })
    }

    pub(super) fn duration(&self) -> Result<Duration, Problem> {
        // Lower case, so that "5M" is not five months.
        let word = self.word()?.to_lowercase();
        let parsed = match (&self.node.kind, word.parse()) {
            (Kind::Milliseconds(_), Ok(count)) => Ok(Duration::from_millis(count)),
            // As in `PT30M`.
            (Kind::Milliseconds(_), Err(_)) => humantime::parse_duration(word.trim_start_matches("pt")),
            _ => humantime::parse_duration(&word),
        };
        (parsed.ok().filter(|duration| *duration <= LONGEST))
            .ok_or_else(|| self.problem(r#"expected a time with its unit, such as "250ms", "5s" or "10m""#))
    }

    pub(super) fn size(&self) -> Result<usize, Problem> {
        let word = self.word()?.to_lowercase();
        let (digits, unit) = word.split_at(word.find(|c: char| !c.is_ascii_digit()).unwrap_or(word.len()));
        let unit = match unit.trim() {
            "" | "b" => Some(1),
            "kib" | "k" => Some(1 << 10),
            "mib" | "m" => Some(1 << 20),
            "gib" | "g" => Some(1 << 30),
            "kb" => Some(1_000),
            "mb" => Some(1_000_000),
            "gb" => Some(1_000_000_000),
            _ => None,
        };
        (digits.parse::<usize>().ok().zip(unit).and_then(|(count, unit)| count.checked_mul(unit)))
            .ok_or_else(|| self.problem(r#"expected a size, such as "64MiB""#))
    }

    pub(super) fn socket_address(&self) -> Result<SocketAddr, Problem> {
        // No other name is resolved, since reading a file must not reach the network.
        let word = self.word()?.replace("localhost", "127.0.0.1");
        word.parse().map_err(|_| self.problem(r#"expected an IP address and a port, such as "127.0.0.1:7878""#))
    }

    pub(super) fn json(&self) -> Result<Value, Problem> {
        Ok(match &self.node.kind {
            Kind::Null => Value::Null,
            Kind::Scalar(_, Some(value)) => value.clone(),
            Kind::Scalar(_, None) | Kind::Milliseconds(_) | Kind::Url(..) => self.text()?.into(),
            Kind::List(items) => {
                items.iter().map(|node| Self { node, ..self.clone() }.json()).collect::<Result<_, _>>()?
            }
            Kind::Map(_) => {
                self.entries()?.into_iter().map(|(key, item)| Ok((key, item.json()?))).collect::<Result<_, _>>()?
            }
        })
    }

    /// Its values by path, with no variable read: the same on every host that has the file.
    pub(super) fn as_written(&self) -> Value {
        // Stored changes are tied to a digest of this. So an empty list and a URL's added parameters
        // stay out of it, as they always have.
        let mut leaves = serde_json::Map::new();
        self.node.for_each_leaf(&mut Vec::new(), &mut |path, node| {
            leaves.insert(path.iter().map(Key::folded).collect::<Vec<_>>().join("."), node.text().into());
        });
        leaves.into()
    }

    /// A map whose keys are the user's own.
    pub(super) fn entries(&self) -> Result<Vec<(String, Self)>, Problem> {
        let mut seen = HashSet::new();
        let entries = self.table().map(|_| self.node.entries())?;
        if let Some((key, _)) = entries.iter().find(|(key, _)| !seen.insert(&key.text)) {
            return Err(key.place.problem(format!("{} is given twice", key.shown())));
        }
        Ok(entries.iter().map(|(key, node)| (key.text.clone(), self.child(&key.text, node))).collect())
    }

    /// A map whose keys are ours.
    pub(super) fn table(&self) -> Result<Mapping<'a>, Problem> {
        match self.node.kind {
            Kind::Map(_) | Kind::Null => Ok(Mapping { item: self.clone(), known: Vec::new() }),
            _ => Err(self.problem("expected a table of keys and values")),
        }
    }
}

/// Remembers which keys were asked for, so that the rest can be reported.
pub(super) struct Mapping<'a> {
    item: Item<'a>,
    known: Vec<&'static str>,
}

impl<'a> Mapping<'a> {
    pub(super) fn problem(&self, message: &str) -> Problem {
        self.item.problem(message)
    }

    pub(super) fn place_of(&self, name: &str) -> Option<Place> {
        self.item.node.get(name).map(|node| node.place)
    }

    /// Reads the key that has any of these names.
    pub(super) fn read_any<T>(
        &mut self,
        names: &[&'static str],
        read: impl FnOnce(&Item<'a>) -> Result<T, Problem>,
    ) -> Result<Option<T>, Problem> {
        self.known.extend(names);
        let folded: Vec<String> = names.iter().map(|name| fold(name)).collect();
        let mut found = self.item.node.entries().iter().filter(|(key, _)| folded.contains(&key.folded()));
        match (found.next(), found.next()) {
            (Some((first, _)), Some((second, _))) => {
                Err(second.place.problem(format!("{} is already given at line {}", second.shown(), first.place.line)))
            }
            (Some((_, node)), None) if !matches!(node.kind, Kind::Null) => {
                read(&self.item.child(names[0], node)).map(Some)
            }
            _ => Ok(None),
        }
    }

    pub(super) fn read<T>(
        &mut self,
        name: &'static str,
        read: impl FnOnce(&Item<'a>) -> Result<T, Problem>,
    ) -> Result<Option<T>, Problem> {
        self.read_any(&[name], read)
    }

    /// Overwrites `setting` if the key is there.
    pub(super) fn set<T>(
        &mut self,
        name: &'static str,
        setting: &mut T,
        read: impl FnOnce(&Item<'a>) -> Result<T, Problem>,
    ) -> Result<(), Problem> {
        if let Some(value) = self.read(name, read)? {
            *setting = value;
        }
        Ok(())
    }

    pub(super) fn section<T>(
        &mut self,
        name: &'static str,
        read: impl FnOnce(&mut Self) -> Result<T, Problem>,
    ) -> Result<Option<T>, Problem> {
        self.read(name, |item| {
            let mut table = item.table()?;
            let value = read(&mut table)?;
            table.finish().map(|()| value)
        })
    }

    /// Fails if one of these keys is there with no value, or with an empty list or table.
    pub(super) fn refuse_empty(&self, names: &[&str]) -> Result<(), Problem> {
        let is_named = |key: &Key| names.iter().any(|name| fold(name) == key.folded());
        match self.item.node.entries().iter().find(|(key, node)| is_named(key) && node.is_empty()) {
            Some((key, node)) => {
                let path = self.item.child(&key.text, node).path;
                Err(key.place.problem(format!("{path} is empty: give it a value, or leave the key out")))
            }
            None => Ok(()),
        }
    }

    /// In TOML and INI, a key that is added at the end of the file falls into its last section.
    pub(super) fn refuse_misplaced(&self, top_level: &[&str]) -> Result<(), Problem> {
        match self.item.node.entries().iter().find(|(key, _)| top_level.iter().any(|name| fold(name) == key.folded())) {
            Some((key, _)) => Err(key.place.problem(format!(
                "unknown key {} in {}: it belongs at the top of the file, before any section",
                key.shown(),
                self.item.path
            ))),
            None => Ok(()),
        }
    }

    pub(super) fn finish(&self) -> Result<(), Problem> {
        let known: HashSet<String> = self.known.iter().map(|name| fold(name)).collect();
        let Some((key, _)) = self.item.node.entries().iter().find(|(key, _)| !known.contains(&key.folded())) else {
            return Ok(());
        };
        let within = if self.item.path.is_empty() { String::new() } else { format!(" in {}", self.item.path) };
        let nearest = suggestion(&key.text, self.known.iter().copied());
        Err(key.place.problem(format!("unknown key {}{within}{nearest}", key.shown())))
    }
}
