//! What is doubtful in the settings of a built-in policy. None is an error: a source, say, may be added later.

use std::collections::BTreeSet;

use pointsman::internals::Offline;
use serde_json::Value;

/// As many of a map's values are named as fit a screen.
const MAX_NAMED: usize = 10;

pub(super) fn warnings(offline: &Offline) -> Vec<String> {
    if !offline.policy_name.starts_with("builtin:") {
        return Vec::new();
    }
    let rules = Vec::from_iter(items(&offline.policy_settings, "rules"));
    let of_rules = rules.iter().enumerate().flat_map(|(index, rule)| {
        weaker_form(rule)
            .filter(|_| !is_backed(&rules, index))
            .into_iter()
            .chain(map_faults(rule, offline))
            .map(move |fault| format!("rules[{index}] {fault}"))
    });
    dead_ends(offline).into_iter().chain(of_rules).chain(undeclared_column(offline)).collect()
}

fn items<'a>(settings: &'a Value, name: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    settings[name].as_array().into_iter().flatten()
}

/// Why a key leads nowhere. `takes_writes` says that it has to be a primary.
fn dead_end(key: &str, takes_writes: bool, offline: &Offline) -> Option<&'static str> {
    match offline.sources.iter().find(|source| source.key == key) {
        None if offline.has_catalog => None,
        None => Some("which is not a source"),
        Some(source) if source.replica_of.is_some() && takes_writes => {
            Some("which is a replica, and cannot take a shard's writes")
        }
        Some(_) => None,
    }
}

fn dead_ends(offline: &Offline) -> Vec<String> {
    let settings = &offline.policy_settings;
    let targets =
        items(settings, "rules").chain(items(settings, "ranges")).flat_map(|item| [&item["group"], &item["source"]]);
    let listed = settings["list"].as_object().into_iter().flat_map(|list| list.values());
    let keys: BTreeSet<&str> = targets.chain(items(settings, "hash")).chain(listed).filter_map(Value::as_str).collect();
    let fault = |key| dead_end(key, offline.policy_name == "builtin:shard", offline);
    keys.into_iter().filter_map(|key| Some(format!("the policy's settings name {key:?}, {}", fault(key)?))).collect()
}

fn lists(rule: &Value, field: &str, word: &str) -> bool {
    rule[field] == word || items(rule, field).any(|item| item == word)
}

/// Whether another rule refuses every change that this one misses, before any can route it.
fn is_backed(rules: &[&Value], index: usize) -> bool {
    let refuses_every_change = |rule: &Value| {
        let fields = rule.as_object().into_iter().flat_map(|rule| rule.keys());
        match Vec::from_iter(fields.map(String::as_str).filter(|field| !["name", "refuse"].contains(field)))[..] {
            ["access"] => lists(rule, "access", "write") && lists(rule, "access", "unknown"),
            ["may_change"] => lists(rule, "may_change", "*"),
            _ => false,
        }
    };
    let refusals = rules[index..].iter().take_while(|rule| rule["refuse"].is_string());
    rules[..index].iter().chain(refusals).any(|rule| refuses_every_change(rule))
}

/// For a rule that seems meant to keep a table from changing, and lets some changes through.
fn weaker_form(rule: &Value) -> Option<String> {
    let has = |field: &str, word: &str| lists(rule, field, word);
    let is_plain = ["may_change", "may_rewrite", "sql"].iter().all(|field| rule[field].is_null());
    let has_table = !rule["table"].is_null();
    let by_verb = ["insert", "update", "delete", "merge"].iter().any(|verb| has("verb", verb));
    let by_access = has("access", "write") && (has_table || !has("access", "unknown"));
    if !rule["refuse"].is_string() || !is_plain || !(by_verb || by_access) {
        return None;
    }
    let missed = [
        ("`truncate`", by_verb && !has("verb", "ddl")),
        ("`merge`", by_verb && !has("verb", "merge")),
        ("`call purge()`", has_table || !has("verb", "call")),
        ("`select purge()`", true),
    ];
    let missed: Vec<&str> = missed.into_iter().filter_map(|(what, is_missed)| is_missed.then_some(what)).collect();
    let condition = if by_verb && !has("verb", "insert") { "may_rewrite" } else { "may_change" };
    let table = if has_table { rule["table"].to_string() } else { r#""*""#.into() };
    Some(format!(
        "lets {} through: to refuse anything that may do the same, write `{condition} = {table}`",
        missed.join(", ")
    ))
}

fn map_faults(rule: &Value, offline: &Offline) -> Vec<String> {
    let Some(map) = rule["map"].as_str() else { return Vec::new() };
    let Some(values) = offline.map_values(map) else {
        return vec![format!(
            "consults the map {map:?}, which is not in [policy.maps]: its queries will be unavailable"
        )];
    };
    let faults = values
        .into_iter()
        .filter_map(|key| Some(format!("can get {key:?} from the map {map:?}, {}", dead_end(key, false, offline)?)));
    faults.take(MAX_NAMED).collect()
}

fn undeclared_column(offline: &Offline) -> Option<String> {
    let column = offline.policy_settings["column"].as_str()?;
    (!offline.keys.iter().any(|key| key.eq_ignore_ascii_case(column))).then(|| {
        format!("the policy's `column` is not in [sql] keys, so no statement shows it: add `keys = {{ {column} = \"integer\" }}`, or \"text\" or \"uuid\"")
    })
}
