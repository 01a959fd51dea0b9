//! The seam between the host and a database. Each engine is one file behind these two traits.

#[cfg(feature = "_sqlx")]
pub(crate) mod lendable;
#[cfg(feature = "mysql")]
mod mysql;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "sql-server")]
pub(crate) mod sql_server;
#[cfg(feature = "sqlite")]
mod sqlite;

use std::any::Any;
use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use serde_json::Value;
use sqlx::Error;

use crate::config::Spec;
use crate::dialect::Dialect;
use crate::position::Position;

/// A connection that takes longer than this to come clean, or to close, is cut.
pub(crate) const CLEAN_UP_TIMEOUT: Duration = Duration::from_secs(5);

/// The same where a cancelled write may still be running. Until it ends it can commit, and so it
/// has to keep counting as under way.
pub(crate) const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
/// How often to look for the end of a loan that will not be reported.
pub(crate) const LOAN_POLL: Duration = Duration::from_millis(50);

/// Opens connections to one source, and knows how to question its kind of server.
#[async_trait]
pub(crate) trait Engine: Any + Send + Sync {
    /// Opens a connection with the source's settings applied. A server that refuses is tried
    /// again for about `patience`, which rides out a quick restart.
    async fn open(&self, patience: Duration) -> Result<Box<dyn Connection>, Error>;

    fn classify(&self, error: &Error) -> Failure;

    /// Whether every connection of an adopted pool is back in it.
    fn has_nothing_out(&self) -> bool {
        true
    }

    /// Where a connection has landed, with the values of `settings` there, if its server can be asked.
    async fn place(&self, _connection: &mut dyn Connection, _settings: &[String]) -> Result<Option<Place>, Error> {
        Ok(None)
    }

    /// Where a primary's history has got to. It covers every write that finished before this call.
    async fn sample(&self, _primary: &mut dyn Connection, _previous: Option<&Sample>) -> Result<Sample, Error> {
        Ok(Sample::default())
    }

    /// How a replica stands to the primary that gave `primary`.
    async fn inspect(&self, _replica: &mut dyn Connection, _primary: &Sample) -> Result<Replication, Error> {
        Ok(Replication::Unpositioned)
    }
}

#[async_trait]
pub(crate) trait Connection: Any + Send + Sync {
    /// Finishes whatever was left half done, and checks that the server answers.
    async fn ping(&mut self) -> Result<(), Error>;

    /// Removes whatever state callers left. False if it cannot, and then it must be closed.
    async fn reset(&mut self) -> bool;

    /// Runs any number of statements, or with a `key`, one that has it as its only parameter.
    async fn run(&mut self, sql: &str, key: Option<&str>) -> Result<Rows, Error>;

    /// The columns of a query that gave no rows, if the driver did not tell.
    async fn columns(&mut self, _sql: &str) -> Vec<String> {
        Vec::new()
    }

    /// The server's word on whether a transaction is open, where the text of statements cannot tell.
    async fn is_in_transaction(&mut self) -> Option<Result<bool, Error>> {
        None
    }

    /// Waits for a loan to end. True if the connection came back, and has been reset. `is_awaited`
    /// says whether a pause or a change is waiting too.
    async fn reclaim(&mut self, _is_awaited: &(dyn Fn() -> bool + Sync)) -> bool {
        true
    }

    async fn close(self: Box<Self>);
}

/// What an error says about trying again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// The connection is gone, or the login was refused.
    Lost,
    /// The other end closed the connection with no word.
    Cut,
    /// The server ended the session: on an operator's word, or because it is stopping.
    Terminated,
    /// Nothing listens at the address, or the server is starting or stopping.
    Down,
    /// The server has all the connections that it allows.
    Full,
    /// A replica cancelled a read in order to apply changes, or cannot serve one just now.
    Conflict,
    /// A replica cannot run this statement.
    NeedsPrimary,
    /// The server is there, and the database is not.
    NoSuchDatabase,
    Other,
}

impl Failure {
    pub(crate) fn ends_connection(self) -> bool {
        self == Self::Lost || self.may_pass()
    }

    /// Whether a server that gave no connection for this reason may soon give one.
    pub(crate) fn may_pass(self) -> bool {
        matches!(self, Self::Cut | Self::Terminated | Self::Down | Self::Full)
    }

    /// For an error that did not come from the server.
    #[cfg(any(feature = "_sqlx", feature = "sql-server"))]
    fn of_driver(error: &Error) -> Self {
        use std::io::ErrorKind as Io;
        match error {
            Error::Io(error) => match error.kind() {
                Io::UnexpectedEof | Io::ConnectionReset | Io::ConnectionAborted | Io::BrokenPipe => Self::Cut,
                // A server's socket file is gone while it restarts.
                Io::ConnectionRefused | Io::HostUnreachable | Io::NetworkUnreachable | Io::NotFound => Self::Down,
                _ => Self::Lost,
            },
            Error::Tls(_) | Error::Protocol(_) | Error::WorkerCrashed => Self::Lost,
            _ => Self::Other,
        }
    }

    /// The same where `KILL` can close a connection with no word.
    #[cfg(any(feature = "mysql", feature = "sql-server"))]
    fn of_driver_or_kill(error: &Error) -> Self {
        match Self::of_driver(error) {
            Self::Cut => Self::Terminated,
            other => other,
        }
    }
}

/// The result of SQL that was run without types.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Rows {
    pub(crate) columns: Vec<String>,
    pub(crate) rows: Vec<Vec<Value>>,
    /// What the driver reports for each statement of the text.
    pub(crate) affected: Vec<u64>,
}

impl Rows {
    /// A value of the first row, as text.
    pub(crate) fn text(&self, column: &str) -> Option<String> {
        let index = self.columns.iter().position(|name| name.eq_ignore_ascii_case(column))?;
        text_of(self.rows.first()?.get(index)?)
    }
}

pub(crate) fn text_of(value: &Value) -> Option<String> {
    match value {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        other => Some(other.to_string()),
    }
}

/// Bytes as JSON holds them on every engine: in hexadecimal, as PostgreSQL itself writes them.
fn binary(bytes: &[u8]) -> Value {
    format!("\\x{}", hex::encode(bytes)).into()
}

/// Where a connection has landed, by its server's word.
#[derive(Clone, Debug, Default)]
pub(crate) struct Place {
    /// Tells this server from others, for as long as it runs.
    pub(crate) server: String,
    pub(crate) database: String,
    /// Whether names of databases that differ only in case are one.
    pub(crate) ignores_case: bool,
    /// The login, and the role that it acts as.
    pub(crate) logins: Vec<String>,
    pub(crate) search_path: Vec<String>,
    /// The schemas of the search path that exist, and that it may use.
    pub(crate) usable_schemas: Vec<String>,
    /// Those that were asked for, and have a value.
    pub(crate) settings: BTreeMap<String, String>,
}

impl Place {
    pub(crate) fn is_in(&self, database: &str) -> bool {
        self.database == database || (self.ignores_case && self.database.eq_ignore_ascii_case(database))
    }

    /// The role that it acts as, if that is not its login.
    pub(crate) fn role(&self) -> Option<&String> {
        self.logins.last().filter(|&role| Some(role) != self.logins.first())
    }

    /// What follows an `@` is a MySQL account's host, or is for a cloud's gateway.
    pub(crate) fn has_login(&self, login: &str) -> bool {
        self.logins.iter().any(|name| name == login || name.rsplit_once('@').is_some_and(|(name, _)| name == login))
            || login.rsplit_once('@').is_some_and(|(name, _)| self.has_login(name))
    }
}

/// One look at a primary.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sample {
    /// Absent where the server keeps none.
    pub(crate) position: Option<Position>,
    /// Whatever else the engine asked, for its own use when it inspects a replica.
    #[cfg_attr(not(any(feature = "postgres", feature = "mysql")), allow(dead_code, reason = "these engines read it"))]
    details: Rows,
}

#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(not(any(feature = "postgres", feature = "mysql")), allow(dead_code, reason = "these engines replicate"))]
pub(crate) enum Replication {
    /// It follows the primary, and holds this much. There may be a caveat for the operator.
    At(Position, Option<&'static str>),
    /// It has no position to compare: another login on the primary, or a file kept in step.
    Unpositioned,
    /// It should follow the primary and does not, or that cannot be seen.
    Broken(String),
}

impl Replication {
    /// From what the replica and the primary gave as their `database`.
    #[cfg(any(feature = "postgres", feature = "mysql"))]
    fn in_another_database(replica: &Rows, primary: &Rows) -> Self {
        let [ours, theirs] =
            [replica, primary].map(|found| crate::error::quoted(&found.text("database").unwrap_or_default()));
        Self::Broken(format!("its URL names the database {ours}, and its primary's names {theirs}"))
    }
}

/// The engine for a source. It connects to nothing.
pub(crate) fn for_source(spec: &Spec) -> Result<Box<dyn Engine>, String> {
    let made: Result<Box<dyn Engine>, Error> = match spec.address.dialect {
        #[cfg(feature = "postgres")]
        Dialect::Postgres => lendable::engine::<sqlx::Postgres>(spec),
        #[cfg(feature = "mysql")]
        Dialect::MySql => lendable::engine::<sqlx::MySql>(spec),
        #[cfg(feature = "sqlite")]
        Dialect::Sqlite => lendable::engine::<sqlx::Sqlite>(spec),
        #[cfg(feature = "sql-server")]
        Dialect::SqlServer => sql_server::engine(spec),
        #[allow(unreachable_patterns, reason = "it is reached when an engine's feature is off")]
        dialect => Ok(Box::new(NotCompiledIn(dialect))),
    };
    made.map_err(|error| spec.address.scrub(&error.to_string()))
}

/// Lets a table be read and explained without its drivers.
struct NotCompiledIn(Dialect);

#[async_trait]
impl Engine for NotCompiledIn {
    async fn open(&self, _patience: Duration) -> Result<Box<dyn Connection>, Error> {
        Err(Error::Configuration(
            format!("its driver is not compiled in: turn on pointsman's `{}` feature", self.0).into(),
        ))
    }

    fn classify(&self, _error: &Error) -> Failure {
        Failure::Other
    }
}
