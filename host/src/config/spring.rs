//! Rearranges Spring's layouts into ours.
//!
//! First the documents and files that Spring would use are merged into one tree (`documents`, `profiles`).
//! The layouts then differ mostly in where a datasource's settings stand. So any path that ends in a JDBC
//! URL is taken for a datasource (`urls`, `find`), and what stands beside that URL for its settings (`datasource`).
//! `dynamic`, `sharding_sphere` and `hibernate` add what those libraries say of them.

mod datasource;
mod default;
mod documents;
mod dynamic;
mod environment;
mod find;
mod hibernate;
mod naming;
mod profile_expression;
mod profiles;
mod setting;
mod sharding_sphere;
#[cfg(test)]
mod tests;
mod urls;

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;

pub(super) use self::profiles::is_for_a_profile;
use super::files::{self, Files};
use super::node::{Key, Kind, Node, Place, Problem, split_path};
use super::property_tree::Property;
use super::variables::Variables;
use super::{Format, Remarks};

/// Settings of ours that no other program is likely to have. Ignoring one could misroute a write.
const OURS: &str = "require_tenant unknown_key no_replica sticky_window policy.module policy.maps policy.transactions \
    policy.trusted_keys sql.keys sql.read_functions sql.look_up_functions catalog.url_template catalog.within";

/// Values under their paths in our layout.
type Leaves = Vec<(Vec<Key>, Node)>;

/// What each part of the work reads from, and reports to.
struct Reader<'a> {
    root: &'a Property,
    variables: &'a Variables,
    paths: &'a [PathBuf],
    remarks: &'a mut Remarks,
    /// The names of datasources' settings that mean nothing here.
    ignored: BTreeSet<String>,
}

impl Reader<'_> {
    fn line(&self, place: Place) -> String {
        files::line(place, self.paths)
    }
}

/// The file in our layout, or nothing if it is not in one of Spring's.
pub(super) fn rearrange(
    documents: &[Node],
    format: Format,
    files: &mut Files,
    remarks: &mut Remarks,
) -> Result<Option<(Node, Variables)>, Problem> {
    let variables = Variables::of_spring(documents::merge(documents, format, files, remarks)?);
    let root = variables.properties();
    let mut reader = Reader { root, variables: &variables, paths: &files.paths, remarks, ignored: BTreeSet::new() };
    let mut datasources = find::datasources(&mut reader)?;
    if datasources.is_empty() && root.child("spring").is_none() && reader.remarks.passed_over.is_empty() {
        return Ok(None);
    }
    refuse_stray_settings(root)?;
    hibernate::apply(&mut datasources, &mut reader);
    let stated = sharding_sphere::apply(&mut datasources, &mut reader)?;

    let mut out = Leaves::new();
    root.child("pointsman").into_iter().for_each(|ours| add_leaves(ours, &[], &mut out));
    out.extend(dynamic::unknown_key(&reader)?);
    if root.at("pointsman.default").is_none()
        && let Some(key) = default::choose(&datasources, stated, &mut reader)?
    {
        out.push((split_path("default", key.place), Node::string(&key.text, key.place)));
    }
    let mut places = HashMap::new();
    for datasource in datasources {
        let key = &datasource.key;
        if let Some(other) = places.insert(key.text.clone(), key.place) {
            let line = reader.line(other);
            let message = format!("the datasource at {line} is also called {}: give one a `key`", key.shown());
            return Err(key.place.problem(message));
        }
        out.extend(datasource.into_leaves(&mut reader));
    }
    if !reader.ignored.is_empty() {
        let names = Vec::from_iter(reader.ignored).join(", ");
        reader.remarks.warn(format!("these datasource settings have no meaning here, and are ignored: {names}"));
    }
    Ok(Some((Node::nest(&out, Place::START), variables)))
}

fn refuse_stray_settings(root: &Property) -> Result<(), Problem> {
    let stray = OURS.split_whitespace().find(|path| root.at(path).is_some());
    let Some(Property { key, .. }) = stray.and_then(|path| root.at(path.split('.').next()?)) else { return Ok(()) };
    Err(key.place.problem(format!(
        "{} would be ignored: put it under `pointsman` in one of Spring's layouts, or else put the sources under `sources`",
        key.shown()
    )))
}

/// Adds each value at or below `property`, which is to be at `path`.
fn add_leaves(property: &Property, path: &[Key], out: &mut Leaves) {
    // `on_connect` is the one empty list that says something.
    let says_something = |own: &Property, value: &Node| {
        !matches!(&value.kind, Kind::List(items) if items.is_empty()) || own.folded == "onconnect"
    };
    let mut add = |own: &Property, below: &[&Property]| {
        if let Some(value) = own.value.as_ref().filter(|value| says_something(own, value)) {
            out.push((path.iter().chain(below.iter().map(|part| &part.key)).cloned().collect(), value.clone()));
        }
    };
    add(property, &[]);
    property.walk(&mut |below| {
        add(below[below.len() - 1], below);
        true
    });
}

/// A property's value with its variables read, if it has a single one.
fn word(property: &Property, variables: &Variables) -> Result<Option<String>, Problem> {
    property.text().map(|text| expand(text, property, variables)).transpose()
}

/// Its single value, or the items of its list, as written.
fn texts(property: &Property) -> Vec<&str> {
    match property.value.as_ref().map(|value| &value.kind) {
        Some(Kind::List(items)) => items.iter().filter_map(Node::text).collect(),
        Some(_) => Vec::from_iter(property.text()),
        None => property.children.iter().filter(|item| item.key.is_index()).filter_map(Property::text).collect(),
    }
}

/// As [`word`] for a list, which can also be written with commas.
fn words(property: &Property, variables: &Variables) -> Result<Vec<String>, Problem> {
    let texts =
        texts(property).into_iter().map(|text| expand(text, property, variables)).collect::<Result<Vec<_>, _>>()?;
    let words = texts.iter().flat_map(|text| text.split(',')).map(str::trim);
    Ok(words.filter(|word| !word.is_empty()).map(str::to_owned).collect())
}

/// The same for a switch. Nothing if it is something else.
fn flag(property: &Property, variables: &Variables) -> Result<Option<bool>, Problem> {
    Ok(word(property, variables)?.as_deref().and_then(super::read::parse_flag))
}

fn expand(text: &str, property: &Property, variables: &Variables) -> Result<String, Problem> {
    let expanded = variables
        .expand(text)
        .map_err(|cause| property.place().problem(format!("{}: {cause}", property.key.shown())))?;
    Ok(expanded.trim().to_owned())
}
