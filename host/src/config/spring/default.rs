//! Chooses the default source: the one that the file states, or else the likeliest that takes writes.

use std::collections::{HashMap, HashSet};
use std::ptr;

use super::datasource::Datasource;
use super::{Reader, dynamic, flag, word};
use crate::config::node::{Key, Problem, fold};
use crate::config::property_tree::{Property, property_name, shown};

/// `stated` is a library's own word on it.
pub(super) fn choose(
    datasources: &[Datasource],
    stated: Option<Key>,
    reader: &mut Reader,
) -> Result<Option<Key>, Problem> {
    if let Some(key) = dynamic::default(datasources, reader)?.or(stated) {
        return Ok(Some(key));
    } else if let Some(key) = stated_beside(datasources, reader)? {
        return Ok(Some(key));
    }
    let primaries: Vec<_> = datasources.iter().filter(|datasource| !datasource.is_replica()).collect();
    let mut writers: Vec<_> = primaries.iter().filter(|datasource| !is_reader(datasource)).collect();
    writers.sort_by_key(|datasource| datasource.path.iter().any(|part| is_among(LIBRARIES, &part.folded)));
    let called = |is_wanted: &dyn Fn(&str) -> bool| writers.iter().find(|datasource| datasource.names().any(is_wanted));
    let named = ["default", "primary", "master"].iter().find_map(|wanted| called(&|name| fold(name) == *wanted));
    // Where a reader comes first, the order says nothing.
    let by_name = || called(&names_a_writer).filter(|_| primaries.first().is_some_and(|first| is_reader(first)));
    if let Some(datasource) = named.or_else(by_name).or(writers.first()) {
        return Ok(Some(datasource.key.clone()));
    }
    // With several and no default, the operator is asked to name one.
    let [only] = primaries[..] else { return Ok(None) };
    reader
        .remarks
        .warn(format!("the only datasource, {}, seems to be a reader, and writes will go to it", only.key.shown()));
    Ok(Some(only.key.clone()))
}

/// Those that keep their own tables in a datasource of their own.
const LIBRARIES: &str = "activiti batch camunda flowable quartz seata session";
const WRITERS: &str = "default leader main master primary readwrite rw write writer";
const READERS: &str =
    "follower followers read reader readers readonly reads replica replicas ro secondary slave slaves standby";

fn is_among(list: &str, word: &str) -> bool {
    list.split(' ').any(|listed| listed == word)
}

fn is_reader(datasource: &Datasource) -> bool {
    let names = datasource.path.iter().map(|part| &*part.key.text).chain(datasource.names());
    let telling = |name: &&str| names_a_reader(name) || names_a_writer(name);
    datasource.is_marked_as_reader() || names.rev().find(telling).is_some_and(names_a_reader)
}

fn names_a_writer(name: &str) -> bool {
    fold(name).contains("write") || words_in(name).iter().any(|word| is_among(WRITERS, word))
}

/// As `slave1`, `db_ro`, `readpool` and `master_0_slave_1` do, and `thread` and `read-write` do not.
pub(super) fn names_a_reader(name: &str) -> bool {
    let is_reader = |word: &String| {
        let stem = ["datasource", "db", "ds", "pool", "source"]
            .iter()
            .find_map(|affix| word.strip_suffix(affix).or(word.strip_prefix(affix)));
        let runs_on = ["slave", "replica", "standby", "readonly"].iter().any(|part| word.contains(part));
        is_among(READERS, word)
            || stem.is_some_and(|stem| is_among(READERS, stem))
            || (runs_on && !word.contains("replication"))
    };
    let words = words_in(name);
    words.iter().rposition(is_reader) > words.iter().rposition(|word| is_among(WRITERS, word))
}

/// In lower case, cut at capitals and at all that is no letter.
fn words_in(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut was_lower = false;
    for c in name.chars() {
        spaced.extend((std::mem::replace(&mut was_lower, c.is_lowercase()) && c.is_uppercase()).then_some(' '));
        spaced.push(if c.is_alphabetic() { c.to_ascii_lowercase() } else { ' ' });
    }
    spaced.split_whitespace().map(str::to_owned).collect()
}

/// Whether a property has a name by which files give their default, such as `default-datasource`.
pub(super) fn states_one(property: &Property) -> bool {
    let rest = ["default", "primary"].iter().find_map(|start| property.folded.strip_prefix(start));
    let what = rest.map(|rest| rest.trim_start_matches("target").trim_end_matches("name").trim_end_matches("key"));
    property.value.is_some() && matches!(what, Some("" | "datasource" | "source" | "ds" | "db" | "tenant"))
}

/// The one with `primary: true`, or the one that a property such as `default-datasource` names.
fn stated_beside(datasources: &[Datasource], reader: &mut Reader) -> Result<Option<Key>, Problem> {
    let (mut keys, mut above) = (HashMap::new(), HashSet::new());
    for datasource in datasources {
        for switch in
            ["primary", "default", "isprimary", "isdefault"].iter().filter_map(|name| datasource.own.child(name))
        {
            if flag(switch, reader.variables)? == Some(true) {
                return Ok(Some(datasource.key.clone()));
            }
        }
        datasource.names().for_each(|name| _ = keys.entry(property_name(name)).or_insert(&datasource.key));
        above.extend(datasource.path.iter().rev().skip(1).map(|level| ptr::from_ref(*level)));
    }
    let mut stated = Vec::new();
    reader.root.walk(&mut |path| {
        let own = path[path.len() - 1];
        let is_beside = path.iter().rev().nth(1).is_some_and(|level| above.contains(&ptr::from_ref(*level)));
        // A bare `default` elsewhere is about something else.
        if states_one(own) && (is_beside || own.folded.contains("datasource") || own.folded.contains("tenant")) {
            stated.push((own, shown(path), is_beside));
        }
        path[0].folded != "pointsman"
    });
    for (property, path, is_beside) in stated {
        let name = word(property, reader.variables).ok().flatten().unwrap_or_default();
        if let Some(key) = keys.get(&property_name(&name)) {
            return Ok(Some(Key::clone(key)));
        } else if is_beside
            && datasources.len() > 1
            && flag(property, reader.variables).is_ok_and(|flag| flag.is_none())
        {
            reader.remarks.warn(format!("{path} names no datasource in use, so it does not choose the default"));
        }
    }
    Ok(None)
}
