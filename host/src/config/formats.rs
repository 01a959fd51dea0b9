//! One parser for each file format. All give a [`Node`].

mod ini;
mod json;
mod properties;
mod toml;
mod yaml;

use std::path::Path;

use super::node::{Key, Node, Problem};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Toml,
    Yaml,
    Json,
    Ini,
    Properties,
}

impl Format {
    /// By the file's extension. Without a known one it is TOML, unless it starts like JSON.
    pub(crate) fn of(path: &Path, text: &str) -> Self {
        match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
            Some("toml") => Self::Toml,
            Some("yml" | "yaml") => Self::Yaml,
            Some("json") => Self::Json,
            Some("ini" | "cfg") => Self::Ini,
            Some("properties") => Self::Properties,
            _ if text.trim_start().starts_with('{') => Self::Json,
            _ => Self::Toml,
        }
    }

    pub(super) fn parse(self, text: &str, warnings: &mut Vec<String>) -> Result<Node, Problem> {
        // Some editors and DOS tools end a file with Ctrl-Z.
        let text = &text.trim_end_matches(['\u{1a}', '\0']).replace("\r\n", "\n").replace('\r', "\n");
        match self {
            Self::Toml => toml::parse(text),
            Self::Yaml => yaml::parse(text, warnings),
            Self::Json => json::parse(text),
            Self::Ini => ini::parse(text),
            Self::Properties => properties::parse(text, warnings),
        }
    }
}

/// Whether a document of a file is to be read. One for a Spring profile is not, with a warning.
fn applies(document: &Node, warnings: &mut Vec<String>) -> bool {
    let names_a_profile = |(path, _): &(Vec<Key>, &Node)| {
        let path: Vec<String> = path.iter().filter(|key| !key.text.starts_with('[')).map(Key::folded).collect();
        path == ["spring", "profiles"] || path.starts_with(&["spring", "config", "activate"].map(String::from))
    };
    let is_skipped = document.get("sources").is_none() && document.flatten().iter().any(names_a_profile);
    if is_skipped {
        warnings.push(format!("the document at line {} is for a Spring profile, and is not read", document.place.line));
    }
    !is_skipped
}
