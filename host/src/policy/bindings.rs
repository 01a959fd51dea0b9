//! The WIT world in Rust, and the `host` interface behind it.

use std::sync::{Arc, Weak};
use std::time::Duration;

use wasmtime::{Result, bail};

pub(super) use self::generated::pointsman::policy::types::Query;
pub(crate) use self::generated::pointsman::policy::types::{Member, Target};
use self::generated::pointsman::policy::{host, types};
pub(super) use self::generated::{Policy as World, PolicyPre as WorldPre};
use super::limits::{CpuUse, MemoryUse};
use super::log::Log;
use super::preferences::{MAX_LABELS, Preferences};
use super::{Directory, MAX_TEXT_BYTES, Question, hides_changes, sanitize, tables};
use crate::context::Context;
use crate::dialect::Dialect;
use crate::statement::{Access, Keys, Parameters, Statement, Verb};

mod generated {
    wasmtime::component::bindgen!({
        world: "policy",
        imports: { default: trappable },
        ownership: Borrowing { duplicate_if_necessary: true },
        additional_derives: [PartialEq],
    });
}

/// What the host keeps for one instance.
pub(super) struct InstanceState {
    pub(super) cpu: CpuUse,
    pub(super) memory: MemoryUse,
    pub(super) log: Arc<Log>,
    /// Printed text that has not reached the end of its line.
    pub(super) printed: Vec<u8>,
    /// What it last passed to `log` in this call. A language's runtime says there why it is about to trap.
    pub(super) last_logged: Option<String>,
    /// The query being decided. Empty during `configure`.
    pub(super) statement: Option<Arc<Statement>>,
    pub(super) context: Context,
    parameters: Parameters,
    transaction: Option<Arc<str>>,
    /// What the policy has asked for, for this query.
    pub(super) preferences: Option<Box<Preferences>>,
    /// Why a map that it consulted for this query could not answer.
    pub(super) missing_map: Option<String>,
    /// Weak, so that an idle thread's instance does not keep an old table's pools open.
    directory: Weak<dyn Directory>,
    /// A copy, since upgrading `directory` would make threads contend on every decision.
    default_key: String,
}

impl InstanceState {
    pub(super) fn new(memory: MemoryUse, log: Arc<Log>, directory: &Arc<dyn Directory>) -> Self {
        Self {
            cpu: CpuUse::default(),
            memory,
            log,
            printed: Vec::new(),
            last_logged: None,
            statement: None,
            context: Context::new(),
            transaction: None,
            parameters: Parameters::default(),
            preferences: None,
            missing_map: None,
            directory: Arc::downgrade(directory),
            default_key: directory.default_key().to_owned(),
        }
    }

    #[inline]
    pub(super) fn set_question(&mut self, question: Question) {
        self.statement = Some(Arc::clone(question.statement));
        self.context = question.context.clone();
        self.transaction = question.transaction.cloned();
        self.parameters.set(question.parameters);
        if !std::ptr::addr_eq(self.directory.as_ptr(), Arc::as_ptr(question.directory)) {
            self.directory = Arc::downgrade(question.directory);
            question.directory.default_key().clone_into(&mut self.default_key);
        }
    }

    /// The statement's keys, for a call whose work grows with its text.
    #[inline]
    fn keys(&mut self, names: [&str; 2]) -> Result<Option<(&Keys, &Parameters)>> {
        let keys = self.statement.as_ref().and_then(|statement| statement.keys.as_deref());
        self.cpu.on_host_call(names[0].len() + names[1].len() + keys.map_or(0, Keys::cost))?;
        Ok(keys.map(|keys| (keys, &self.parameters)))
    }

    /// The statement, for a call that matches `pattern` with its tables.
    #[inline]
    fn tables_for(&mut self, pattern: &str) -> Result<Option<&Statement>> {
        let tables = self.statement.as_ref().map_or(0, |statement| statement.facts.tables.len());
        self.cpu.on_host_call(pattern.len() + 64 * tables).map(|()| self.statement.as_deref())
    }

    /// Nothing during `configure`, which has no query to ask anything for.
    fn preferences(&mut self) -> Result<Option<&mut Preferences>> {
        self.cpu.on_host_call(0)?;
        Ok(self.statement.is_some().then(|| &mut **self.preferences.get_or_insert_default()))
    }
}

impl types::Host for InstanceState {}

impl host::Host for InstanceState {
    fn sql(&mut self) -> Result<String> {
        Ok(self.statement.as_ref().map(|statement| statement.text.to_string()).unwrap_or_default())
    }

    fn tables(&mut self) -> Result<Vec<String>> {
        Ok(self.statement.as_ref().map(|statement| statement.facts.tables.clone()).unwrap_or_default())
    }

    fn attribute(&mut self, name: String) -> Result<Option<String>> {
        self.cpu.on_host_call(name.len())?;
        Ok(self.context.get_attribute(&name).map(str::to_owned))
    }

    fn members(&mut self, key: String) -> Result<Vec<Member>> {
        self.cpu.on_host_call(key.len())?;
        let max_lag = self.preferences.as_ref().and_then(|preferences| preferences.max_lag);
        Ok(self
            .directory
            .upgrade()
            .map(|directory| directory.members(&key, &self.context, max_lag))
            .unwrap_or_default())
    }

    fn label(&mut self, key: String, name: String) -> Result<Option<String>> {
        self.cpu.on_host_call(key.len() + name.len())?;
        Ok(self.directory.upgrade().and_then(|directory| directory.label(&key, &name)))
    }

    fn default_key(&mut self) -> Result<String> {
        Ok(self.default_key.clone())
    }

    fn now_ms(&mut self) -> Result<u64> {
        self.cpu.on_host_call(0).map(|()| crate::clock::unix_millis())
    }

    fn log(&mut self, message: String) -> Result<()> {
        self.cpu.on_host_call(message.len())?;
        self.last_logged = Some(crate::error::clip(&message, MAX_TEXT_BYTES).to_owned());
        self.log.write(message);
        Ok(())
    }

    fn transaction(&mut self) -> Result<Option<String>> {
        self.cpu.on_host_call(0).map(|()| self.transaction.as_deref().map(str::to_owned))
    }

    fn names_table(&mut self, pattern: String) -> Result<bool> {
        Ok(self
            .tables_for(&pattern)?
            .is_some_and(|statement| tables::matching(&pattern, &statement.facts.tables).next().is_some()))
    }

    fn may_change(&mut self, pattern: String) -> Result<bool> {
        let appends = |statement: &Statement| tables::any_could_match(&pattern, &statement.facts.changes.appended);
        Ok(self.tables_for(&pattern)?.is_some_and(appends) || self.may_rewrite(pattern)?)
    }

    fn may_rewrite(&mut self, pattern: String) -> Result<bool> {
        let is_in_transaction = self.transaction.is_some();
        Ok(self.tables_for(&pattern)?.is_some_and(|statement| {
            hides_changes(statement, is_in_transaction)
                || tables::any_could_match(&pattern, &statement.facts.changes.rewritten)
        }))
    }

    fn values(&mut self, table: String, column: String) -> Result<Option<Vec<String>>> {
        let values = self.keys([&table, &column])?.and_then(|(keys, bound)| keys.values(&table, &column, bound));
        Ok(values.map(|values| values.into_iter().map(String::from).collect()))
    }

    fn single_value(&mut self, pattern: String, column: String) -> Result<Option<String>> {
        self.keys([&pattern, &column])?;
        self.tables_for(&pattern)?;
        let single = |statement: &Statement| {
            let tables = tables::matching(&pattern, &statement.facts.tables);
            statement.keys.as_ref()?.single_value(tables, &column, &self.parameters)
        };
        Ok(self.statement.as_deref().and_then(single).map(String::from))
    }

    fn known_values(&mut self, table: String, column: String) -> Result<Vec<String>> {
        let values = self.keys([&table, &column])?.map(|(keys, bound)| keys.known_values(&table, &column, bound));
        Ok(values.into_iter().flatten().map(String::from).collect())
    }

    fn sets_unknown_value(&mut self, table: String, column: String) -> Result<bool> {
        Ok(self.keys([&table, &column])?.is_some_and(|(keys, bound)| keys.sets_unknown_value(&table, &column, bound)))
    }

    fn lookup(&mut self, map: String, key: String) -> Result<Option<String>> {
        self.cpu.on_host_call(map.len() + key.len())?;
        let Some(directory) = self.directory.upgrade().filter(|_| self.statement.is_some()) else {
            bail!("it called `lookup`, which only `route` may do, since a map changes while the policy runs");
        };
        let found = directory.maps().lookup(&map, &key).map(|value| value.map(str::to_owned));
        Ok(found.unwrap_or_else(|cause| {
            self.missing_map = Some(cause);
            None
        }))
    }

    fn prefer(&mut self, mut label: String, mut value: String) -> Result<()> {
        self.cpu.on_host_call(label.len() + value.len())?;
        let Some(Preferences { labels, .. }) = self.preferences()? else { return Ok(()) };
        [&mut label, &mut value].into_iter().for_each(sanitize);
        let pair = (label, value);
        if !labels.contains(&pair) {
            labels.push(pair);
        }
        if labels.len() > MAX_LABELS {
            bail!("it prefers more than the limit of {MAX_LABELS} labels");
        }
        Ok(())
    }

    fn allow_lag(&mut self, ms: u32) -> Result<()> {
        if let Some(preferences) = self.preferences()? {
            preferences.max_lag = Some(Duration::from_millis(ms.into()));
        }
        Ok(())
    }

    fn limit_time(&mut self, ms: u32) -> Result<()> {
        if let Some(Preferences { timeout, .. }) = self.preferences()? {
            *timeout = timeout.iter().copied().chain([Duration::from_millis(ms.into())]).min();
        }
        Ok(())
    }
}

impl<'a> From<Question<'a>> for Query<'a> {
    #[inline]
    fn from(Question { statement, context, .. }: Question<'a>) -> Self {
        Self {
            access: match statement.facts.access {
                Access::Read => types::Access::Read,
                Access::Write => types::Access::Write,
                Access::Unknown => types::Access::Unknown,
            },
            verb: match statement.facts.verb {
                Verb::Select => types::Verb::Select,
                Verb::Insert => types::Verb::Insert,
                Verb::Update => types::Verb::Update,
                Verb::Delete => types::Verb::Delete,
                Verb::Merge => types::Verb::Merge,
                Verb::Call => types::Verb::Call,
                Verb::Ddl => types::Verb::Ddl,
                Verb::Begin => types::Verb::Begin,
                Verb::Other => types::Verb::Other,
            },
            tenant: context.get_tenant(),
            hint: context.get_hint(),
            caller: context.get_caller(),
        }
    }
}

impl From<Dialect> for types::Dialect {
    fn from(dialect: Dialect) -> Self {
        match dialect {
            Dialect::Postgres => Self::Postgres,
            Dialect::MySql => Self::Mysql,
            Dialect::Sqlite => Self::Sqlite,
            Dialect::SqlServer => Self::SqlServer,
        }
    }
}

impl Target {
    pub(crate) fn key(&self) -> &str {
        let (Self::Source(key) | Self::Group(key)) = self;
        key
    }
}
