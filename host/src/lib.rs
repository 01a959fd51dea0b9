#![doc = include_str!("../README.md")]
#![cfg_attr(docsrs, feature(doc_cfg))]
#![cfg_attr(
    not(all(feature = "internals", feature = "admin", feature = "postgres", feature = "mysql", feature = "sqlite")),
    allow(
        dead_code,
        unused_imports,
        unreachable_pub,
        reason = "a build with every feature finds what is truly unused"
    )
)]

mod adapters;
#[cfg(feature = "admin")]
mod admin;
mod clock;
mod config;
mod context;
mod control;
mod dialect;
mod engine;
mod error;
mod files;
mod handle;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod key_type;
mod policy;
mod pool;
mod position;
#[cfg(any(feature = "admin", feature = "internals"))]
mod request;
mod route;
mod router;
mod server;
mod source;
mod startup;
mod statement;
mod store;
mod sync;

/// Runs an async function, or every async function of an `impl` block, in a [`Context`].
///
/// It sets the caller to the item's path, such as `shop::reports::monthly` or
/// `shop::Ledger::post`, so a policy can route by it with no key in the code. It also takes:
///
/// - `using = KEY`: the hint.
/// - `tenant = EXPRESSION`: the tenant.
/// - `attrs(name = EXPRESSION, ...)`: attributes.
///
/// Each value is anything that has `AsRef<str>` or `Display`, and may use the function's
/// arguments. What a function's own attribute sets wins over its block's. The function stays in
/// its caller's session, so each reads what the other has written.
///
/// ```
/// struct Orders(pointsman::Sqlite);
///
/// #[pointsman::route(using = "reports")]
/// impl Orders {
///     async fn count(&self) -> sqlx::Result<i64> {
///         sqlx::query_scalar("select count(*) from orders").fetch_one(&self.0).await
///     }
///
///     #[pointsman::route(using = "main", attrs(customer = id))]
///     async fn forget(&self, id: i64) -> sqlx::Result<()> {
///         sqlx::query("delete from orders where customer = $1").bind(id).execute(&self.0).await?;
///         Ok(())
///     }
/// }
/// ```
///
/// A context lasts while a future runs, so the function has to be async:
///
/// ```compile_fail
/// #[pointsman::route(using = "reports")]
/// fn count() {}
/// ```
#[cfg(feature = "macros")]
pub use pointsman_macros::route;
/// The driver whose rows and parameters [`SqlServer`] uses.
#[cfg(feature = "sql-server")]
pub use tiberius;

#[cfg(feature = "actix-web")]
pub use self::adapters::actix::ContextMiddleware;
#[cfg(feature = "macros")]
#[doc(hidden)]
pub use self::adapters::attribute as __private;
#[cfg(all(feature = "sea-orm", feature = "_sqlx"))]
pub use self::adapters::sea_orm::{Orm, OrmBackend, OrmTransaction};
#[cfg(feature = "tower")]
pub use self::adapters::tower::{ContextBody, ContextLayer, ContextService};
pub use self::config::{
    Catalog, Credentials, Map, NoReplica, OnFailure, Policy, Pooler, Source, Transactions, UnknownKey,
};
pub use self::context::{Context, Session};
pub use self::dialect::Dialect;
pub use self::error::{BoxError, ConfigError, ConfigErrorKind, RouteError, RouteErrorKind};
#[cfg(feature = "mysql")]
pub use self::handle::MySql;
#[cfg(feature = "postgres")]
pub use self::handle::Postgres;
#[cfg(feature = "sqlite")]
pub use self::handle::Sqlite;
#[cfg(feature = "_sqlx")]
pub use self::handle::{Backend, Connection, Db, PoolConnection, Transaction};
pub use self::handle::{Direct, Outcome, Untyped};
#[cfg(feature = "sql-server")]
pub use self::handle::{SqlServer, SqlServerTransaction};
pub use self::key_type::KeyType;
pub use self::policy::Difference;
pub use self::route::Route;
pub use self::router::{
    Builder, MapStatus, Policies, PolicyStatus, ReasonStatus, Router, ShadowStatus, SourceStatus, Sources,
    VersionStatus,
};
pub use self::server::ServerStatus;
pub use self::statement::Access;
pub use self::store::{Event, EventKind, HostStatus, Rollout};
