//! A host and queries for unit tests.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::{Access, Host, Member, Query, Verb, milliseconds};

/// A host whose answers a test sets. Its default key is `main`, and it logs to standard error.
#[derive(Clone, Debug, Default, serde::Deserialize)]
#[serde(default)]
#[must_use]
pub struct FakeHost {
    sql: String,
    tables: Vec<String>,
    attributes: BTreeMap<String, String>,
    members: BTreeMap<String, Vec<Member>>,
    labels: BTreeMap<String, BTreeMap<String, String>>,
    default_key: Option<String>,
    now_ms: u64,
    transaction: Option<String>,
    appended: Vec<String>,
    rewritten: Vec<String>,
    hides_changes: bool,
    keys: Vec<Key>,
    maps: BTreeMap<String, BTreeMap<String, String>>,
    #[serde(skip)]
    pub(crate) asked: Shared,
}

#[derive(Clone, Debug, serde::Deserialize)]
struct Key {
    table: String,
    column: String,
    known: Vec<String>,
    is_complete: bool,
    sets_unknown: bool,
}

/// What a policy has asked of it.
#[derive(Clone, Debug, Default, serde::Serialize)]
struct Asked {
    labels: Vec<(String, String)>,
    max_lag_ms: Option<u32>,
    timeout_ms: Option<u32>,
    maps: Vec<String>,
}

#[derive(Debug, Default, serde::Serialize)]
pub(crate) struct Shared(Mutex<Asked>);

impl Shared {
    fn get(&self) -> MutexGuard<'_, Asked> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Clone for Shared {
    fn clone(&self) -> Self {
        Self(Mutex::new(self.get().clone()))
    }
}

impl FakeHost {
    /// A host with nothing set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the statement's text. Its tables are set apart.
    pub fn with_sql(self, sql: &str) -> Self {
        Self { sql: sql.into(), ..self }
    }

    /// Adds a table that the statement names.
    pub fn with_table(mut self, table: &str) -> Self {
        self.tables.push(table.into());
        self
    }

    /// Sets an attribute of the context.
    pub fn with_attribute(mut self, name: &str, value: &str) -> Self {
        self.attributes.insert(name.into(), value.into());
        self
    }

    /// Sets the members of a group.
    pub fn with_members(mut self, key: &str, members: Vec<Member>) -> Self {
        self.members.insert(key.into(), members);
        self
    }

    /// Sets a source's label.
    pub fn with_label(mut self, key: &str, name: &str, value: &str) -> Self {
        self.labels.entry(key.into()).or_default().insert(name.into(), value.into());
        self
    }

    /// Sets the key of the default source.
    pub fn with_default_key(self, key: &str) -> Self {
        Self { default_key: Some(key.into()), ..self }
    }

    /// Sets the clock.
    pub fn with_now_ms(self, now_ms: u64) -> Self {
        Self { now_ms, ..self }
    }

    /// Puts the statement in a transaction that is open on this group.
    pub fn with_transaction(self, group: &str) -> Self {
        Self { transaction: Some(group.into()), ..self }
    }

    /// Adds a table that the statement names, and only adds rows to.
    pub fn with_appended(mut self, table: &str) -> Self {
        self.appended.push(table.into());
        self.with_table(table)
    }

    /// Adds a table that the statement names, and may change in any way.
    pub fn with_rewritten(mut self, table: &str) -> Self {
        self.rewritten.push(table.into());
        self.with_table(table)
    }

    /// Makes the statement one that may change any table, as a call does.
    pub fn with_hidden_changes(self) -> Self {
        Self { hides_changes: true, ..self }
    }

    /// Sets all the values that a key has in the rows which the statement can reach.
    pub fn with_values(self, table: &str, column: &str, values: &[&str]) -> Self {
        self.with_key(table, column, values, true, false)
    }

    /// Sets some of them, where there may be others. `sets_unknown` says that it writes one of those.
    pub fn with_known_values(self, table: &str, column: &str, values: &[&str], sets_unknown: bool) -> Self {
        self.with_key(table, column, values, false, sets_unknown)
    }

    /// Adds an entry to a map.
    pub fn with_entry(mut self, map: &str, key: &str, value: &str) -> Self {
        self.maps.entry(map.into()).or_default().insert(key.into(), value.into());
        self
    }

    /// The labels that the policy has preferred, with their values.
    pub fn preferred(&self) -> Vec<(String, String)> {
        self.asked.get().labels.clone()
    }

    /// The lag that the policy has allowed.
    pub fn allowed_lag(&self) -> Option<Duration> {
        self.asked.get().max_lag_ms.map(|ms| Duration::from_millis(ms.into()))
    }

    /// The earliest deadline that the policy has set.
    pub fn time_limit(&self) -> Option<Duration> {
        self.asked.get().timeout_ms.map(|ms| Duration::from_millis(ms.into()))
    }

    fn with_key(mut self, table: &str, column: &str, values: &[&str], is_complete: bool, sets_unknown: bool) -> Self {
        let known = values.iter().map(|&value| value.into()).collect();
        self.keys.push(Key { table: table.into(), column: column.into(), known, is_complete, sets_unknown });
        self
    }

    fn key(&self, table: &str, column: &str) -> Option<&Key> {
        let bare = |table: &str| table.rsplit('.').next().map(str::to_lowercase);
        self.keys.iter().find(|key| bare(&key.table) == bare(table) && key.column.eq_ignore_ascii_case(column))
    }
}

impl crate::sealed::Sealed for FakeHost {}

impl Host for FakeHost {
    fn sql(&self) -> String {
        self.sql.clone()
    }

    fn tables(&self) -> Vec<String> {
        self.tables.clone()
    }

    fn attribute(&self, name: &str) -> Option<String> {
        self.attributes.get(name).cloned()
    }

    fn members(&self, key: &str) -> Vec<Member> {
        self.members.get(key).cloned().unwrap_or_default()
    }

    fn label(&self, key: &str, name: &str) -> Option<String> {
        self.labels.get(key)?.get(name).cloned()
    }

    fn default_key(&self) -> String {
        self.default_key.as_deref().unwrap_or("main").to_owned()
    }

    fn now_ms(&self) -> u64 {
        self.now_ms
    }

    fn log(&self, message: &str) {
        eprintln!("{message}");
    }

    fn transaction(&self) -> Option<String> {
        self.transaction.clone()
    }

    fn names_table(&self, pattern: &str) -> bool {
        self.tables.iter().any(|table| is_match(pattern, table))
    }

    fn may_change(&self, pattern: &str) -> bool {
        self.may_rewrite(pattern) || self.appended.iter().any(|table| could_match(pattern, table))
    }

    fn may_rewrite(&self, pattern: &str) -> bool {
        self.hides_changes || self.rewritten.iter().any(|table| could_match(pattern, table))
    }

    fn values(&self, table: &str, column: &str) -> Option<Vec<String>> {
        self.key(table, column).filter(|key| key.is_complete).map(|key| key.known.clone())
    }

    fn single_value(&self, pattern: &str, column: &str) -> Option<String> {
        let matching = self.tables.iter().filter(|table| is_match(pattern, table));
        let values = matching.map(|table| self.values(table, column)).collect::<Option<Vec<_>>>()?.concat();
        values.first().filter(|first| values.iter().all(|value| value == *first)).cloned()
    }

    fn known_values(&self, table: &str, column: &str) -> Vec<String> {
        self.key(table, column).map(|key| key.known.clone()).unwrap_or_default()
    }

    fn sets_unknown_value(&self, table: &str, column: &str) -> bool {
        self.key(table, column).is_some_and(|key| key.sets_unknown)
    }

    fn lookup(&self, map: &str, key: &str) -> Option<String> {
        self.asked.get().maps.push(map.into());
        self.maps.get(map)?.get(key).cloned()
    }

    fn prefer(&self, label: &str, value: &str) {
        let (labels, pair) = (&mut self.asked.get().labels, (label.into(), value.into()));
        if !labels.contains(&pair) {
            labels.push(pair);
        }
    }

    fn allow_lag(&self, lag: Duration) {
        self.asked.get().max_lag_ms = Some(milliseconds(lag));
    }

    fn limit_time(&self, time: Duration) {
        let timeout = &mut self.asked.get().timeout_ms;
        *timeout = timeout.iter().copied().chain([milliseconds(time)]).min();
    }
}

fn is_match(patterns: &str, table: &str) -> bool {
    let (patterns, table) = (patterns.to_lowercase(), table.to_lowercase());
    let mut names = std::iter::successors(Some(&*table), |name| Some(name.split_once('.')?.1));
    names.any(|name| patterns.split('|').any(|pattern| glob(pattern, name)))
}

/// A table that is named without its schema may be in the pattern's.
fn could_match(patterns: &str, table: &str) -> bool {
    let fits = |(pattern, part): (&str, &str)| part.is_empty() || is_match(pattern, part);
    is_match(patterns, table) || patterns.split('|').any(|pattern| pattern.rsplit('.').zip(table.rsplit('.')).all(fits))
}

impl Query {
    /// A `select` with no context.
    pub fn read() -> Self {
        Self { access: Access::Read, verb: Verb::Select, tenant: None, hint: None, caller: None }
    }

    /// A write with no context.
    pub fn write(verb: Verb) -> Self {
        Self { access: Access::Write, verb, ..Self::read() }
    }

    /// Sets its tenant.
    #[must_use]
    pub fn with_tenant(self, tenant: &str) -> Self {
        Self { tenant: Some(tenant.into()), ..self }
    }

    /// Sets its hint.
    #[must_use]
    pub fn with_hint(self, hint: &str) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    /// Sets its caller.
    #[must_use]
    pub fn with_caller(self, caller: &str) -> Self {
        Self { caller: Some(caller.into()), ..self }
    }
}

/// Whether `text` matches `pattern`, in which `*` stands for any text.
fn glob(pattern: &str, text: &str) -> bool {
    let Some((first, rest)) = pattern.split_once('*') else { return pattern == text };
    let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = text.strip_prefix(first).and_then(|text| text.strip_suffix(last));
    between.and_then(|text| middle.split('*').try_fold(text, |text, part| Some(text.split_once(part)?.1))).is_some()
}
