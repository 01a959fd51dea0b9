//! INI: settings at the top, then a section for each source.
//!
//! After a space, `;` or `#` starts a comment, except where it may be part of a password or of SQL.

use crate::config::node::{Key, MAX_KEY_BYTES, Node, Place, Problem, split_path};

/// Sections that are not sources, unless they have a `url`.
const SETTINGS: [&str; 4] = ["catalog", "sql", "policy", "admin"];

struct Section {
    name: Option<Key>,
    entries: Vec<(Vec<Key>, Node)>,
}

pub(super) fn parse(text: &str) -> Result<Node, Problem> {
    let mut sections = Vec::new();
    let mut section = Section { name: None, entries: Vec::new() };
    for (index, raw) in text.lines().enumerate() {
        let line = raw.trim();
        let place = Place::new(index + 1, raw.len() - raw.trim_start().len() + 1);
        if line.is_empty() || line.starts_with([';', '#']) {
            continue;
        }
        if let Some(header) = line.strip_prefix('[') {
            let (name, _) = (header.split_once(']'))
                .filter(|(_, after)| after.trim().is_empty() || after.trim().starts_with([';', '#']))
                .ok_or_else(|| place.problem("a section's name must end with `]`"))?;
            if name.len() > MAX_KEY_BYTES {
                return Err(place.too_long());
            }
            let next = Section { name: Some(Key::new(name, place)), entries: Vec::new() };
            sections.push(std::mem::replace(&mut section, next));
            continue;
        }
        let (key, value) = (line.split_once(['=', ':']))
            .map(|(key, value)| (split_path(key, place), value.trim()))
            .filter(|(key, _)| !key.is_empty())
            .ok_or_else(|| place.problem("expected `key = value`, a `[section]` or a comment"))?;
        let value = without_comment(&key, value);
        let unquoted = ['"', '\''].into_iter().find_map(|quote| value.strip_prefix(quote)?.strip_suffix(quote));
        section
            .entries
            .push((key, unquoted.map_or_else(|| Node::plain(value, place), |text| Node::string(text, place))));
    }
    sections.push(section);

    let mut leaves = Vec::new();
    for section in sections {
        let prefix = section.path();
        if section.entries.is_empty() && prefix.len() == 2 {
            leaves.push((prefix.clone(), Node::plain("", prefix[1].place)));
        }
        leaves.extend(section.entries.into_iter().map(|(path, node)| ([&prefix[..], &path].concat(), node)));
    }
    Ok(Node::nest(&leaves, Place::START))
}

fn without_comment<'v>(key: &[Key], value: &'v str) -> &'v str {
    let name = key.last().map(Key::folded).unwrap_or_default();
    if matches!(&*name, "password" | "token" | "onconnect" | "query" | "list") || value.ends_with(['"', '\'']) {
        return value;
    }
    let starts_comment = |&(index, _): &(usize, &str)| {
        value[..index].ends_with([' ', '\t']) && !(name.contains("url") && value[index..].contains(['@', '=']))
    };
    value.match_indices([';', '#']).find(starts_comment).map_or(value, |(index, _)| value[..index].trim_end())
}

impl Section {
    fn path(&self) -> Vec<Key> {
        let Some(name) = &self.name else { return Vec::new() };
        let path = split_path(&name.text, name.place);
        let first = path.first().map(Key::folded).unwrap_or_default();
        let has_url = self.entries.iter().any(|(key, _)| matches!(&*key[0].folded(), "url" | "jdbcurl"));
        let source = |key: &[Key]| [&[Key::new("sources", name.place)], key].concat();
        if first == "sources" && path.len() > 1 {
            source(&path[1..])
        } else if SETTINGS.contains(&&*first) && !has_url {
            path
        } else {
            source(std::slice::from_ref(name))
        }
    }
}
