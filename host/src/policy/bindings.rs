//! The WIT world in Rust, and the `host` interface behind it.

use std::sync::{Arc, Weak};

use wasmtime::Result;

pub(super) use self::generated::pointsman::policy::types::Query;
pub(crate) use self::generated::pointsman::policy::types::{Choice, Member, Target};
use self::generated::pointsman::policy::{host, types};
pub(super) use self::generated::{Policy as World, PolicyPre as WorldPre};
use super::limits::{CpuUse, MemoryUse};
use super::log::Log;
use super::{Directory, Question};
use crate::context::Context;
use crate::dialect::Dialect;
use crate::statement::{Access, Statement, Verb};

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
    /// The query being decided. Empty during `configure`.
    pub(super) statement: Option<Arc<Statement>>,
    pub(super) context: Context,
    transaction: Option<Arc<str>>,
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
            statement: None,
            context: Context::new(),
            transaction: None,
            directory: Arc::downgrade(directory),
            default_key: directory.default_key().to_owned(),
        }
    }

    #[inline]
    pub(super) fn set_question(&mut self, question: Question) {
        self.statement = Some(Arc::clone(question.statement));
        self.context = question.context.clone();
        self.transaction = question.transaction.cloned();
        if !std::ptr::addr_eq(self.directory.as_ptr(), Arc::as_ptr(question.directory)) {
            self.directory = Arc::downgrade(question.directory);
            question.directory.default_key().clone_into(&mut self.default_key);
        }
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
        Ok(self.directory.upgrade().map(|directory| directory.members(&key, &self.context)).unwrap_or_default())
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
        self.cpu.on_host_call(message.len()).map(|()| self.log.write(message))
    }

    fn transaction(&mut self) -> Result<Option<String>> {
        self.cpu.on_host_call(0).map(|()| self.transaction.as_deref().map(str::to_owned))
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
