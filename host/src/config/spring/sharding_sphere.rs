//! ShardingSphere's rules, from version 3 to 5, in Spring's files and in its own.
//!
//! Its splitting of reads from writes becomes `replica_of`. Its other rules get a warning each.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::datasource::Datasource;
use super::{Reader, texts, word, words};
use crate::config::node::{Key, Problem};
use crate::config::property_tree::{Property, property_name};
use crate::error::quoted;

const WRITER: [&str; 3] = ["writedatasourcename", "masterdatasourcename", "primarydatasourcename"];
const READERS: [&str; 3] = ["readdatasourcenames", "slavedatasourcenames", "replicadatasourcenames"];

/// The keys that show a kind of rule, what it is called, and what follows from its not being applied.
const UNAPPLIED: [(&str, &str, &str); 5] = [
    (
        "actualdatanodes actualdatasources algorithmexpression autotables databasestrategy defaultdatabasestrategy \
         defaulttablestrategy shardingalgorithms shardingcolumn shardingcolumns tablestrategy bindingtables \
         broadcasttables",
        "sharding",
        "every statement goes to the default source, under the table's logical name. The counterpart is the `shard` \
         policy, with `column` and `[sql] keys`. It picks a database, and renames no table",
    ),
    (
        "ciphercolumn cipher encryptor encryptorname encryptors",
        "encryption",
        "values are written and read as they are, in clear text. There is no counterpart: encrypt them in your own \
         types, and use the `rules` policy to refuse what must not reach those tables",
    ),
    ("maskalgorithm maskalgorithms", "masking", "values are read as they are. There is no counterpart"),
    (
        "shadowalgorithms shadowdatasourcename shadowmappings",
        "shadow",
        "test traffic goes to the production source. The counterpart is a rule of the `rules` policy",
    ),
    (
        "autoawaredatasourcename discoverytypes",
        "discovery",
        "each source is a primary. The counterpart is `replica-of`, with `follow-primary`",
    ),
];

fn is_its_own(path: &[&Property]) -> bool {
    path.iter().any(|part| part.folded.starts_with("sharding"))
}

/// The datasources that it opens, of those beside the one at `path`. Nothing if it opens all.
pub(super) fn listed_names(path: &[&Property], reader: &Reader) -> Result<Option<HashSet<String>>, Problem> {
    let [above @ .., around, _] = path else { return Ok(None) };
    let names = around.child("names").or(around.child("name")).filter(|_| is_its_own(above));
    Ok(names
        .map(|names| listed(names, reader))
        .transpose()?
        .filter(|names| !names.is_empty())
        .map(|names| names.iter().map(|name| property_name(name)).collect()))
}

/// A list of names, in which `ds$->{0..2}` stands for three.
fn listed(property: &Property, reader: &Reader) -> Result<Vec<String>, Problem> {
    let range = |name: &str| {
        let name = Some(name).filter(|name| name.len() < 256)?;
        let (start, rest) = name.split_once("$->{").or(name.split_once("${"))?;
        let (range, end) = rest.split_once('}')?;
        let (first, last) = range.split_once("..")?;
        let numbers = first.trim().parse::<u16>().ok()?..=last.trim().parse().ok()?;
        Some(numbers.take(1024).map(|number| format!("{start}{number}{end}")).collect::<Vec<_>>())
    };
    let texts = texts(property);
    if !texts.iter().any(|text| text.contains("..")) {
        return words(property, reader.variables);
    }
    let mut names = Vec::new();
    for name in texts.iter().flat_map(|text| text.split(',')).map(str::trim) {
        let more = range(name).unwrap_or(vec![name.into()]);
        reader.variables.spend(more.len() * (name.len() + 16)).map_err(|cause| property.place().problem(cause))?;
        names.extend(more);
    }
    Ok(names)
}

/// Makes its readers replicas, and gives the default that it states or implies.
pub(super) fn apply(datasources: &mut [Datasource], reader: &mut Reader) -> Result<Option<Key>, Problem> {
    let (mut groups, mut defaults, mut unapplied) = (Vec::new(), Vec::new(), BTreeMap::new());
    reader.root.walk(&mut |path| {
        let own = path[path.len() - 1];
        if own.child("enabled").and_then(Property::text) == Some("false") {
            return false;
        }
        // In its own files, they are at the top.
        let is_rule = is_its_own(path) || path[0].folded.ends_with("rule") || path[0].folded == "rules";
        if let Some(writer) = WRITER.iter().find_map(|name| own.child(name)) {
            let is_named = |part: &&&Property| !matches!(&*part.folded, "props" | "staticstrategy");
            groups.push((path.iter().rev().find(is_named).copied().unwrap_or(own), own, writer));
        } else if is_rule && matches!(&*own.folded, "defaultdatasourcename" | "defaultdatasource") {
            defaults.push(own);
        }
        let shows = |(keys, ..): &&(&str, &str, &str)| is_rule && keys.split_whitespace().any(|key| key == own.folded);
        let is_encryption = is_its_own(path) && own.folded == "encrypt" && !own.children.is_empty();
        if let Some((_, kind, effect)) = UNAPPLIED.iter().find(shows).or(is_encryption.then_some(&UNAPPLIED[1])) {
            unapplied.entry(kind).or_insert((own.key.place, effect));
        }
        path[0].folded != "pointsman"
    });
    for (kind, (place, effect)) in unapplied {
        let line = reader.line(place);
        reader.remarks.warn(format!("ShardingSphere's {kind} rules, at {line}, are not applied: {effect}"));
    }

    let keys: Vec<Key> = datasources.iter().map(|datasource| datasource.key.clone()).collect();
    let indexes: HashMap<String, usize> = keys.iter().map(|key| property_name(&key.text)).zip(0..).collect();
    let find = |name: &str, property: &Property| {
        let message = || format!("{} names {}, which is not a datasource in use", property.key.shown(), quoted(name));
        indexes.get(&property_name(name)).copied().ok_or_else(|| property.place().problem(message()))
    };
    let (mut writers, mut first_writer) = (HashMap::new(), None);
    for (named, rule, writer) in groups.into_iter().filter(|_| !keys.is_empty()) {
        let Some(name) = word(writer, reader.variables)? else { continue };
        let primary = find(&name, writer)?;
        let name = rule.child("name").and_then(Property::text).map_or_else(|| named.folded.clone(), property_name);
        writers.insert(name, primary);
        first_writer.get_or_insert(primary);
        let Some(readers) = READERS.iter().find_map(|name| rule.child(name)) else { continue };
        for name in listed(readers, reader)? {
            // The writer can be among its own readers.
            let replica = Some(find(&name, readers)?).filter(|&index| index != primary);
            let before = replica.and_then(|index| datasources[index].primary.replace(keys[primary].clone()));
            if before.is_some_and(|before| before.text != keys[primary].text) {
                return Err(readers.place().problem(format!("{} is a reader for two writers", quoted(&name))));
            }
        }
    }
    for property in defaults.into_iter().filter(|_| !keys.is_empty()) {
        if let Some(name) = word(property, reader.variables)?.filter(|name| !name.eq_ignore_ascii_case("random")) {
            let index = writers.get(&property_name(&name)).copied().map_or_else(|| find(&name, property), Ok)?;
            return Ok(Some(keys[index].clone()));
        }
    }
    Ok(first_writer.map(|index| keys[index].clone()))
}
