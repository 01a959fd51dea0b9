//! Rearranges Spring's layouts into ours.
//!
//! The layouts differ only in where a datasource's settings stand. So any path that ends in a
//! JDBC URL is taken for a datasource, and what stands beside that URL for its settings.

mod datasource;

use std::collections::{BTreeSet, HashMap, HashSet};

use self::datasource::{Datasource, is_pool};
use super::Format;
use super::node::{Key, Node, Place, Problem, split_path};

const SPRING: &[&str] = &["spring", "datasource"];
/// Settings of ours that no other program is likely to have. Ignoring one could misroute a write.
const OURS: [&[&str]; 12] = [
    &["requiretenant"],
    &["unknownkey"],
    &["noreplica"],
    &["stickywindow"],
    &["policy", "module"],
    &["policy", "maps"],
    &["sql", "keys"],
    &["policy", "transactions"],
    &["policy", "trustedkeys"],
    &["catalog", "urltemplate"],
    &["catalog", "within"],
    &["sql", "readfunctions"],
];

struct Leaf<'a> {
    path: Vec<Key>,
    folded: Vec<String>,
    node: &'a Node,
}

impl Leaf<'_> {
    fn starts_with(&self, prefix: &[&str]) -> bool {
        self.folded.len() >= prefix.len() && self.folded.iter().zip(prefix).all(|(ours, theirs)| ours == theirs)
    }

    /// If this is a database's URL, the path of its settings.
    fn datasource(&self) -> Option<&[String]> {
        let (last, mut prefix) = self.folded.split_last()?;
        let url = self.node.text()?.trim();
        let is_ours = matches!(&**last, "url" | "jdbcurl")
            && (url.to_ascii_lowercase().contains("jdbc:") || (is_about_data(prefix) && !url.starts_with("http")))
            && !prefix.iter().any(|part| matches!(&**part, "flyway" | "liquibase" | "r2dbc" | "pointsman"));
        if let [outer @ .., pool] = prefix
            && is_pool(pool)
        {
            prefix = outer;
        }
        is_ours.then_some(prefix)
    }

    /// The setting of ours that this stands for, if it is not one of a datasource.
    fn as_ours(&self) -> Option<(Vec<Key>, Node)> {
        let place = self.node.place;
        if self.starts_with(&["pointsman"]) {
            Some((self.path[1..].to_vec(), self.node.clone()))
        } else if self.starts_with(&["spring", "datasource", "dynamic", "primary"]) {
            Some((split_path("default", place), self.node.clone()))
        } else if self.starts_with(&["spring", "datasource", "dynamic", "strict"]) {
            let is_lenient = self.node.text().is_some_and(|text| text.eq_ignore_ascii_case("false"));
            Some((split_path("unknown_key", place), Node::string(if is_lenient { "default" } else { "error" }, place)))
        } else {
            None
        }
    }
}

fn is_about_data(path: &[String]) -> bool {
    path.iter().any(|part| part.contains("datasource") || part.starts_with("jdbc"))
}

/// The file in our layout, or nothing if it is not in one of Spring's.
pub(super) fn rearrange(written: &Node, format: Format, warnings: &mut Vec<String>) -> Result<Option<Node>, Problem> {
    // Otherwise a misspelt `sources` would be taken for some layout, and the rest of the file ignored.
    let may_be_spring = matches!(format, Format::Yaml | Format::Properties)
        || written.entries().iter().any(|(key, _)| key.folded().split('.').next() == Some("spring"));
    if !may_be_spring || written.get("sources").is_some() {
        return Ok(None);
    }
    let leaves: Vec<Leaf> = (written.flatten().into_iter())
        .map(|(path, node)| Leaf { folded: path.iter().map(Key::folded).collect(), path, node })
        .collect();
    let mut ignored = BTreeSet::new();
    let (paths, mut datasources): (Vec<_>, Vec<_>) = find(&leaves, &mut ignored).into_iter().unzip();
    if datasources.is_empty() && !leaves.iter().any(|leaf| leaf.starts_with(&["spring"])) {
        return Ok(None);
    }
    if let Some(stray) = leaves.iter().find(|leaf| OURS.iter().any(|path| leaf.starts_with(path))) {
        let key = &stray.path[0];
        return Err(key.place.problem(format!(
            "{} would be ignored: put it under `pointsman` in one of Spring's layouts, or else put the sources under `sources`",
            key.shown()
        )));
    }
    distribute(&leaves, &paths, &mut datasources, &mut ignored)?;

    let mut out: Vec<_> = leaves.iter().filter_map(Leaf::as_ours).collect();
    if !out.iter().any(|(path, _)| path.len() == 1 && path[0].folded() == "default")
        && let Some(key) = default(&datasources)
    {
        out.push((split_path("default", key.place), Node::string(&key.text, key.place)));
    }
    let mut places = HashMap::new();
    for datasource in datasources {
        let key = &datasource.key;
        if let Some(Place { line, .. }) = places.insert(key.text.clone(), key.place) {
            let message = format!("the datasource at line {line} is also called {}: give one a `key`", key.shown());
            return Err(key.place.problem(message));
        }
        out.extend(datasource.into_leaves());
    }
    if !ignored.is_empty() {
        let names: Vec<String> = ignored.into_iter().collect();
        warnings.push(format!("these datasource settings have no meaning here, and are ignored: {}", names.join(", ")));
    }
    let out: Vec<_> = out.iter().map(|(path, node)| (&path[..], node.clone())).collect();
    Ok(Some(Node::nest(&out, written.place)))
}

/// Each datasource with its path.
fn find<'l>(leaves: &'l [Leaf], ignored: &mut BTreeSet<String>) -> Vec<(&'l [String], Datasource)> {
    let urls: Vec<_> = leaves.iter().filter_map(|leaf| Some((leaf, leaf.datasource()?))).collect();
    let has_spring_s_own = urls.iter().any(|(leaf, _)| leaf.starts_with(SPRING));
    let (mut found, mut seen) = (Vec::new(), HashSet::new());
    for (leaf, path) in urls {
        // Some library's own database, such as a scheduler's.
        if has_spring_s_own && !is_about_data(&leaf.folded) {
            let dotted: Vec<&str> = leaf.path.iter().map(|key| &*key.text).collect();
            ignored.insert(Key::new(&dotted.join("."), leaf.node.place).shown());
        } else if seen.insert(path) {
            found.push((path, Datasource::new(key_of(&leaf.path[..path.len()], leaf.node.place))));
        }
    }
    found
}

/// Gives each datasource the settings under its path, and then those that stand around it.
fn distribute(
    leaves: &[Leaf],
    paths: &[&[String]],
    datasources: &mut [Datasource],
    ignored: &mut BTreeSet<String>,
) -> Result<(), Problem> {
    let owners: HashMap<&[String], usize> = paths.iter().copied().zip(0..).collect();
    let mut shared: HashMap<&[String], Vec<&Leaf>> = (paths.iter())
        .flat_map(|path| (1..path.len()).map(|depth| &path[..depth]))
        .filter(|around| is_about_data(around))
        .map(|around| (around, Vec::new()))
        .collect();
    for leaf in leaves.iter().filter(|leaf| leaf.as_ours().is_none()) {
        let prefixes = || (0..leaf.folded.len()).rev().map(|depth| &leaf.folded[..depth]);
        if let Some((path, &index)) = prefixes().find_map(|path| owners.get_key_value(path)) {
            datasources[index].take(&leaf.path[path.len()..], leaf.node, ignored)?;
        } else if let Some(around) = prefixes().find(|path| shared.contains_key(path) || *path == SPRING)
            && datasource::can_be_shared(&leaf.path[around.len()..], leaf.node, ignored)?
        {
            // Of each setting one is enough, however often a file repeats it.
            let known = shared.entry(around).or_default();
            known.retain(|other| other.folded != leaf.folded);
            known.push(leaf);
        }
    }
    let spring = SPRING.iter().map(|part| part.to_string()).collect::<Vec<_>>();
    for (path, datasource) in paths.iter().zip(datasources) {
        let has_login = datasource.has_login();
        for around in (1..path.len()).rev().map(|depth| &path[..depth]).chain([&spring[..]]) {
            // A password is not sent to a server that stands elsewhere in the file.
            let has_login = has_login || !path.starts_with(around);
            for leaf in shared.get(around).into_iter().flatten() {
                datasource.inherit(&leaf.path[around.len()..], leaf.node, has_login, ignored)?;
            }
        }
    }
    Ok(())
}

fn default(datasources: &[Datasource]) -> Option<&Key> {
    let primaries = || datasources.iter().filter(|one| !one.has("replica_of")).map(|one| &one.key);
    let named = ["default", "primary", "master"].iter().find_map(|name| primaries().find(|key| key.folded() == *name));
    named.or_else(|| primaries().next())
}

/// The key of the datasource at `path`, unless it has a `key` setting.
fn key_of(path: &[Key], place: Place) -> Key {
    let named = path.iter().rposition(|part| !matches!(&*part.folded(), "spring" | "datasource" | "datasources"));
    let Some(index) = named else { return Key::new("default", place) };
    let name = path[index].text.trim_matches(['[', ']']);
    match index.checked_sub(1) {
        Some(list) if name != path[index].text && name.parse::<usize>().is_ok() => {
            Key::new(&format!("{}{name}", path[list].text), place)
        }
        _ => Key::new(name, place),
    }
}
