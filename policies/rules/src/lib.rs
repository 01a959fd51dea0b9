//! Routes by the first rule that matches, and otherwise as `standard` does.

mod pattern;
#[cfg(test)]
mod tests;

use std::cell::{Cell, LazyCell};
use std::collections::BTreeMap;

use pointsman_policy::{Choice, Host, Policy, Query, stable_hash, standard};
use serde::Deserialize;

use self::pattern::{AnyOf, Glob, SqlPattern};

const VERBS: [&str; 9] = ["select", "insert", "update", "delete", "merge", "call", "ddl", "begin", "other"];
const ACCESSES: [&str; 3] = ["read", "write", "unknown"];
/// Patterns search this much well within the default CPU limit. Past it the query is refused,
/// since running out of time would count against the policy, and could roll it back for everyone.
const MAX_SEARCHED_BYTES: usize = 1 << 20;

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

    /// Where a split with no `split_by` has got to, in hundredths of a percent.
    #[serde(skip)]
    turn: Cell<Option<u64>>,
}

impl Policy for Rules {
    fn check(&self) -> Result<(), String> {
        let check =
            |(index, rule): (usize, &Rule)| rule.check().map_err(|cause| format!("{}: {cause}", rule.label(index)));
        self.rules.iter().enumerate().try_for_each(check)
    }

    fn route(&self, query: &Query, host: &dyn Host) -> Result<Choice, String> {
        // Each costs a call to the host, so neither is fetched until a rule asks.
        let tables = LazyCell::new(|| host.tables());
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
            let matches = rule.matches_context(query, host)
                && rule.table.as_ref().is_none_or(|any| tables.iter().any(|table| any.matches(table, Glob::Table)))
                && rule.sql.as_ref().map_or(Ok(true), search)?
                && rule.takes_share(query, host)?;
            if !matches {
                continue;
            }
            let reason = rule.name.clone().unwrap_or_else(|| rule.label(index));
            return match (&rule.group, &rule.source) {
                (Some(key), _) => Ok(Choice::group(key, reason)),
                (_, Some(key)) => Ok(Choice::source(key, reason)),
                _ => Err(rule.refuse.clone().unwrap_or(reason)),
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
        if [&self.group, &self.source, &self.refuse].into_iter().flatten().count() != 1 {
            return Err("give exactly one of `group`, `source` and `refuse`".into());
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

    fn takes_share(&self, query: &Query, host: &dyn Host) -> Result<bool, String> {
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
                return Ok(self.leads_to_transaction(host));
            }
            None => {
                let turn = (self.turn.get().unwrap_or_else(|| host.now_ms()) + STRIDE) % WHOLE;
                self.turn.set(Some(turn));
                turn
            }
        };
        Ok(slot < (percent * 100.0).round() as u64)
    }

    /// A transaction keeps to the side of a split that its first statement put it on.
    fn leads_to_transaction(&self, host: &dyn Host) -> bool {
        let (target, group) = (self.group.as_ref().or(self.source.as_ref()), host.transaction());
        target.zip(group).is_some_and(|(target, group)| {
            *target == group || host.members(&group).iter().any(|member| member.key == *target)
        })
    }
}

pointsman_policy::export!(Rules);
