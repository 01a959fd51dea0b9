//! The settings that a URL gives its sessions.

use std::collections::BTreeMap;

use super::Address;
use crate::config::Secret;
use crate::dialect::Dialect;

impl Address {
    /// By name in lower case, from `options` and then from `options[name]` and `currentSchema`.
    pub(crate) fn settings(&self) -> BTreeMap<String, String> {
        let words = split_options(self.parameter("options").unwrap_or_default());
        let switches = words.iter().filter_map(|word| switch(word));
        (switches.chain(self.named_settings()))
            .map(|(name, value)| (name.to_ascii_lowercase().replace('-', "_"), value.to_owned()))
            .collect()
    }

    /// Those that are not in `options`.
    pub(crate) fn named_settings(&self) -> impl Iterator<Item = (&str, &str)> {
        (self.parameters.iter())
            .filter_map(|(name, value)| Some((name.strip_prefix("options[")?.strip_suffix(']')?, value.expose())))
    }

    /// Removes a setting from `options`, and gives its value.
    pub(super) fn take_setting(&mut self, name: &str) -> Option<String> {
        let value = self.settings().remove(name)?;
        let mut kept: Vec<String> = Vec::new();
        for word in split_options(self.parameter("options").unwrap_or_default()) {
            if switch(&word).is_some_and(|(own, _)| own.eq_ignore_ascii_case(name)) {
                kept.pop_if(|last| last == "-c");
            } else {
                kept.push(word);
            }
        }
        self.set_parameter("options", join_options(&kept));
        self.parameters.retain(|own, value| {
            !own.eq_ignore_ascii_case(&format!("options[{name}]")) && (own != "options" || !value.expose().is_empty())
        });
        Some(value)
    }

    /// Takes the primary's schema, role and time zone, and the service's own settings, unless it has its own.
    pub(in crate::config) fn inherit_schema(&mut self, primary: &Self) {
        let mut own = self.settings();
        own.extend(self.asks_for_public.then(|| ("search_path".into(), "public".into())));
        for (name, value) in primary.settings() {
            // A name with a dot is the service's own, such as `app.tenant`.
            if (matches!(&*name, "search_path" | "role") || name.contains('.')) && !own.contains_key(&name) {
                self.parameters.insert(format!("options[{name}]"), Secret::new(value));
            }
        }
        self.asks_for_public |= primary.asks_for_public && !own.contains_key("search_path");
        // It decides which day `current_date` is.
        self.time_zone = self.time_zone.take().or_else(|| primary.time_zone.clone());
        if let Some(zone) = primary.parameters.get("timezone") {
            self.parameters.entry("timezone".into()).or_insert_with(|| zone.clone());
        }
        // On MySQL the schema is the database.
        if self.dialect == Dialect::MySql && self.database.is_none() {
            self.database.clone_from(&primary.database);
        }
    }
}

/// `options` as the server takes them. A form writes a space as `+`, and people leave out `-c` or the
/// backslash before a space. A `+` anywhere else is itself, as in `TimeZone=Etc/GMT+8`.
pub(super) fn repair_options(options: &str) -> Result<String, String> {
    // R2DBC writes `a=1;b=2`.
    let options = format!(" {}", if options.starts_with('-') { options.into() } else { options.replace(';', " ") });
    let spaces = [("+-c", " -c"), ("+--", " --"), (" -c+", " -c "), ("\\+", "\\ "), (",+", ","), (", ", ",")];
    let options = spaces.iter().fold(options, |options, (written, meant)| options.replace(written, meant));
    let mut words: Vec<String> = Vec::new();
    for word in split_options(&options).into_iter().filter(|word| !word.is_empty()) {
        let is_argument = words.last().is_some_and(|switch| switch.len() == 2 && switch.starts_with('-'));
        match word.split_once('=') {
            _ if is_argument || word.starts_with('-') => {}
            Some((name, _)) if name.contains(['.', '_']) || ["role", "timezone"].contains(&&*name.to_lowercase()) => {
                words.push("-c".into());
            }
            // Such as `endpoint=`, which is for a gateway that takes it out.
            Some(_) => {}
            None => {
                return Err("the URL's `options` must be `-c name=value`, with `\\` before a space in a value".into());
            }
        }
        words.push(word);
    }
    Ok(join_options(&words))
}

/// The name and the value in one word of `options`.
fn switch(word: &str) -> Option<(&str, &str)> {
    word.strip_prefix("--").or_else(|| word.strip_prefix("-c")).unwrap_or(word).split_once('=')
}

fn join_options(words: &[String]) -> String {
    let escaped = words.iter().map(|word| word.replace('\\', "\\\\").replace(' ', "\\ "));
    escaped.collect::<Vec<_>>().join(" ")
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
