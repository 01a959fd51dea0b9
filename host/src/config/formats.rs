//! One parser for each file format. All give a [`Node`].

mod env;
mod ini;
mod json;
mod properties;
mod toml;
mod yaml;

use std::path::Path;

use super::node::{Kind, Node, Place, Problem};

/// The one line of a `.env` file that has to be right.
pub(super) const DATABASE_URL: &str = "DATABASE_URL";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Toml,
    Yaml,
    Json,
    Ini,
    Properties,
    Env,
}

impl Format {
    /// By the file's extension. Without a known one it is TOML, unless it starts like JSON or is a `.env` file.
    pub(crate) fn of(path: &Path, text: &str) -> Self {
        match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
            Some("toml") => Self::Toml,
            Some("yml" | "yaml") => Self::Yaml,
            Some("json") => Self::Json,
            Some("ini" | "cfg") => Self::Ini,
            Some("properties") => Self::Properties,
            _ if text.trim_start().starts_with('{') => Self::Json,
            _ if is_env_file(path, text) => Self::Env,
            _ => Self::Toml,
        }
    }

    /// The file's documents. Only YAML and .properties can have several.
    pub(super) fn parse(self, text: &str) -> Result<Vec<Node>, Problem> {
        // Some editors and DOS tools end a file with Ctrl-Z.
        let text = &text.trim_end_matches(['\u{1a}', '\0']).replace("\r\n", "\n").replace('\r', "\n");
        let documents = match self {
            Self::Toml => vec![toml::parse(text)?],
            Self::Yaml => yaml::parse(text)?,
            Self::Json => vec![json::parse(text)?],
            Self::Ini => vec![ini::parse(text)?],
            Self::Properties => properties::parse(text)?,
            Self::Env => vec![env::parse(text)?],
        };
        documents.iter().try_for_each(|document| document.check_keys(0))?;
        Ok(documents)
    }

    /// Documents as one, in which a key that several have is given twice.
    pub(super) fn join(self, documents: Vec<Node>) -> Node {
        let documents = match <[Node; 1]>::try_from(documents) {
            Ok([only]) => return only,
            Err(several) => several,
        };
        if self == Self::Properties {
            let mut leaves = Vec::new();
            for document in &documents {
                document.for_each_leaf(&mut Vec::new(), &mut |path, node| leaves.push((path.to_vec(), node.clone())));
            }
            return Node::nest(&leaves, Place::START);
        }
        Node { place: Place::START, kind: Kind::Map(documents.iter().flat_map(Node::entries).cloned().collect()) }
    }
}

/// `.env`, `.env.production` or `shop.env`, unless it has our sections. Under any other name, it needs a `DATABASE_URL`.
fn is_env_file(path: &Path, text: &str) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    let has_line = |starts: &[&str]| {
        text.split(['\n', '\r']).any(|line| starts.iter().any(|start| line.trim_start().starts_with(start)))
    };
    (name.split('.').any(|part| matches!(part, "env" | "envrc"))
        || has_line(&["DATABASE_URL=", "export DATABASE_URL="]))
        && !has_line(&["[sources", "[ sources", "[catalog", "sources.", "sources =", "sources="])
}
