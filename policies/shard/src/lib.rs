//! Routes sharded tables by their key, from the context or the statement, and the rest as `standard` does.

mod statement;
#[cfg(test)]
mod tests;

use std::cell::OnceCell;
use std::collections::BTreeMap;

use pointsman_policy::{Access, Choice, Host, Policy, Query, Verb, stable_hash, standard};
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Shard {
    /// The attribute that holds the shard key. Without it, the one that has the column's name.
    attribute: Option<String>,
    /// The column that holds the shard key in each sharded table.
    column: Option<String>,
    /// The sharded tables. If there are none, every table is sharded.
    #[serde(default)]
    tables: Vec<String>,
    /// Tables that every shard has. A statement that names only these goes to its key's or its transaction's.
    #[serde(default)]
    everywhere: Vec<String>,
    #[serde(default)]
    hash: Vec<String>,
    #[serde(default)]
    ranges: Vec<Range>,
    /// Values with a shard of their own. They are looked up before `hash` or `ranges`.
    #[serde(default)]
    list: BTreeMap<String, String>,
    /// Lets a transaction with no key and no hint go where an unsharded table would.
    #[serde(default)]
    keyless_transactions: bool,
    /// Matches each sharded table.
    #[serde(skip)]
    pattern: OnceCell<String>,
    /// Of a choice by `column`.
    #[serde(skip)]
    reason: OnceCell<String>,
}

/// The whole numbers from the end of the range before it, up to but not including `below`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Range {
    below: Option<i64>,
    group: String,
}

impl Policy for Shard {
    fn check(&self) -> Result<(), String> {
        if self.attribute.is_none() && self.column.is_none() {
            return Err("give the `attribute` or the `column` that holds the shard key".into());
        }
        if !self.hash.is_empty() && !self.ranges.is_empty() {
            return Err("give `hash` or `ranges`, not both".into());
        }
        if self.shards().next().is_none() {
            return Err("there are no shards: give `hash`, `ranges` or `list`".into());
        }
        if let Some(index) = (0..self.hash.len()).find(|&index| self.hash[..index].contains(&self.hash[index])) {
            return Err(format!("hash[{index}]: {:?} is given twice", self.hash[index]));
        }
        if let Some(index) = self.tables.iter().position(|table| self.column.is_some() && table.contains(['*', '|'])) {
            return Err(format!("tables[{index}]: give each table's whole name, and no pattern"));
        }
        if let Some(index) = self.everywhere.iter().position(|table| is_among(table, &self.tables)) {
            return Err(format!("everywhere[{index}]: {:?} is also in `tables`", self.everywhere[index]));
        }
        for (index, pair) in self.ranges.windows(2).enumerate() {
            match (pair[0].below, pair[1].below) {
                (None, _) => return Err(format!("ranges[{index}]: only the last range may leave out `below`")),
                (Some(low), Some(high)) if high <= low => {
                    return Err(format!("ranges[{}]: `below` must be above {low}", index + 1));
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn route(&self, query: &Query, host: &dyn Host) -> Result<Choice, String> {
        let attribute = self.attribute();
        let value = host.attribute(attribute);
        if let Some(choice) = self.route_by_statement(value.as_deref(), query, host)? {
            return Ok(choice);
        }
        let mut tables = host.tables();
        let everywhere = tables.extract_if(.., |table| is_among(table, &self.everywhere)).reduce(|first, _| first);
        let sharded = self.sharded_table(&tables, query, host);
        // What a transaction or a procedure runs is not shown, and may name a sharded table.
        let is_hidden = query.verb == Verb::Begin || (self.tables.is_empty() && query.access != Access::Read);
        let Some(value) = value else {
            let choice = standard(query, host);
            return match sharded {
                // Naming a shard is how migrations and reports reach each one.
                _ if query.hint.is_some() && self.is_shard(choice.key(), host) => Ok(choice),
                Some(table) if let Some(column) = &self.column => Err(format!(
                    "{table} is sharded, and the statement does not show its `{column}`: put `{attribute}` in the context. \
                     A statement shows a key of [sql] by `=`, `IN` or an insert, but sqlx hides bound values on MySQL and SQLite"
                )),
                Some(table) => Err(format!("{table} is sharded, and the context has no `{attribute}`")),
                None if query.hint.is_some() => Ok(choice),
                None if let Some(shard) = self.shard_of_transaction(&tables, query, host) => {
                    Ok(Choice::group(shard, "the transaction's shard"))
                }
                None if query.access != Access::Read
                    && tables.is_empty()
                    && let Some(table) = everywhere =>
                {
                    Err(format!(
                        "every shard has {table}, so changing it needs `{attribute}` in the context, or a hint that names a source"
                    ))
                }
                None if !is_hidden => Ok(choice),
                None if query.verb == Verb::Begin && self.takes_keyless(&choice, host) => Ok(choice),
                None => {
                    let what = if query.verb == Verb::Begin { "a transaction" } else { "this statement" };
                    Err(format!("{what} needs `{attribute}` in its context, or a hint that names its source"))
                }
            };
        };
        // The tables in a call's arguments say nothing of those that it works on.
        let is_elsewhere = query.hint.is_some() || (!tables.is_empty() && query.verb != Verb::Call);
        if sharded.is_none() && is_elsewhere && !is_hidden {
            return Ok(standard(query, host));
        }
        let shard = self.shard_of(&value)?;
        match &query.hint {
            None => Ok(Choice::group(shard, ["shard by ", attribute].concat())),
            Some(hint) if is_member(hint, shard, host) || !(sharded.is_some() || self.is_shard(hint, host)) => {
                Ok(standard(query, host))
            }
            Some(hint) => Err(format!("the hint names {hint}, but this `{attribute}` lives on {shard}")),
        }
    }
}

impl Shard {
    fn attribute(&self) -> &str {
        self.attribute.as_deref().or(self.column.as_deref()).unwrap_or_default()
    }

    fn shards(&self) -> impl Iterator<Item = &String> {
        self.hash.iter().chain(self.ranges.iter().map(|range| &range.group)).chain(self.list.values())
    }

    fn is_shard(&self, key: &str, host: &dyn Host) -> bool {
        self.shards().any(|shard| is_member(key, shard, host))
    }

    /// For a statement that any shard could run. What a call works on is not shown.
    fn shard_of_transaction(&self, tables: &[String], query: &Query, host: &dyn Host) -> Option<String> {
        let fits_any = tables.is_empty() && query.verb != Verb::Call;
        fits_any.then(|| host.transaction())?.filter(|group| self.shards().any(|shard| shard == group))
    }

    fn takes_keyless(&self, choice: &Choice, host: &dyn Host) -> bool {
        self.keyless_transactions && !self.is_shard(choice.key(), host)
    }

    fn sharded_table(&self, named: &[String], query: &Query, host: &dyn Host) -> Option<String> {
        let is_sharded = |name: &str| is_among(name, &self.tables);
        if let Some(table) = named.iter().find(|name| self.tables.is_empty() || is_sharded(name)) {
            return Some(table.clone());
        }
        // The host may have missed a table in a statement that it could not read, or reads only in part.
        let may_name_more = named.is_empty() || matches!(query.verb, Verb::Ddl | Verb::Call | Verb::Other);
        if query.access == Access::Unknown || (may_name_more && query.access == Access::Write) {
            return host
                .sql()
                .split(|c: char| !c.is_alphanumeric() && c != '_')
                .find(|word| is_sharded(word))
                .map(str::to_owned);
        }
        None
    }

    fn shard_of(&self, value: &str) -> Result<&str, String> {
        let attribute = self.attribute();
        if let Some(shard) = self.list.get(value) {
            return Ok(shard);
        }
        // Rendezvous hashing: a new shard takes only the values for which it scores highest.
        if let Some(shard) = self.hash.iter().max_by_key(|shard| (stable_hash(&[shard, value]), *shard)) {
            return Ok(shard);
        }
        if self.ranges.is_empty() {
            return Err(format!("no shard is listed for this `{attribute}`"));
        }
        let number: i64 = value.parse().map_err(|_| format!("`{attribute}` must be a whole number"))?;
        let range = self.ranges.iter().find(|range| range.below.is_none_or(|below| number < below));
        range.map(|range| &*range.group).ok_or_else(|| format!("this `{attribute}` is past the last range"))
    }
}

fn is_among(name: &str, tables: &[String]) -> bool {
    tables.iter().any(|table| unqualified(table).eq_ignore_ascii_case(unqualified(name)))
}

fn unqualified(table: &str) -> &str {
    table.rsplit('.').next().unwrap_or(table)
}

fn is_member(key: &str, group: &str, host: &dyn Host) -> bool {
    key == group || host.members(group).iter().any(|member| member.key == key)
}

pointsman_policy::export!(Shard);
