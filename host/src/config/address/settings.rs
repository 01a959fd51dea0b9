//! The settings that a URL gives its sessions.

use std::collections::BTreeMap;

use super::Address;
use crate::config::Secret;
use crate::dialect::Dialect;

impl Address {
    /// By name in lower case, from `options` and then from `options[name]` and `currentSchema`.
    pub(crate) fn settings(&self) -> BTreeMap<String, String> {
        let words = split_options(self.parameter("options").unwrap_or_default());
        let switches = words.iter().filter_map(|word| {
            word.strip_prefix("--").or_else(|| word.strip_prefix("-c")).unwrap_or(word).split_once('=')
        });
        let named = (self.parameters.iter())
            .filter_map(|(name, value)| Some((name.strip_prefix("options[")?.strip_suffix(']')?, value.expose())));
        (switches.chain(named))
            .map(|(name, value)| (name.to_ascii_lowercase().replace('-', "_"), value.to_owned()))
            .collect()
    }

    /// Takes the primary's schema and role, and the service's own settings, unless it has its own.
    pub(in crate::config) fn inherit_schema(&mut self, primary: &Self) {
        let own = self.settings();
        for (name, value) in primary.settings() {
            // A name with a dot is the service's own, such as `app.tenant`.
            if (matches!(&*name, "search_path" | "role") || name.contains('.')) && !own.contains_key(&name) {
                self.parameters.insert(format!("options[{name}]"), Secret::new(value));
            }
        }
        // On MySQL the schema is the database.
        if self.dialect == Dialect::MySql && self.database.is_none() {
            self.database.clone_from(&primary.database);
        }
    }
}

/// Cuts at spaces, as the server does. A backslash escapes the next character.
fn split_options(options: &str) -> Vec<String> {
    let (mut words, mut word, mut chars) = (Vec::new(), String::new(), options.chars());
    while let Some(c) = chars.next() {
        match c {
            '\\' => word.extend(chars.next()),
            _ if c.is_ascii_whitespace() => words.push(std::mem::take(&mut word)),
            _ => word.push(c),
        }
    }
    words.push(word);
    words
}

/// The schemas in a value of `search_path`. As on the server, one without quotes is in lower case.
pub(crate) fn schemas_in(search_path: &str) -> Vec<String> {
    let mut is_quoted = false;
    let entries = search_path.split(|c| {
        is_quoted ^= c == '"';
        c == ',' && !is_quoted
    });
    let name = |entry: &str| match entry.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(quoted) => quoted.replace("\"\"", "\""),
        None => entry.to_ascii_lowercase(),
    };
    entries.map(str::trim).map(name).filter(|name| !name.is_empty()).collect()
}
