//! What services run SQL on: a typed handle for each sqlx database, and an untyped one.

#[cfg(feature = "_sqlx")]
mod adopt;
#[cfg(feature = "_sqlx")]
mod db;
mod direct;
#[cfg(feature = "_sqlx")]
mod executor;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "sql-server")]
mod sql_server;
mod untyped;

use std::any::Any;
use std::sync::Arc;

#[cfg(feature = "_sqlx")]
pub use self::db::{Backend, Db};
pub use self::direct::Direct;
#[cfg(feature = "sql-server")]
pub use self::sql_server::{SqlServer, SqlServerTransaction};
pub use self::untyped::{Outcome, Untyped};
use crate::context::{Context, Scope};
use crate::dialect::Dialect;
use crate::route::{Origin, Trip};
use crate::statement::{Statement, Statements};

/// A handle for PostgreSQL, in place of a `PgPool`.
#[cfg(feature = "postgres")]
pub type Postgres = Db<sqlx::Postgres>;
/// A handle for MySQL and MariaDB, in place of a `MySqlPool`.
#[cfg(feature = "mysql")]
pub type MySql = Db<sqlx::MySql>;
/// A handle for SQLite, in place of a `SqlitePool`.
#[cfg(feature = "sqlite")]
pub type Sqlite = Db<sqlx::Sqlite>;

/// What every kind of handle is made of.
#[derive(Clone)]
pub(crate) struct Handle {
    origin: Origin,
    context: Context,
    /// Keeps the router's background work going for as long as any handle lives.
    _owner: Option<Arc<dyn Any + Send + Sync>>,
}

impl Handle {
    pub(crate) fn new(origin: Origin, owner: Option<Arc<dyn Any + Send + Sync>>) -> Self {
        Self { origin, context: Context::new(), _owner: owner }
    }

    fn with(&self, context: Context) -> Self {
        Self { context: context.over(&self.context), ..self.clone() }
    }

    /// The facts of a statement that is not being routed.
    fn read(&self, sql: &str, dialect: Dialect) -> Arc<Statement> {
        match &self.origin {
            Origin::Policy(core) => core.snapshot.load().statements.get(sql, dialect),
            Origin::Pinned(_) => Statements::new(&[]).get(sql, dialect),
        }
    }

    /// Call this where a query is made, and the result where it is first polled.
    fn depart(&self, dialect: Option<Dialect>) -> impl FnOnce() -> Trip + Send + use<> {
        let (origin, own, scope) = (self.origin.clone(), self.context.clone(), Scope::current());
        move || Trip::new(origin, dialect, own.over(&scope.settle()))
    }
}

impl std::fmt::Debug for Handle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Handle")
            .field("tenant", &self.context.get_tenant())
            .field("hint", &self.context.get_hint())
            .finish_non_exhaustive()
    }
}
