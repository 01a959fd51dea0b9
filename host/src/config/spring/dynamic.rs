//! The settings of the dynamic-datasource starter, under `spring.datasource.dynamic`.

use super::datasource::Datasource;
use super::{Reader, flag, word};
use crate::config::node::{Key, Node, Problem, split_path};
use crate::config::property_tree::Property;

/// Whether the datasource at `path` is one of its own.
fn owns(path: &[&Property]) -> bool {
    path.iter().map(|part| &*part.folded).take(3).eq(["spring", "datasource", "dynamic"])
}

fn setting<'p>(name: &str, reader: &Reader<'p>) -> Result<Option<&'p Property>, Problem> {
    let Some(section) = reader.root.at("spring.datasource.dynamic") else { return Ok(None) };
    let is_off =
        section.child("enabled").map(|switch| flag(switch, reader.variables)).transpose()? == Some(Some(false));
    Ok(section.child(name).filter(|property| property.text().is_some() && !is_off))
}

/// Its `primary`, which is `master` unless the file says otherwise.
pub(super) fn default(datasources: &[Datasource], reader: &Reader) -> Result<Option<Key>, Problem> {
    let stated = setting("primary", reader)?;
    let name = stated.map(|property| word(property, reader.variables)).transpose()?.flatten();
    let wanted = name.as_deref().unwrap_or("master");
    let own = || datasources.iter().filter(|one| owns(&one.path) && !one.is_replica()).map(|one| &one.key);
    // `master_1` and `master_2` are the group `master`.
    let in_group = || own().find(|key| key.text.split('_').next() == Some(wanted));
    let found = own().find(|key| key.text == wanted).or_else(in_group).cloned();
    Ok(found.or(name.zip(stated).map(|(name, property)| Key::new(&name, property.place()))))
}

pub(super) fn unknown_key(reader: &Reader) -> Result<Option<(Vec<Key>, Node)>, Problem> {
    let Some(strict) = setting("strict", reader)? else { return Ok(None) };
    let is_lenient = flag(strict, reader.variables)? == Some(false);
    let place = strict.place();
    Ok(Some((split_path("unknown_key", place), Node::string(if is_lenient { "default" } else { "error" }, place))))
}
