//! What the three engines that sqlx drives have in common.
//!
//! A [`SqlxEngine`] opens [`SqlxConnection`]s. Both are generic, and ask [`Driver`] for whatever
//! differs between PostgreSQL, MySQL and SQLite.

mod connection;
mod interrupt;
mod open;
mod pool_of_one;
mod pooler;
mod reset;
mod tenant;
mod untyped;

use std::collections::BTreeMap;

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use serde_json::Value;
use sqlx::database::HasStatementCache;
use sqlx::{Connection as _, Database, Either, Error, Execute, SqlStr};

pub(crate) use self::connection::SqlxConnection;
pub(super) use self::interrupt::Interrupt;
pub(crate) use self::open::SqlxEngine;
pub(crate) use self::tenant::Switch;
pub(super) use self::untyped::run;
use super::{Connection, Greeting, Sharing, SwitchError, TransactionStatus};
use crate::config::{Address, Credentials};
use crate::dialect::Dialect;
use crate::statement::Parameters;

pub(crate) type ConnectOptions<DB> = <<DB as Database>::Connection as sqlx::Connection>::Options;
/// One item of a result: a row, or the end of a statement.
pub(crate) type Step<DB> = Result<Either<<DB as Database>::QueryResult, <DB as Database>::Row>, Error>;

/// What a reset finds.
#[derive(Default)]
pub(crate) struct Leftovers {
    /// The state that it cannot remove, as rows that can be compared.
    pub(super) state: Vec<Vec<Value>>,
    /// Whether the server refuses writes.
    pub(super) is_read_only: bool,
    /// Whether the server cannot list user variables, so that `state` has none.
    pub(super) hides_variables: bool,
}

/// One of sqlx's databases.
#[async_trait]
pub(crate) trait Driver: Database<Connection: Sync> + HasStatementCache {
    const DIALECT: Dialect;
    /// Makes a connection refuse writes.
    const SET_READ_ONLY: &'static str;
    const BEGIN_READ_ONLY: &'static str = "START TRANSACTION READ ONLY";
    /// Whether sqlx's `fetch_optional` leaves nothing unread on the connection.
    const FETCH_OPTIONAL_FINISHES: bool = true;
    /// Whether sqlx can lose count of the answers that it is owed, when a ping or a prepare is cancelled.
    /// Each statement then gets the answer to the one before, and a write that failed seems to succeed.
    const CAN_FALL_OUT_OF_STEP: bool = false;
    /// Whether a thread of this process runs its statements. Only then does [`obey`](Self::obey) do anything.
    const IS_IN_PROCESS: bool = false;
    /// Whether a [`reset`](Self::reset) also undoes a [`switch`](Self::switch).
    const RESET_REMOVES_TENANCY: bool = false;
    /// Has a connection read the schema again, where it keeps a copy. sqlx takes a statement's columns from
    /// that copy when it prepares the statement, and never looks again.
    const REFRESH_SCHEMA: Option<&'static str> = None;

    /// They start from the address's own options, if it has them.
    fn options(address: &Address, is_replica: bool) -> Result<ConnectOptions<Self>, Error>;

    /// The statements for those of a URL's settings that its options cannot carry.
    fn session_setup(_address: &Address) -> Vec<String> {
        Vec::new()
    }

    fn with_login(options: ConnectOptions<Self>, _login: &Credentials) -> ConnectOptions<Self> {
        options
    }

    /// Where these options lead.
    fn address(options: &ConnectOptions<Self>) -> Address;

    /// Clones of options share a TLS connector, and would look changed once that has been made.
    /// Any TLS setting drops it.
    fn without_tls_connector(options: ConnectOptions<Self>) -> ConnectOptions<Self> {
        options
    }

    /// Whether they open a database in memory, whose name is then no file's.
    fn opens_memory(_options: &ConnectOptions<Self>) -> bool {
        false
    }

    /// Whether these options check a certificate's authority and not its name. For that, sqlx asks
    /// rustls for the process's provider, and panics if two are compiled in and none is installed.
    fn needs_tls_provider(_options: &ConnectOptions<Self>) -> bool {
        false
    }

    /// Whether this database lasts only as long as some connection to it.
    fn is_in_memory(_address: &Address) -> bool {
        false
    }

    /// Whether what this statement sets, besides beginning a transaction, is still set after it.
    fn outlasts_transaction(_begin: &str) -> bool {
        false
    }

    /// Asks the server who it is. A `sharing` of `Session` says only that some pooler is in between.
    async fn greet(_connection: &mut dyn Connection) -> Result<Option<Greeting>, Error> {
        Ok(None)
    }

    /// Finds out how the pooler in front of `connection` shares sessions. `is_told` skips the test of its mode.
    async fn examine_pooler(
        _connection: &mut Self::Connection,
        _options: &ConnectOptions<Self>,
        _is_told: bool,
    ) -> Result<Sharing, Error> {
        Ok(Sharing::Transaction)
    }

    /// These options, for a pooler that loses prepared statements.
    fn without_named_statements(options: ConnectOptions<Self>) -> ConnectOptions<Self> {
        options
    }

    /// The first of a URL's settings that a pooler has dropped.
    async fn dropped_setting(
        _connection: &mut Self::Connection,
        _settings: &BTreeMap<String, String>,
    ) -> Result<Option<String>, Error> {
        Ok(None)
    }

    /// What a connection to this server needs, in order to read what was written on its peers.
    fn for_peers(_greeting: &Greeting) -> Option<&'static str> {
        None
    }

    /// As [`reset`](Self::reset) for a session that others share. It only ends the transaction.
    async fn reset_shared(connection: &mut Self::Connection) -> Result<Leftovers, Error> {
        Self::reset(connection, &[], &Leftovers::default()).await
    }

    fn value(row: &Self::Row, index: usize) -> Value;

    fn affected(result: &Self::QueryResult) -> u64;

    /// The text and arguments of `sql` with `key` for its parameter.
    fn bind(sql: &str, key: &str) -> Result<(String, Self::Arguments), Error>;

    /// Removes what state it can. The connection is used again only if what is left is what it had
    /// when it was new.
    async fn reset(
        connection: &mut Self::Connection,
        setup: &[String],
        when_new: &Leftovers,
    ) -> Result<Leftovers, Error>;

    /// As [`Connection::switch`].
    async fn switch(_connection: &mut Self::Connection, _switch: Switch<'_>) -> Result<(), SwitchError> {
        Err(SwitchError::Refused(format!("{} has no `within`", Self::DIALECT)))
    }

    /// Takes out of what a reset has found whatever this many switches have put there.
    fn discount_switches(_left: &mut Leftovers, _count: u64) {}

    /// Whether a single statement with these arguments, outside any transaction, may run as it was
    /// prepared for another tenant.
    fn can_share_statement(_arguments: &Self::Arguments) -> bool {
        false
    }

    /// The bound values at these indexes, where sqlx lets them be read. It leaves the arguments as they were.
    fn parameters(_arguments: &mut Self::Arguments, _wanted: &[usize]) -> Parameters {
        Parameters::default()
    }

    /// What [`reset`](Self::reset) leaves on a new connection.
    async fn leftovers_when_new(connection: &mut Self::Connection, setup: &[String]) -> Result<Leftovers, Error> {
        Self::reset(connection, setup, &Leftovers::default()).await
    }

    /// Whether a connection that may hold state can go back to its adopted pool. As a rule it is
    /// closed, since a reset would undo that pool's own `after_connect`.
    async fn may_return_to_adopted(connection: &mut Self::Connection) -> bool {
        // A write that was cancelled counts as under way until the server has ended it.
        let _ = connection.ping().await;
        false
    }

    async fn transaction_status(connection: &mut Self::Connection) -> Result<TransactionStatus, Error>;

    /// Has the connection's statements stop while `interrupt` is raised. It replaces any such hooks of a caller's.
    async fn obey(_connection: &mut Self::Connection, _interrupt: &Interrupt) -> Result<(), Error> {
        Ok(())
    }

    // The rest spare generic code sqlx's bounds. `forward_to_sqlx!` implements them.

    fn fetch_many<'e, E: Execute<'e, Self> + 'e>(
        connection: &'e mut Self::Connection,
        query: E,
    ) -> BoxStream<'e, Step<Self>>;
    fn fetch_optional<'e, E: Execute<'e, Self> + 'e>(
        connection: &'e mut Self::Connection,
        query: E,
    ) -> BoxFuture<'e, Result<Option<Self::Row>, Error>>;
    fn prepare<'e>(
        connection: &'e mut Self::Connection,
        sql: SqlStr,
        types: &'e [Self::TypeInfo],
    ) -> BoxFuture<'e, Result<Self::Statement, Error>>;
    fn describe(connection: &mut Self::Connection, sql: SqlStr) -> BoxFuture<'_, Result<sqlx::Describe<Self>, Error>>;
    fn copy_arguments(arguments: &Self::Arguments) -> Self::Arguments;
}

/// Implements the parts of [`Driver`] that read the same for every database.
macro_rules! forward_to_sqlx {
    () => {
        fn fetch_many<'e, E: sqlx::Execute<'e, Self> + 'e>(
            connection: &'e mut Self::Connection,
            query: E,
        ) -> futures_util::stream::BoxStream<'e, super::driver::Step<Self>> {
            sqlx::Executor::fetch_many(connection, query)
        }

        fn fetch_optional<'e, E: sqlx::Execute<'e, Self> + 'e>(
            connection: &'e mut Self::Connection,
            query: E,
        ) -> futures_util::future::BoxFuture<'e, Result<Option<Self::Row>, sqlx::Error>> {
            sqlx::Executor::fetch_optional(connection, query)
        }

        fn prepare<'e>(
            connection: &'e mut Self::Connection,
            sql: sqlx::SqlStr,
            types: &'e [Self::TypeInfo],
        ) -> futures_util::future::BoxFuture<'e, Result<Self::Statement, sqlx::Error>> {
            sqlx::Executor::prepare_with(connection, sql, types)
        }

        fn describe(
            connection: &mut Self::Connection,
            sql: sqlx::SqlStr,
        ) -> futures_util::future::BoxFuture<'_, Result<sqlx::Describe<Self>, sqlx::Error>> {
            sqlx::Executor::describe(connection, sql)
        }

        fn copy_arguments(arguments: &Self::Arguments) -> Self::Arguments {
            arguments.clone()
        }
    };
}
pub(super) use forward_to_sqlx;

/// Fails outside a transaction, and changes nothing inside one.
#[cfg(any(feature = "postgres", feature = "mysql"))]
pub(super) const TRY_SAVEPOINT: &str = "SAVEPOINT pointsman; RELEASE SAVEPOINT pointsman";

/// A URL that holds only the parameters. sqlx reads those, and the rest is set on its options.
#[cfg(any(feature = "postgres", feature = "mysql"))]
pub(super) fn parameters_url(scheme: &str, address: &Address) -> Result<url::Url, Error> {
    let pairs = address.parameters.iter().map(|(name, value)| (name, value.expose()));
    url::Url::parse_with_params(&format!("{scheme}://localhost/"), pairs)
        .map_err(|error| Error::Configuration(error.into()))
}
