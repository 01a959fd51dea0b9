//! All that differs between databases once connected, with one file for each.
//!
//! Every engine implements two traits: [`Engine`] opens connections to one source and interprets
//! its server's answers, and [`Connection`] is one of those connections. The engines that sqlx
//! drives share one `Connection`, and fill in what differs through [`Driver`](driver::Driver).
//!
//! How each database writes its SQL and its URLs is in `statement` and `config`. The layers above
//! never ask which dialect a source has in order to treat it differently. If they need to know
//! something, it becomes a method here or one of the [`Quirks`].

#[cfg(feature = "_sqlx")]
pub(crate) mod driver;
mod failure;
mod greeting;
mod identity;
#[cfg(feature = "mysql")]
mod mysql;
#[cfg(feature = "postgres")]
mod postgres;
mod replication;
mod rows;
#[cfg(feature = "sql-server")]
pub(crate) mod sql_server;
#[cfg(feature = "sqlite")]
mod sqlite;
mod switch;

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use async_trait::async_trait;
use sqlx::{Error, SqlStr};

pub(crate) use self::failure::Failure;
pub(crate) use self::greeting::{Greeting, Sharing};
pub(crate) use self::identity::Identity;
pub(crate) use self::replication::{
    Ask, Claim, Coverage, History, Method, Observation, Replication, Side, Upstream, Wants,
};
pub(crate) use self::rows::{Rows, TakeRow, text_of};
pub(crate) use self::switch::{Residue, SwitchError};
use crate::config::{Credentials, Spec, Tenancy};
use crate::dialect::Dialect;
use crate::statement::{ServerFunctions, check_for_nul};

/// A connection that takes longer than this to be reset, or to close, is cut.
pub(crate) const CLEAN_UP_TIMEOUT: Duration = Duration::from_secs(5);
/// The same where a cancelled write may still be running. Until it ends it can commit, and so it
/// has to keep counting as under way.
pub(crate) const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
/// How often to look for the end of a loan that will not be reported.
pub(crate) const LOAN_POLL: Duration = Duration::from_millis(50);

/// As the `retry_for` of [`Engine::open`], it has an adopted pool give an idle connection or none.
pub(crate) const IDLE_ONLY: Duration = Duration::ZERO;

/// Opens connections to one host of one source, and knows what to ask its kind of server.
#[async_trait]
pub(crate) trait Engine: Any + Send + Sync {
    /// Opens a connection, greets its server, and runs the source's `on_connect`. A replica's must refuse writes,
    /// since statements of unknown access can reach it. A server that refuses is tried again for
    /// about `retry_for`, which outlasts a quick restart. `login` takes the place of the address's own.
    async fn open(&self, login: Option<&Credentials>, retry_for: Duration) -> Result<Box<dyn Connection>, Error>;

    fn classify(&self, error: &Error) -> Failure;

    /// Whether another password might have been accepted. The default goes by SQL's class 28.
    fn is_refused_login(&self, error: &Error) -> bool {
        error.as_database_error().and_then(|error| error.code()).is_some_and(|code| code.starts_with("28"))
    }

    /// Whether the server gave up the transaction over a conflict with another. The default goes by SQL's 40001.
    fn is_deadlock(&self, error: &Error) -> bool {
        error.as_database_error().and_then(|error| error.code()).is_some_and(|code| code == "40001")
    }

    fn quirks(&self) -> Quirks {
        Quirks::default()
    }

    /// OpenTelemetry's `db.system.name`, where the server has turned out not to be what its dialect says.
    fn system_name(&self) -> Option<&'static str> {
        None
    }

    /// Shows that a new connection works, where opening it does not.
    async fn check(&self, _connection: &mut dyn Connection) -> Result<(), Error> {
        Ok(())
    }

    /// What an operator could do about a source that gives no connection.
    fn advice(&self, _spec: &Spec, _error: &Error) -> Option<&'static str> {
        None
    }

    /// The statement after which a connection sees only this schema, if it has a search path.
    fn use_only_schema(&self, _schema: &str) -> Option<String> {
        None
    }

    /// What a connection has reached, with the values of `settings` there, if its server can be asked.
    /// Without this, a catalog can tell its tenants apart only by their URLs.
    async fn identify(
        &self,
        _connection: &mut dyn Connection,
        _settings: &[String],
    ) -> Result<Option<Identity>, Error> {
        Ok(None)
    }

    /// Logs in and asks nothing, which a pooler allows even when all of its sessions are busy.
    async fn log_in(&self, login: Option<&Credentials>) -> Result<(), Error> {
        self.open(login, Duration::ZERO).await.map(drop)
    }

    /// Why a connection that is set for `tenancy` is not held to row-level security, if that matters.
    async fn bypasses_row_security(
        &self,
        _connection: &mut dyn Connection,
        _tenancy: &Tenancy,
    ) -> Result<Option<String>, Error> {
        Ok(None)
    }

    /// The functions of a connection's database, where the dialect [has them listed](Dialect::lists_functions).
    async fn functions(&self, _connection: &mut dyn Connection) -> Result<Option<ServerFunctions>, Error> {
        Ok(None)
    }

    /// Greets the server again, to learn whether its role has changed.
    async fn greet(&self, _connection: &mut dyn Connection) -> Result<Option<Greeting>, Error> {
        Ok(None)
    }

    /// One probe. `previous` is the last one on this connection. A writable server's positions cover
    /// every write that finished before this call.
    async fn observe(
        &self,
        _connection: &mut dyn Connection,
        _previous: Option<&Observation>,
        _wants: Wants,
    ) -> Result<Observation, Error> {
        Ok(Observation::default())
    }

    /// Whether a replica follows a primary, and how far it has got. With the default, reading one's
    /// own writes goes by `sticky_window`.
    fn compare(&self, _replica: Side<'_>, _primary: Side<'_>) -> Replication {
        Replication::Unpositioned
    }

    /// Tests a [`Claim`]: whether the replica gets its changes from this very primary.
    async fn prove(&self, _replica: &dyn Ask, _primary: &dyn Ask) -> Result<bool, Error> {
        Ok(false)
    }

    /// What a subscriber has of its publisher's database, or why it has nothing.
    async fn survey(&self, _replica: &dyn Ask, _primary: &dyn Ask) -> Result<Result<Coverage, String>, Error> {
        Ok(Err("it has no subscription".into()))
    }

    /// The statement that ends a session, by the id in its [`Greeting`].
    fn end_session(&self, _id: u64) -> Option<String> {
        None
    }

    /// The statement that stops whatever such a session is running. If that is nothing, it has no effect.
    fn cancel_statement(&self, _id: u64) -> Option<String> {
        None
    }

    /// The query that gives a row if such a session waits for its client. It is needed only where the
    /// driver can come to wait for an answer that it is not owed.
    fn find_idle_session(&self, _id: u64) -> Option<String> {
        None
    }
}

/// Ways in which an engine departs from the usual. All are false for PostgreSQL.
#[derive(Clone, Copy, Default)]
pub(crate) struct Quirks {
    /// A database is a file, and there is no server.
    pub(crate) is_file: bool,
    /// A statement can move its connection to another database.
    pub(crate) can_switch_database: bool,
    /// A transaction can be open after a text that ends by closing one. That end may be in a
    /// branch that is not taken, or release an inner savepoint. So the server has to be asked.
    pub(crate) can_stay_in_transaction: bool,
    /// A statement can ask that its own failure roll the transaction back.
    pub(crate) can_ask_for_rollback: bool,
}

/// What a server says of a connection's transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TransactionStatus {
    None,
    Open,
    /// It is open, and can only be rolled back. A commit would do that, and report success.
    Aborted,
}

#[async_trait]
pub(crate) trait Connection: Any + Send + Sync {
    /// What its server said when it was opened. Without it, the address is taken for one server.
    fn greeting(&self) -> Option<&Greeting> {
        None
    }

    /// Whether a reset has found that its server no longer takes writes.
    fn has_seen_demotion(&self) -> bool {
        false
    }

    /// Finishes whatever was left half done, and checks that the server answers.
    async fn ping(&mut self) -> Result<(), Error>;

    /// The same after a call that failed or was cancelled. It also checks that no answer is left for
    /// the next caller to take for its own. `has_transaction` says that the host knows of an open one.
    async fn recover(&mut self, has_transaction: bool) -> Result<(), Error>;

    /// Whether [`interrupt`](Self::interrupt) works. If not, it takes another connection to stop a statement.
    fn can_interrupt(&self) -> bool;

    /// Stops the statement that it is running, if there is one, and waits for that.
    async fn interrupt(&mut self) -> Result<(), Error>;

    /// Begins a transaction with this statement, or with the usual one.
    async fn begin(&mut self, statement: Option<SqlStr>) -> Result<(), Error>;

    /// Commits the transaction that [`begin`](Self::begin) began.
    async fn commit(&mut self) -> Result<(), Error>;

    /// Rolls back any transaction that is open, however it was begun.
    async fn rollback(&mut self) -> Result<(), Error>;

    /// Starts on that at once, if it can be done with no wait. The caller still has to call `rollback`.
    fn start_rollback(&mut self) {}

    async fn transaction_status(&mut self) -> Result<TransactionStatus, Error>;

    /// Removes whatever state callers left. False if it cannot, and then it must be closed.
    async fn reset(&mut self) -> bool;

    /// Whether it has this tenant's schema, role and settings, or with nothing, those of its own source.
    fn is_set_for(&self, tenancy: Option<&Arc<Tenancy>>) -> bool {
        tenancy.is_none()
    }

    /// Makes that so, and removes all that is left of earlier callers. If this fails or is cancelled,
    /// the connection is set for nobody.
    async fn switch(&mut self, _to: Option<&Arc<Tenancy>>, _residue: Residue) -> Result<(), SwitchError> {
        Err(SwitchError::Refused("its engine has no `within`".into()))
    }

    /// Runs any number of statements, or with a `key`, one that has it as its only parameter.
    async fn run(&mut self, sql: &str, key: Option<&str>) -> Result<Rows, Error>;

    /// Runs SQL, and gives each row to `take` as it arrives. It stops at the first that is refused.
    async fn for_each_row(&mut self, sql: &str, take: TakeRow<'_>) -> Result<Result<(), String>, Error> {
        Ok(self.run(sql, None).await?.rows.into_iter().try_for_each(take))
    }

    /// Call this before a query whose columns must be right even if another connection has altered a table.
    async fn refresh_schema(&mut self) -> Result<(), Error> {
        Ok(())
    }

    /// The columns of a query that gave no rows, if the driver did not tell.
    async fn columns(&mut self, _sql: &str) -> Vec<String> {
        Vec::new()
    }

    /// Whether a reset can miss a user variable that was assigned inside another statement.
    fn hides_variables(&self) -> bool {
        false
    }

    /// Whether the service has it, as one of the driver's own types.
    fn is_lent(&self) -> bool {
        false
    }

    /// While it is lent, a flag that is raised when the service has given it back.
    fn given_back(&self) -> Option<Arc<AtomicBool>> {
        None
    }

    /// Waits for a loan to end. True if the connection came back, and has been reset. `is_awaited`
    /// says whether a pause or a change is waiting too.
    async fn reclaim(&mut self, _is_awaited: &(dyn Fn() -> bool + Sync)) -> bool {
        true
    }

    async fn close(self: Box<Self>);
}

/// The engine for a source. It connects to nothing.
pub(crate) fn for_source(spec: &Spec) -> Result<Box<dyn Engine>, String> {
    for sql in spec.source.setup_statements() {
        check_for_nul(sql.expose(), spec.address.dialect).map_err(|cause| format!("`on_connect`: {cause}"))?;
    }
    let made: Result<Box<dyn Engine>, Error> = match spec.address.dialect {
        #[cfg(feature = "postgres")]
        Dialect::Postgres => driver::SqlxEngine::<sqlx::Postgres>::boxed(spec),
        #[cfg(feature = "mysql")]
        Dialect::MySql => driver::SqlxEngine::<sqlx::MySql>::boxed(spec),
        #[cfg(feature = "sqlite")]
        Dialect::Sqlite => driver::SqlxEngine::<sqlx::Sqlite>::boxed(spec),
        #[cfg(feature = "sql-server")]
        Dialect::SqlServer => sql_server::engine(spec),
        #[allow(unreachable_patterns, reason = "it is reached when an engine's feature is off")]
        dialect => Ok(Box::new(NotCompiledIn(dialect))),
    };
    made.map_err(|error| spec.address.scrub(&error.to_string()))
}

/// The code by which a database's manual knows this error.
pub(crate) fn status_code(error: &Error) -> Option<String> {
    // For MySQL, sqlx's code is the SQLSTATE, which hundreds of errors share.
    #[cfg(feature = "mysql")]
    if let Some(number) = mysql::error_number(error) {
        return Some(number.to_string());
    }
    Some(error.as_database_error()?.code()?.into_owned())
}

/// Lets a table be read and explained without its drivers.
struct NotCompiledIn(Dialect);

#[async_trait]
impl Engine for NotCompiledIn {
    async fn open(&self, _login: Option<&Credentials>, _retry_for: Duration) -> Result<Box<dyn Connection>, Error> {
        Err(Error::Configuration(
            format!("its driver is not compiled in: turn on pointsman's `{}` feature", self.0).into(),
        ))
    }

    fn classify(&self, _error: &Error) -> Failure {
        Failure::Other
    }
}
