//! Chooses the default source: the one that the file states, or else the likeliest that takes writes.

use std::collections::HashMap;
use std::ptr;

use super::datasource::Datasource;
use super::{Reader, dynamic, flag, word};
use crate::config::node::{Key, Problem, fold};
use crate::config::property_tree::Property;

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
    let writers: Vec<_> = primaries.iter().filter(|datasource| !is_reader(datasource)).map(|one| &one.key).collect();
    let named =
        ["default", "primary", "master"].iter().find_map(|name| writers.iter().find(|key| key.folded() == *name));
    // Where a reader comes first, the order says nothing.
    let is_writer_s = |key: &&&Key| words_in(&key.text).iter().any(|word| is_among(WRITERS, word));
    let by_name =
        || writers.iter().find(is_writer_s).filter(|_| primaries.first().is_some_and(|first| is_reader(first)));
    if let Some(key) = named.or_else(by_name).or(writers.first()) {
        return Ok(Some(Key::clone(key)));
    }
    // With several and no default, the operator is asked to name one.
    let [only] = primaries[..] else { return Ok(None) };
    reader
        .remarks
        .warn(format!("the only datasource, {}, seems to be a reader, and writes will go to it", only.key.shown()));
    Ok(Some(only.key.clone()))
}

const WRITERS: &str = "default leader main master primary readwrite rw write writer";
const READERS: &str =
    "follower followers read reader readers readonly reads replica replicas ro secondary slave slaves standby";

fn is_among(list: &str, word: &str) -> bool {
    list.split(' ').any(|listed| listed == word)
}

fn is_reader(datasource: &Datasource) -> bool {
    let names = datasource.path.iter().map(|part| &*part.key.text).chain([&*datasource.key.text]);
    let telling = |name: &&str| names_a_reader(name) || words_in(name).iter().any(|word| is_among(WRITERS, word));
    datasource.is_marked_as_reader() || names.rev().find(telling).is_some_and(names_a_reader)
}

/// As `slave1`, `db_ro` and `readDataSource` do, and `thread` and `read-write` do not.
pub(super) fn names_a_reader(name: &str) -> bool {
    let folded = fold(name);
    let runs_on =
        ["slave", "replica", "standby", "readonly", "readdb", "dbread"].iter().any(|word| folded.contains(word));
    let names_both = ["write", "master", "replication"].iter().any(|word| folded.contains(word));
    (runs_on || words_in(name).iter().any(|word| is_among(READERS, word)))
        && !(names_both && folded.len() > 5 && !ends_as_reader(name))
}

/// As in `ds_master_0_slave_1`.
fn ends_as_reader(name: &str) -> bool {
    words_in(name).last().is_some_and(|word| is_among(READERS, word))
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
    property.value.is_some() && matches!(what, Some("" | "datasource" | "source" | "ds" | "db"))
}

/// The one with `primary: true`, or the one that is named by a property beside or above them.
fn stated_beside(datasources: &[Datasource], reader: &Reader) -> Result<Option<Key>, Problem> {
    let mut levels = HashMap::new();
    for datasource in datasources {
        for switch in
            ["primary", "default", "isprimary", "isdefault"].iter().filter_map(|name| datasource.own.child(name))
        {
            if flag(switch, reader.variables)? == Some(true) {
                return Ok(Some(datasource.key.clone()));
            }
        }
        for (depth, level) in datasource.path.iter().enumerate().rev().skip(1) {
            let (_, keys) =
                levels.entry((std::cmp::Reverse(depth), ptr::from_ref(*level))).or_insert((*level, HashMap::new()));
            keys.entry(datasource.key.folded()).or_insert(&datasource.key);
        }
    }
    let mut levels = Vec::from_iter(levels);
    levels.sort_by_key(|((depth, _), (level, _))| (*depth, level.key.place));
    for (_, (level, keys)) in levels {
        for property in level.children.iter().filter(|property| states_one(property)) {
            if let Some(key) = word(property, reader.variables)?.and_then(|name| keys.get(&fold(&name))) {
                return Ok(Some(Key::clone(key)));
            }
        }
    }
    Ok(None)
}
