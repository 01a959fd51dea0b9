//! A host and queries for unit tests.

use std::collections::BTreeMap;

use crate::{Access, Host, Member, Query, Verb};

/// A host whose answers a test sets. Its default key is `main`, and it logs to standard error.
#[derive(Clone, Debug, Default, serde::Deserialize)]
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
