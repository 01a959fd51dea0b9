//! Routes by the first rule that matches, and otherwise as `standard` does.

mod pattern;
#[cfg(test)]
mod tests;
mod time;

use std::cell::{Cell, LazyCell, OnceCell};
use std::collections::BTreeMap;

use pointsman_policy::{Choice, Host, Policy, Query, stable_hash, standard};
use serde::Deserialize;

use self::pattern::{AnyOf, Glob, SqlPattern};
use self::time::Time;

const VERBS: [&str; 9] = ["select", "insert", "update", "delete", "merge", "call", "ddl", "begin", "other"];
const ACCESSES: [&str; 3] = ["read", "write", "unknown"];
/// Patterns search this much well within the default CPU limit. Past it the query is refused,
/// since running out of time would count against the policy, and could roll it back for everyone.
const MAX_SEARCHED_BYTES: usize = 1 << 20;
/// The host's limit.
const MAX_PREFERRED: usize = 16;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rules {
    #[serde(default)]
    rules: Vec<Rule>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rule {
    name: Option<String>,

    caller: Option<AnyOf>,
    table: Option<AnyOf>,
    may_change: Option<AnyOf>,
    may_rewrite: Option<AnyOf>,
    verb: Option<AnyOf>,
    access: Option<AnyOf>,
    tenant: Option<AnyOf>,
    #[serde(default)]
    attribute: BTreeMap<String, AnyOf>,
    sql: Option<SqlPattern>,
    percent: Option<f64>,
    /// `tenant`, or the name of an attribute, whose value keeps a query on one side of the split.
    split_by: Option<String>,

    group: Option<String>,
    source: Option<String>,
    refuse: Option<String>,
    /// A map whose values are groups.
    map: Option<String>,
    /// `tenant`, or the name of an attribute, whose value is looked up in `map`.
    by: Option<String>,

    #[serde(default)]
    prefer: BTreeMap<String, AnyOf>,
    max_lag: Option<Time>,
    timeout: Option<Time>,

    /// Where a split with no `split_by` has got to, in hundredths of a percent.
    #[serde(skip)]
    turn: Cell<Option<u64>>,
    #[serde(skip)]
    reason: OnceCell<String>,
}

impl Policy for Rules {
    fn check(&self) -> Result<(), String> {
        let check =
            |(index, rule): (usize, &Rule)| rule.check().map_err(|cause| format!("{}: {cause}", rule.label(index)));
        self.rules.iter().enumerate().try_for_each(check)
    }

    fn route(&self, query: &Query, host: &dyn Host) -> Result<Choice, String> {
        // It costs a copy, so it is not fetched until a rule asks.
        let sql = LazyCell::new(|| host.sql());
        let mut searched = 0;
        for (index, rule) in self.rules.iter().enumerate() {
            let search = |pattern: &SqlPattern| {
                searched += sql.len();
                if searched > MAX_SEARCHED_BYTES {
                    return Err(format!("{}: the statement is too long for so many `sql` patterns", rule.label(index)));
                }
                pattern.is_found_in(&sql)
            };
            if !(rule.matches_context(query, host)
                && rule.matches_tables(host)
                && rule.sql.as_ref().map_or(Ok(true), search)?)
            {
                continue;
            }
            let key = match &rule.map {
                Some(map) => match rule.look_up(map, query, host) {
                    None => continue,
                    found => found,
                },
                None => rule.group.as_ref().or(rule.source.as_ref()).cloned(),
            };
            if !rule.takes_share(key.as_deref(), query, host)? {
                continue;
            }
            let reason = rule.name.as_ref().unwrap_or_else(|| rule.reason.get_or_init(|| rule.label(index)));
            rule.ask_for_preferences(host);
            return match key {
                Some(key) if rule.source.is_some() => Ok(Choice::source(key, reason)),
                Some(key) => Ok(Choice::group(key, reason)),
                None => Err(rule.refuse.as_ref().unwrap_or(reason).clone()),
            };
        }
        Ok(standard(query, host))
    }
}

impl Rule {
    fn label(&self, index: usize) -> String {
        match &self.name {
            Some(name) => format!("rules[{index}] ({name})"),
            None => format!("rules[{index}]"),
        }
    }

    fn check(&self) -> Result<(), String> {
        let has_preferences = !self.prefer.is_empty() || self.max_lag.is_some() || self.timeout.is_some();
        let faults = [
            (
                [&self.group, &self.source, &self.map, &self.refuse].into_iter().flatten().count() != 1,
                "give exactly one of `group`, `source`, `map` and `refuse`",
            ),
            (
                self.map.is_some() != self.by.is_some(),
                "`map` goes with `by`, which is \"tenant\" or the name of an attribute",
            ),
            (
                has_preferences && self.group.is_none() && self.map.is_none(),
                "`prefer`, `max_lag` and `timeout` go with `group` or `map`",
            ),
            (self.timeout.is_some_and(|timeout| timeout.0.as_millis() == 0), "`timeout` must be at least 1ms"),
            (
                self.prefer.values().map(|any| any.0.len()).sum::<usize>() > MAX_PREFERRED,
                "`prefer` can have 16 labels at most",
            ),
            // It holds for every call, whatever that is for.
            (
                (self.may_change.is_some() || self.may_rewrite.is_some()) && self.refuse.is_none(),
                "`may_change` and `may_rewrite` go with `refuse`: to route by a table, use `table`",
            ),
        ];
        if let Some((_, fault)) = faults.into_iter().find(|(is_so, _)| *is_so) {
            return Err(fault.into());
        }
        for (field, given, known) in [("verb", &self.verb, &VERBS[..]), ("access", &self.access, &ACCESSES[..])] {
            if let Some(wrong) = given.iter().flat_map(|any| &any.0).find(|word| !known.contains(&word.as_str())) {
                return Err(format!("`{field}` cannot be {wrong:?}: use {}", known.join(", ")));
            }
        }
        match self.percent {
            Some(percent) if !(0.0..=100.0).contains(&percent) => Err("`percent` must be from 0 to 100".into()),
            None if self.split_by.is_some() => Err("`split_by` needs a `percent`".into()),
            _ => Ok(()),
        }
    }

    fn matches_context(&self, query: &Query, host: &dyn Host) -> bool {
        let test = |wanted: &Option<AnyOf>, value: Option<&str>, glob| {
            wanted.as_ref().is_none_or(|any| value.is_some_and(|value| any.matches(value, glob)))
        };
        test(&self.verb, Some(VERBS[query.verb as usize]), Glob::Whole)
            && test(&self.access, Some(ACCESSES[query.access as usize]), Glob::Whole)
            && test(&self.tenant, query.tenant.as_deref(), Glob::Whole)
            && test(&self.caller, query.caller.as_deref(), Glob::Path)
            && self
                .attribute
                .iter()
                .all(|(name, any)| host.attribute(name).is_some_and(|value| any.matches(&value, Glob::Whole)))
    }

    fn matches_tables(&self, host: &dyn Host) -> bool {
        let test = |wanted: &Option<AnyOf>, holds: &dyn Fn(&str) -> bool| {
            wanted.as_ref().is_none_or(|any| any.0.iter().any(|pattern| holds(pattern)))
        };
        test(&self.table, &|pattern| host.names_table(pattern))
            && test(&self.may_change, &|pattern| host.may_change(pattern))
            && test(&self.may_rewrite, &|pattern| host.may_rewrite(pattern))
    }

    fn look_up(&self, map: &str, query: &Query, host: &dyn Host) -> Option<String> {
        match self.by.as_deref()? {
            "tenant" => host.lookup(map, query.tenant.as_ref()?),
            attribute => host.lookup(map, &host.attribute(attribute)?),
        }
    }

    fn ask_for_preferences(&self, host: &dyn Host) {
        for (label, any) in &self.prefer {
            any.0.iter().for_each(|value| host.prefer(label, value));
        }
        self.max_lag.into_iter().for_each(|lag| host.allow_lag(lag.0));
        self.timeout.into_iter().for_each(|time| host.limit_time(time.0));
    }

    /// `key` is where the rule leads.
    fn takes_share(&self, key: Option<&str>, query: &Query, host: &dyn Host) -> Result<bool, String> {
        const WHOLE: u64 = 10_000;
        /// Coprime with `WHOLE` and near its golden section, so that turns spread evenly.
        const STRIDE: u64 = 6_181;
        let Some(percent) = self.percent else { return Ok(true) };
        let slot = match self.split_by.as_deref() {
            Some(name) => {
                let value = if name == "tenant" { query.tenant.clone() } else { host.attribute(name) };
                stable_hash(&[&value.ok_or_else(|| format!("traffic is split by `{name}`, which this query lacks"))?])
                    % WHOLE
            }
            None if 0.0 < percent && percent < 100.0 && self.refuse.is_none() && host.transaction().is_some() => {
                return Ok(key.is_some_and(|key| leads_to_transaction(key, host)));
            }
            None => {
                let turn = (self.turn.get().unwrap_or_else(|| host.now_ms()) + STRIDE) % WHOLE;
                self.turn.set(Some(turn));
                turn
            }
        };
        Ok(slot < (percent * 100.0).round() as u64)
    }
}

/// A transaction keeps to the side of a split that its first statement put it on.
fn leads_to_transaction(key: &str, host: &dyn Host) -> bool {
    host.transaction().is_some_and(|group| key == group || host.members(&group).iter().any(|member| member.key == key))
}

pointsman_policy::export!(Rules);
