//! Chooses the default source: the one that the file states, or else the likeliest that takes writes.

use std::collections::{HashMap, HashSet};
use std::ptr;

use super::datasource::Datasource;
use super::naming::{names_a_reader, names_a_writer, states_a_default};
use super::{Reader, dynamic, flag, word};
use crate::config::node::{Key, Problem, fold, is_among};
use crate::config::property_tree::{property_name, shown};

/// Those that keep their own tables in a datasource of their own.
const LIBRARIES: &str = "activiti batch camunda flowable quartz seata session";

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

fn is_reader(datasource: &Datasource) -> bool {
    let names = datasource.path.iter().map(|part| &*part.key.text).chain(datasource.names());
    let telling = |name: &&str| names_a_reader(name) || names_a_writer(name);
    datasource.is_marked_as_reader() || names.rev().find(telling).is_some_and(names_a_reader)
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
        if states_a_default(own) && (is_beside || own.folded.contains("datasource") || own.folded.contains("tenant")) {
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
