//! What differs between databases for SeaORM.

use sea_orm::{AccessMode, DatabaseConnection, DbBackend, ExecResult, QueryResult, TransactionOptions};
use sea_query_sqlx::SqlxValues;
use sqlx::IntoArguments;

use crate::handle::Backend;

/// A database that both SeaORM and Pointsman have.
pub trait OrmBackend: Backend<Row: Into<QueryResult>, QueryResult: Into<ExecResult>> {
    #[doc(hidden)]
    const SEA_ORM_BACKEND: DbBackend;
    #[doc(hidden)]
    fn arguments(values: SqlxValues) -> Self::Arguments;
    #[doc(hidden)]
    fn connection(pool: sqlx::Pool<Self>) -> DatabaseConnection;
    /// The statement that begins a transaction, or nothing where `begin_read_only` does all that is asked.
    #[doc(hidden)]
    fn sea_orm_begin(options: &TransactionOptions) -> Option<String>;
}

/// Implements the parts that read the same for every database.
macro_rules! forward_to_sea_orm {
    () => {
        fn arguments(values: SqlxValues) -> Self::Arguments {
            IntoArguments::<Self>::into_arguments(values)
        }

        fn connection(pool: sqlx::Pool<Self>) -> DatabaseConnection {
            pool.into()
        }
    };
}

#[cfg(feature = "postgres")]
impl OrmBackend for sqlx::Postgres {
    const SEA_ORM_BACKEND: DbBackend = DbBackend::Postgres;

    forward_to_sea_orm!();

    fn sea_orm_begin(options: &TransactionOptions) -> Option<String> {
        start_transaction(options, |level, access| format!("START TRANSACTION ISOLATION LEVEL {level} {access}"))
    }
}

#[cfg(feature = "mysql")]
impl OrmBackend for sqlx::MySql {
    const SEA_ORM_BACKEND: DbBackend = DbBackend::MySql;

    forward_to_sea_orm!();

    fn sea_orm_begin(options: &TransactionOptions) -> Option<String> {
        start_transaction(options, |level, access| {
            format!("SET TRANSACTION ISOLATION LEVEL {level}; START TRANSACTION {access}")
        })
    }
}

#[cfg(feature = "sqlite")]
impl OrmBackend for sqlx::Sqlite {
    const SEA_ORM_BACKEND: DbBackend = DbBackend::Sqlite;

    forward_to_sea_orm!();

    fn sea_orm_begin(options: &TransactionOptions) -> Option<String> {
        let mode = options.sqlite_transaction_mode.map_or("", |mode| mode.sqlite_keyword());
        (options.access_mode != Some(AccessMode::ReadOnly)).then(|| format!("BEGIN {mode}"))
    }
}

/// Standard SQL, but for how an isolation level is given.
#[cfg(any(feature = "postgres", feature = "mysql"))]
fn start_transaction(
    options: &TransactionOptions,
    with_level: impl Fn(sea_orm::IsolationLevel, &str) -> String,
) -> Option<String> {
    let access = options.access_mode.map(|mode| mode.to_string()).unwrap_or_default();
    match options.isolation_level {
        Some(level) => Some(with_level(level, &access)),
        None if options.access_mode == Some(AccessMode::ReadOnly) => None,
        None => Some(format!("START TRANSACTION {access}")),
    }
}
