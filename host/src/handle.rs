//! What services run SQL on: [`Db`] for each of sqlx's databases, one for SQL Server, and [`Untyped`].
//!
//! A handle is a router with a context, and owns no connection. For each call it makes a [`Query`],
//! and gives that an [`Operation`](crate::route::Operation) to run on whichever connection it gets.
//!
//! A transaction whose statements the host sees is a [`HeldConnection`](held::HeldConnection), under whichever type.

#[cfg(feature = "_sqlx")]
mod backend;
#[cfg(feature = "_sqlx")]
mod connection;
#[cfg(feature = "_sqlx")]
mod db;
mod direct;
#[cfg(feature = "_sqlx")]
mod executor;
#[cfg(any(feature = "_sqlx", feature = "sql-server"))]
mod held;
#[cfg(feature = "_sqlx")]
mod operations;
#[cfg(feature = "_sqlx")]
mod pools;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "_sqlx")]
mod source;
#[cfg(feature = "sql-server")]
mod sql_server;
mod untyped;

use std::sync::Arc;

use futures_util::future::BoxFuture;

#[cfg(feature = "_sqlx")]
pub use self::backend::Backend;
#[cfg(feature = "_sqlx")]
pub use self::connection::{Connection, PoolConnection, Transaction};
#[cfg(feature = "_sqlx")]
pub use self::db::Db;
pub use self::direct::Direct;
#[cfg(all(feature = "sea-orm", feature = "_sqlx"))]
pub(crate) use self::executor::WithValues;
#[cfg(all(feature = "sea-orm", feature = "_sqlx"))]
pub(crate) use self::held::Level;
#[cfg(feature = "sql-server")]
pub use self::sql_server::{SqlServer, SqlServerTransaction};
pub use self::untyped::{Outcome, Untyped};
use crate::context::{Context, Scope};
use crate::dialect::Dialect;
use crate::route::{Query, Routing};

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
    routing: Routing,
    context: Context,
    /// Keeps the router's background work going for as long as any handle lives.
    owner: Option<Arc<dyn Owner>>,
}

/// The router that a handle was made from, which is a layer above.
pub(crate) trait Owner: Send + Sync {
    fn close(&self) -> BoxFuture<'_, ()>;
}

impl Handle {
    pub(crate) fn new(routing: Routing, owner: Option<Arc<dyn Owner>>) -> Self {
        Self { routing, context: Context::new(), owner }
    }

    fn with(&self, context: Context) -> Self {
        Self { context: context.over(&self.context), ..self.clone() }
    }

    /// Call this where a query is made, since that scope counts too.
    fn pending(&self, dialect: Option<Dialect>) -> PendingQuery {
        PendingQuery {
            routing: self.routing.clone(),
            dialect,
            context: self.context.clone(),
            made_in: Scope::current(),
        }
    }
}

/// A query that has been made, and not yet polled.
struct PendingQuery {
    routing: Routing,
    dialect: Option<Dialect>,
    context: Context,
    made_in: Scope,
}

impl PendingQuery {
    /// Call this where the query is first polled.
    fn start(self) -> Query {
        Query::new(self.routing, self.dialect, self.context.over(&self.made_in.settle()))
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
