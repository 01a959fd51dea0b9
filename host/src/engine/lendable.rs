//! sqlx connections that can be lent out as sqlx's own `PoolConnection` and `Transaction`.
//!
//! Only a sqlx pool can make those types, and a sqlx pool pings on every release and does not say
//! whose connection came back. So each connection has a sqlx pool of size one for its home.
//! Between loans it stays checked out, and goes from query to query with no ping. When a loan
//! ends, its home knows exactly which one it was.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Once, OnceLock};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, TryStreamExt};
use serde_json::Value;
use sqlx::pool::{PoolConnection, PoolOptions};
use sqlx::{
    AssertSqlSafe, Column, ConnectOptions, Connection as _, Database, Either, Error, Execute, Row, SqlSafeStr, SqlStr,
    Statement,
};
use tokio::sync::mpsc;

use super::{
    CLEAN_UP_TIMEOUT, Connection, Engine, Failure, LOAN_POLL, Place, Replication, Rows, Sample, WRITE_TIMEOUT,
};
use crate::config::{Address, Spec};
use crate::dialect::Dialect;
use crate::sync::{lock, spawn_if_running};

/// A loan that lasts this long may be a leak. Finding out costs the connection, which is little
/// beside so long a use.
const SUSPECT_LEAK_AFTER: Duration = Duration::from_secs(5);

type Options<DB> = <<DB as Database>::Connection as sqlx::Connection>::Options;
pub(crate) type Step<DB> = Result<Either<<DB as Database>::QueryResult, <DB as Database>::Row>, Error>;

/// Calls into sqlx for code that is generic over the database, which spares it sqlx's bounds.
/// Nothing outside this crate can name it, which seals [`crate::Backend`].
#[doc(hidden)]
#[allow(unnameable_types, reason = "that is the seal")]
pub trait Driver: Database<Connection: Sync> {
    const DIALECT: Dialect;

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
    /// The host, port, database and login in a pool's options.
    fn locate(options: &Options<Self>) -> (Option<String>, Option<u16>, Option<String>, Option<String>);
}

/// Implements the parts of [`Driver`] that read the same for every database.
macro_rules! forward_to_sqlx {
    () => {
        fn fetch_many<'e, E: sqlx::Execute<'e, Self> + 'e>(
            connection: &'e mut Self::Connection,
            query: E,
        ) -> futures_util::stream::BoxStream<'e, super::lendable::Step<Self>> {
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

/// What the host needs to know of a database that sqlx drives.
#[async_trait]
pub(crate) trait Flavour: Driver {
    /// Makes a connection refuse writes.
    const READ_ONLY: &'static str;

    fn options(address: &Address, is_replica: bool) -> Result<Options<Self>, Error>;
    /// Whether these options check a certificate's authority and not its name. For that, sqlx asks
    /// rustls for the process's provider, and panics if two are compiled in and none is installed.
    fn needs_tls_provider(_options: &Options<Self>) -> bool {
        false
    }
    fn value(row: &Self::Row, index: usize) -> Value;
    fn affected(result: &Self::QueryResult) -> u64;
    /// The text and arguments of `sql` with `key` for its parameter.
    fn bind(sql: &str, key: &str) -> Result<(String, Self::Arguments), Error>;
    fn classify(error: &dyn sqlx::error::DatabaseError) -> Failure;
    fn classify_driver(error: &Error) -> Failure {
        Failure::of_driver(error)
    }

    /// Removes what state it can from a connection, and describes the state that it cannot remove.
    /// The connection is used again only if that is as it was when it was new.
    async fn reset(connection: &mut Self::Connection, setup: &[String]) -> Result<Vec<Vec<Value>>, Error>;

    async fn place(_connection: &mut dyn Connection, _settings: &[String]) -> Result<Option<Place>, Error> {
        Ok(None)
    }

    async fn sample(_primary: &mut dyn Connection, _previous: Option<&Sample>) -> Result<Sample, Error> {
        Ok(Sample::default())
    }

    async fn inspect(_replica: &mut dyn Connection, _primary: &Sample) -> Result<Replication, Error> {
        Ok(Replication::Unpositioned)
    }
}

pub(super) fn engine<DB: Flavour>(spec: &Spec) -> Result<Box<dyn Engine>, Error> {
    let adopted = spec.source.adopted.as_ref().and_then(|adopted| adopted.pool.downcast_ref::<sqlx::Pool<DB>>());
    // A primary's statements may write, and must not do that here.
    let mut setup = Vec::from_iter(spec.inherits_on_connect.then(|| DB::READ_ONLY.to_owned()));
    setup.extend(spec.source.setup_statements().iter().map(|sql| sql.expose().to_owned()));
    setup.extend(spec.is_replica().then(|| DB::READ_ONLY.to_owned()));
    let options = match adopted {
        Some(pool) => Options::<DB>::clone(&pool.connect_options()),
        None if spec.source.driver_log => DB::options(&spec.address, spec.is_replica())?,
        // sqlx logs statements with their literals, which can be passwords.
        None => DB::options(&spec.address, spec.is_replica())?.disable_statement_logging(),
    };
    Ok(Box::new(SqlxEngine::<DB> {
        needs_tls_provider: DB::needs_tls_provider(&options),
        options,
        adopted: adopted.cloned(),
        setup: setup.into(),
        setup_name: match spec.inherits_on_connect {
            true => Some("its primary's `on_connect`, which `on_connect = []` would leave out,"),
            false => (!spec.source.setup_statements().is_empty()).then_some("`on_connect`"),
        },
        keeper: (adopted.is_none() && DB::DIALECT == Dialect::Sqlite && spec.address.database.is_none())
            .then(Mutex::default),
        cannot_reset: Once::new(),
    }))
}

struct SqlxEngine<DB: Database> {
    options: Options<DB>,
    needs_tls_provider: bool,
    adopted: Option<sqlx::Pool<DB>>,
    setup: Arc<[String]>,
    /// What a message calls the user's statements among those, if there are any.
    setup_name: Option<&'static str>,
    /// A database in memory lasts only as long as some connection to it.
    keeper: Option<Mutex<Option<DB::Connection>>>,
    /// So that the warning is given once.
    cannot_reset: Once,
}

impl<DB: Database> SqlxEngine<DB> {
    /// As late as can be, since the service may want to install its own, and only the first counts.
    #[allow(deprecated, reason = "sqlx makes its connections with this provider too")]
    fn install_tls_provider(&self) {
        if self.needs_tls_provider && rustls::crypto::CryptoProvider::get_default().is_none() {
            let _ = rustls::crypto::ring::default_provider().install_default();
        }
    }

    /// A sqlx pool hides why it is still trying to connect. This finds out.
    async fn cause_of_delay(&self, patience: Duration) -> Error {
        tokio::time::sleep(patience).await;
        match self.options.connect().await {
            Ok(connection) => {
                let _ = connection.close().await;
                std::future::pending().await
            }
            Err(error) => error,
        }
    }
}

#[cfg(any(feature = "postgres", feature = "sea-orm"))]
impl crate::pool::Pool {
    /// A sqlx pool of one more connection to this source, with its settings. An adopted source
    /// gives its own pool.
    pub(crate) fn dedicated<DB: Driver>(&self) -> Result<sqlx::Pool<DB>, Error> {
        let engine = (self.engine() as &dyn std::any::Any).downcast_ref::<SqlxEngine<DB>>();
        let engine = engine.ok_or_else(|| Error::InvalidArgument(format!("the source is not {}", DB::DIALECT)))?;
        engine.install_tls_provider();
        let (setup, spec) = (Arc::clone(&engine.setup), Arc::clone(&self.spec));
        let prepare = hook(move |connection, _| {
            let spec = Arc::clone(&spec);
            // sqlx logs this error.
            let scrub = move |error: Error| Error::Configuration(spec.address.scrub(&error.to_string()).into());
            set_up::<DB>(connection, Arc::clone(&setup)).map(|done| done.map_err(scrub)).boxed()
        });
        let own =
            || pool_of_one().test_before_acquire(true).after_connect(prepare).connect_lazy_with(engine.options.clone());
        Ok(engine.adopted.clone().unwrap_or_else(own))
    }
}

fn pool_of_one<DB: Database>() -> PoolOptions<DB> {
    // The host keeps the timeouts. With none here, sqlx starts no task for the pool.
    PoolOptions::new().max_connections(1).idle_timeout(None).max_lifetime(None).test_before_acquire(false)
}

/// Gives a closure the lifetimes that sqlx's hooks ask for.
fn hook<C, M, T, F: for<'c> Fn(&'c mut C, M) -> BoxFuture<'c, T>>(hook: F) -> F {
    hook
}

async fn set_up<DB: Driver>(connection: &mut DB::Connection, setup: Arc<[String]>) -> Result<(), Error> {
    for sql in setup.iter() {
        DB::fetch_many(connection, AssertSqlSafe(sql.clone())).try_for_each(|_| std::future::ready(Ok(()))).await?;
    }
    Ok(())
}

#[async_trait]
impl<DB: Flavour> Engine for SqlxEngine<DB> {
    async fn open(&self, patience: Duration) -> Result<Box<dyn Connection>, Error> {
        self.install_tls_provider();
        if let Some(pool) = &self.adopted {
            let connection = Some(pool.acquire().await?);
            return Ok(Box::new(Lendable { connection, home: Some(pool.clone()), own: None }));
        }
        if let Some(keeper) = self.keeper.as_ref().filter(|keeper| lock(keeper).is_none()) {
            let connection = self.options.connect().await?;
            lock(keeper).get_or_insert(connection);
        }
        let (report, returns) = mpsc::unbounded_channel();
        let clean = Arc::new(Clean {
            setup: Arc::clone(&self.setup),
            state: OnceLock::new(),
            opened: AtomicUsize::new(0),
            is_given_up: AtomicBool::new(false),
        });
        let (wanted, counted) = (Arc::clone(&clean), Arc::clone(&clean));
        let home = pool_of_one::<DB>()
            .acquire_timeout(Duration::from_secs(3600))
            .after_connect(move |_, _| {
                counted.opened.fetch_add(1, Ordering::SeqCst);
                std::future::ready(Ok(())).boxed()
            })
            .after_release(hook(move |connection, _| {
                let (clean, report) = (Arc::clone(&wanted), report.clone());
                async move {
                    let is_clean =
                        tokio::time::timeout(WRITE_TIMEOUT, clean.restore::<DB>(connection)).await == Ok(true);
                    let _ = report.send(is_clean);
                    Ok(is_clean && !clean.is_given_up.load(Ordering::SeqCst))
                }
                .boxed()
            }))
            .connect_lazy_with(self.options.clone());
        let connection = tokio::select! {
            biased;
            connection = home.acquire() => connection?,
            cause = self.cause_of_delay(patience) => return Err(cause),
        };
        let mut opened = Lendable { connection: Some(connection), home: Some(home), own: Some(Own { clean, returns }) };
        set_up::<DB>(opened.get()?, Arc::clone(&self.setup)).await.map_err(|error| {
            match error.as_database_error().zip(self.setup_name) {
                Some((refusal, name)) if matches!(DB::classify(refusal), Failure::Other | Failure::NeedsPrimary) => {
                    Error::Configuration(format!("{name} failed: {}", refusal.message()).into())
                }
                _ => error,
            }
        })?;
        // PostgreSQL can remove all of its state but one kind, of which a new connection has none.
        let state = match DB::DIALECT {
            Dialect::Postgres => Ok(Vec::new()),
            _ => DB::reset(opened.get()?, &self.setup).await,
        };
        match (&opened.own, state) {
            (Some(own), Ok(state)) => drop(own.clean.state.set(state)),
            (_, Err(Error::Database(refusal))) => self.cannot_reset.call_once(|| {
                tracing::warn!("a {} source's connections will be closed after each transaction, since their state cannot be read: {refusal}", DB::DIALECT);
            }),
            _ => {}
        }
        Ok(Box::new(opened))
    }

    fn has_nothing_out(&self) -> bool {
        self.adopted.as_ref().is_none_or(|pool| pool.num_idle() >= pool.size() as usize)
    }

    fn classify(&self, error: &Error) -> Failure {
        error.as_database_error().map_or_else(|| DB::classify_driver(error), DB::classify)
    }

    async fn place(&self, connection: &mut dyn Connection, settings: &[String]) -> Result<Option<Place>, Error> {
        DB::place(connection, settings).await
    }

    async fn sample(&self, primary: &mut dyn Connection, previous: Option<&Sample>) -> Result<Sample, Error> {
        DB::sample(primary, previous).await
    }

    async fn inspect(&self, replica: &mut dyn Connection, primary: &Sample) -> Result<Replication, Error> {
        DB::inspect(replica, primary).await
    }
}

/// What a clean connection looks like.
struct Clean {
    setup: Arc<[String]>,
    /// Unset if it could not be read. Such a connection is closed whenever it needs a reset.
    state: OnceLock<Vec<Vec<Value>>>,
    /// How many connections its home has opened.
    opened: AtomicUsize,
    /// Nobody will take the connection from its home again, so the home is to close it.
    is_given_up: AtomicBool,
}

impl Clean {
    async fn restore<DB: Flavour>(&self, connection: &mut DB::Connection) -> bool {
        // sqlx's own count of open transactions is only above zero here if one was leaked.
        !connection.is_in_transaction()
            && DB::reset(connection, &self.setup).await.is_ok_and(|state| self.state.get() == Some(&state))
    }
}

struct Own {
    clean: Arc<Clean>,
    /// A message for each loan that ends: whether the connection came clean.
    returns: mpsc::UnboundedReceiver<bool>,
}

pub(crate) struct Lendable<DB: Database> {
    /// Absent while it is lent.
    connection: Option<PoolConnection<DB>>,
    /// Absent once a loan has been given up.
    home: Option<sqlx::Pool<DB>>,
    /// Absent for a connection of an adopted pool, which goes back there after each use.
    own: Option<Own>,
}

impl<DB: Database> Lendable<DB> {
    pub(crate) fn of(connection: &mut dyn Connection) -> Result<&mut Self, Error> {
        (connection as &mut dyn std::any::Any).downcast_mut().ok_or(Error::PoolClosed)
    }

    pub(crate) fn get(&mut self) -> Result<&mut DB::Connection, Error> {
        self.connection.as_deref_mut().ok_or(Error::PoolClosed)
    }

    /// Lends the connection through its home, for what only a sqlx pool can start.
    #[cfg(feature = "postgres")]
    pub(crate) async fn send_home(&mut self) -> Result<sqlx::Pool<DB>, Error> {
        self.lend()?.return_to_pool().await;
        let home = self.home.clone().ok_or(Error::PoolClosed)?;
        let Some(own) = &mut self.own else { return Ok(home) };
        // If it did not arrive, the home would open another without our settings.
        match own.returns.try_recv() {
            Ok(true) if home.size() == 1 => Ok(home),
            _ => Err(std::io::Error::from(std::io::ErrorKind::ConnectionReset).into()),
        }
    }

    pub(crate) fn lend(&mut self) -> Result<PoolConnection<DB>, Error> {
        self.connection.take().ok_or(Error::PoolClosed)
    }
}

#[async_trait]
impl<DB: Flavour> Connection for Lendable<DB> {
    async fn ping(&mut self) -> Result<(), Error> {
        self.get()?.ping().await
    }

    async fn reset(&mut self) -> bool {
        match (&self.own, &mut self.connection) {
            (Some(own), Some(connection)) => own.clean.restore::<DB>(connection).await,
            // Closing an adopted pool's last connection to a database in memory would lose it.
            (None, Some(connection)) if DB::DIALECT == Dialect::Sqlite => {
                let file = run::<DB>(
                    connection,
                    "BEGIN; ROLLBACK; SELECT file FROM pragma_database_list WHERE name = 'main'",
                    None,
                )
                .await;
                file.is_ok_and(|file| file.rows == [[""]])
            }
            // Resetting would undo the pool's own `after_connect`, so it has to go.
            (None, Some(connection)) => {
                // A write that was cancelled counts as under way until the server has ended it.
                let _ = connection.ping().await;
                false
            }
            (_, None) => false,
        }
    }

    async fn is_in_transaction(&mut self) -> Option<Result<bool, Error>> {
        if DB::DIALECT != Dialect::Sqlite {
            return None;
        }
        Some(match self.run("BEGIN; ROLLBACK", None).await {
            Err(Error::Database(_)) => Ok(true),
            other => other.map(|_| false),
        })
    }

    async fn run(&mut self, sql: &str, key: Option<&str>) -> Result<Rows, Error> {
        run::<DB>(self.get()?, sql, key).await
    }

    async fn columns(&mut self, sql: &str) -> Vec<String> {
        let Ok(connection) = self.get() else { return Vec::new() };
        let prepared = DB::prepare(connection, AssertSqlSafe(sql).into_sql_str(), &[]).await;
        prepared.iter().flat_map(Statement::columns).map(|column| column.name().to_owned()).collect()
    }

    async fn reclaim(&mut self, is_awaited: &(dyn Fn() -> bool + Sync)) -> bool {
        let (Some(own), Some(home)) = (&mut self.own, &self.home) else { return false };
        let (is_out, lent) = (|| home.num_idle() < home.size() as usize, Instant::now());
        loop {
            match tokio::time::timeout(LOAN_POLL, own.returns.recv()).await {
                Ok(Some(true)) => break,
                // A leak changes nothing in the home, except that the borrower lets go of it. Once we
                // let go too, a leak drops the home and with it the sender, and a return still reports.
                Err(_) if is_out() && (is_awaited() || lent.elapsed() > SUSPECT_LEAK_AFTER) => {
                    own.clean.is_given_up.store(true, Ordering::SeqCst);
                    self.home = None;
                    own.returns.recv().await;
                    return false;
                }
                Err(_) if is_out() => {}
                Err(_) if !own.returns.is_empty() => {}
                // It was closed or detached.
                _ => return false,
            }
        }
        self.connection = tokio::time::timeout(CLEAN_UP_TIMEOUT, home.acquire()).await.ok().and_then(Result::ok);
        // sqlx pinged it once more. If that failed, this is a new one, without our settings.
        self.connection.is_some() && own.clean.opened.load(Ordering::SeqCst) == 1
    }

    async fn close(mut self: Box<Self>) {
        if let Ok(connection) = self.lend() {
            let _ = connection.detach().close().await;
        }
    }
}

impl<DB: Database> Drop for Lendable<DB> {
    fn drop(&mut self) {
        // Dropping a `PoolConnection` spawns a task, and panics where there is no runtime.
        match self.connection.take() {
            Some(connection) if self.own.is_none() && tokio::runtime::Handle::try_current().is_ok() => drop(connection),
            Some(connection) => {
                let connection = connection.detach();
                spawn_if_running(async { drop(tokio::time::timeout(CLEAN_UP_TIMEOUT, connection.close()).await) });
            }
            None => {}
        }
    }
}

/// Runs SQL without types. Of several results, the last with rows is kept.
pub(super) async fn run<DB: Flavour>(
    connection: &mut DB::Connection,
    sql: &str,
    key: Option<&str>,
) -> Result<Rows, Error> {
    let (sql, arguments) = match key {
        Some(key) => DB::bind(sql, key).map(|(sql, arguments)| (sql, Some(arguments)))?,
        None => (sql.to_owned(), None),
    };
    let mut steps = DB::fetch_many(connection, (AssertSqlSafe(sql), arguments));
    let mut result = Rows::default();
    let mut is_first_row = true;
    while let Some(step) = steps.try_next().await? {
        match step {
            Either::Left(done) => {
                result.affected.push(DB::affected(&done));
                is_first_row = true;
            }
            Either::Right(row) => {
                if std::mem::take(&mut is_first_row) {
                    result.columns = row.columns().iter().map(|column| column.name().to_owned()).collect();
                    result.rows.clear();
                }
                result.rows.push((0..row.len()).map(|index| DB::value(&row, index)).collect());
            }
        }
    }
    Ok(result)
}

/// A number in its text form. One that JSON could not hold exactly stays text.
#[cfg(any(feature = "postgres", feature = "mysql"))]
pub(super) fn number(text: &str, is_float: bool) -> Value {
    let float = || text.parse::<f64>().ok().filter(|number| is_float && number.is_finite()).map(Value::from);
    (text.parse::<i64>().map(Value::from).ok())
        .or_else(|| text.parse::<u64>().map(Value::from).ok())
        .or_else(float)
        .unwrap_or_else(|| text.into())
}

/// A URL that holds only the parameters. sqlx reads those, and the rest is set on its options.
#[cfg(any(feature = "postgres", feature = "mysql"))]
pub(super) fn parameters_url(scheme: &str, address: &Address) -> Result<url::Url, Error> {
    let pairs = address.parameters.iter().map(|(name, value)| (name, value.expose()));
    url::Url::parse_with_params(&format!("{scheme}://localhost/"), pairs)
        .map_err(|error| Error::Configuration(error.into()))
}
