//! What people mean by the names that they give to datasources, and to the properties that choose one.

use crate::config::node::{fold, is_among};
use crate::config::property_tree::Property;

const WRITERS: &str = "default leader main master primary readwrite rw write writer";
const READERS: &str =
    "follower followers read reader readers readonly reads replica replicas ro secondary slave slaves standby";

pub(super) fn names_a_writer(name: &str) -> bool {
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
pub(super) fn states_a_default(property: &Property) -> bool {
    let rest = ["default", "primary"].iter().find_map(|start| property.folded.strip_prefix(start));
    let what = rest.map(|rest| rest.trim_start_matches("target").trim_end_matches("name").trim_end_matches("key"));
    property.value.is_some() && matches!(what, Some("" | "datasource" | "source" | "ds" | "db" | "tenant"))
}
