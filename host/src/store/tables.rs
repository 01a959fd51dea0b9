//! The store's tables, and the same statements on them in SQLite and in PostgreSQL.

use std::time::Duration;

use async_trait::async_trait;
use serde::de::DeserializeOwned;
use sqlx::{AssertSqlSafe, Connection, Error, Transaction};

use super::connections::Connections;
use super::{Event, Ledger, Report, Store};
use crate::clock::AtomicMoment;
use crate::error::ConfigError;
use crate::policy::Package;

/// Raise this, and migrate in `prepare`, whenever an older release could misread what is stored.
const FORMAT: i64 = 1;
/// A store that takes longer than this counts as away. Modules get longer, for their size.
const TIMEOUT: Duration = Duration::from_secs(3);
const MODULE_TIMEOUT: Duration = Duration::from_secs(60);

const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS pointsman_state (id INTEGER PRIMARY KEY, format BIGINT NOT NULL, revision BIGINT NOT NULL, ledger TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS pointsman_modules (sha256 TEXT PRIMARY KEY, bytes BYTEA NOT NULL);
    CREATE TABLE IF NOT EXISTS pointsman_audit (revision BIGINT NOT NULL, event TEXT NOT NULL);
    CREATE INDEX IF NOT EXISTS pointsman_audit_order ON pointsman_audit (revision);
    CREATE TABLE IF NOT EXISTS pointsman_hosts (host TEXT PRIMARY KEY, seen_ms BIGINT NOT NULL, status TEXT NOT NULL);
    INSERT INTO pointsman_state VALUES (1, 1, 0, '{}') ON CONFLICT DO NOTHING";

struct Tables<DB: sqlx::Database> {
    pool: Box<dyn Connections<DB>>,
    /// For messages.
    name: String,
    /// The file that holds the tables. It is made only when there is something to keep.
    file: Option<std::path::PathBuf>,
    /// When it was last seen to that no other role can read them.
    #[cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "a file has its own permissions"))]
    grants_checked: AtomicMoment,
}

impl<DB: sqlx::Database> Tables<DB> {
    /// Reads take one too, so that a pooler keeps each statement on one session.
    async fn begin(&self) -> Result<Transaction<'static, DB>, Error> {
        Transaction::begin(self.pool.acquire().await?, None).await
    }

    fn is_absent(&self) -> bool {
        self.file.as_ref().is_some_and(|file| !file.exists())
    }

    async fn within<T>(&self, limit: Duration, work: impl Future<Output = Result<T, Error>>) -> Result<T, ConfigError> {
        let outcome = tokio::time::timeout(limit, work).await.map_err(|_| "it did not answer in time".to_owned());
        if outcome.is_err() {
            self.pool.note_timeout();
        }
        outcome
            .and_then(|done| done.map_err(|error| describe(&error)))
            .map_err(|cause| ConfigError::unavailable(cause).at(&self.name))
    }

    /// Reads from tables that may not have been made yet.
    async fn read<T: Default>(
        &self,
        limit: Duration,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, ConfigError> {
        if self.is_absent() {
            return Ok(T::default());
        }
        self.within(limit, async {
            work.await.or_else(|error| if lacks_table(&error) { Ok(T::default()) } else { Err(error) })
        })
        .await
    }

    fn parse<T: DeserializeOwned>(&self, json: &str) -> Result<T, ConfigError> {
        // Only the place, since serde quotes values and a ledger can hold passwords.
        serde_json::from_str(json).map_err(|error| {
            ConfigError::invalid(format!("it is damaged, at byte {} of a record", error.column())).at(&self.name)
        })
    }
}

fn describe(error: &Error) -> String {
    match error.as_database_error() {
        Some(error) if error.code().as_deref() == Some("42501") && error.message().contains("pointsman_") => format!(
            "{}: make this login a member of the role that owns the `pointsman_*` tables, \
             or grant it select, insert, update and delete on all four",
            error.message()
        ),
        _ => error.to_string(),
    }
}

fn lacks_table(error: &Error) -> bool {
    error
        .as_database_error()
        .is_some_and(|error| error.code().as_deref() == Some("42P01") || error.message().starts_with("no such table"))
}

fn json(value: &impl serde::Serialize) -> Result<String, Error> {
    serde_json::to_string(value).map_err(|error| Error::Encode(error.into()))
}

/// `$lock` keeps two hosts from making the tables at once, and `$notify` tells others of a change.
macro_rules! implement_store {
    ($database:ty, lock: $lock:expr, notify: $notify:expr) => {
        impl Tables<$database> {
            async fn prepare(&self) -> Result<(), Error> {
                // Only a new one: closing a file drops this process's locks on it, SQLite's among them.
                let new_file = self.file.iter().find(|file| !file.exists());
                new_file.map(|file| crate::files::open_private(file)).transpose()?;
                let mut connection = self.pool.acquire().await?;
                let mut transaction = connection.begin().await?;
                let found = sqlx::query("SELECT 1 FROM pointsman_state").fetch_optional(&mut *transaction).await;
                transaction.rollback().await?;
                match found {
                    Ok(Some(_)) => Ok(()),
                    Err(error) if !lacks_table(&error) => Err(error),
                    _ => {
                        let mut transaction = connection.begin().await?;
                        sqlx::raw_sql(AssertSqlSafe(format!("{}{SCHEMA}", $lock))).execute(&mut *transaction).await?;
                        Self::close_new(&mut transaction).await?;
                        transaction.commit().await
                    }
                }
            }
        }

        #[async_trait]
        impl Store for Tables<$database> {
            fn exists(&self) -> bool {
                !self.is_absent()
            }

            async fn load(&self) -> Result<Ledger, ConfigError> {
                let query = sqlx::query_as::<_, (i64, String)>("SELECT format, ledger FROM pointsman_state");
                match self.read(TIMEOUT, async { query.fetch_optional(&mut *self.begin().await?).await }).await? {
                    None => Ok(Ledger::default()),
                    Some((FORMAT, ledger)) => {
                        self.keep_closed().await;
                        self.parse(&ledger)
                    }
                    Some((format, _)) => {
                        let cause = format!("it has format {format}, and this release reads format {FORMAT}: upgrade this host");
                        Err(ConfigError::invalid(cause).at(&self.name))
                    }
                }
            }

            async fn module(&self, sha256: &str) -> Result<Option<Vec<u8>>, ConfigError> {
                let query = sqlx::query_scalar("SELECT bytes FROM pointsman_modules WHERE sha256 = $1").bind(sha256);
                self.read(MODULE_TIMEOUT, async { query.fetch_optional(&mut *self.begin().await?).await }).await
            }

            async fn save(&self, ledger: &Ledger, expected: Option<u64>, modules: &[Package], event: Option<&Event>) -> Result<bool, ConfigError> {
                self.within(TIMEOUT, self.prepare()).await?;
                let work = async {
                    let mut transaction = self.begin().await?;
                    // First, since it takes the lock that puts all changes in one order.
                    let replace = sqlx::query("UPDATE pointsman_state SET revision = $1, ledger = $2 WHERE format = $3 AND revision = coalesce($4, revision)")
                        .bind(ledger.revision as i64)
                        .bind(json(ledger)?)
                        .bind(FORMAT)
                        .bind(expected.map(|revision| revision as i64));
                    if replace.execute(&mut *transaction).await?.rows_affected() == 0 {
                        return Ok(false);
                    }
                    let stored: Vec<String> = sqlx::query_scalar("SELECT sha256 FROM pointsman_modules").fetch_all(&mut *transaction).await?;
                    let is_named = |sha256: &str| ledger.versions().any(|version| *version.sha256 == *sha256 && version.builtin().is_none());
                    for module in modules.iter().filter(|module| is_named(&module.sha256) && !stored.iter().any(|sha256| **sha256 == *module.sha256)) {
                        let insert = sqlx::query("INSERT INTO pointsman_modules VALUES ($1, $2)").bind(&*module.sha256).bind(&*module.bytes);
                        insert.execute(&mut *transaction).await?;
                    }
                    for sha256 in stored.iter().filter(|sha256| !is_named(sha256)) {
                        sqlx::query("DELETE FROM pointsman_modules WHERE sha256 = $1").bind(sha256).execute(&mut *transaction).await?;
                    }
                    if let Some(event) = event {
                        let insert = sqlx::query("INSERT INTO pointsman_audit VALUES ($1, $2)").bind(ledger.revision as i64).bind(json(event)?);
                        insert.execute(&mut *transaction).await?;
                    }
                    sqlx::raw_sql($notify).execute(&mut *transaction).await?;
                    transaction.commit().await.map(|()| true)
                };
                self.within(MODULE_TIMEOUT, work).await
            }

            async fn events(&self, limit: u32) -> Result<Vec<Event>, ConfigError> {
                let query = sqlx::query_scalar::<_, String>("SELECT event FROM pointsman_audit ORDER BY revision DESC LIMIT $1").bind(i64::from(limit));
                self.read(TIMEOUT, async { query.fetch_all(&mut *self.begin().await?).await }).await?.iter().map(|event| self.parse(event)).collect()
            }

            async fn report(&self, report: &Report) -> Result<(), ConfigError> {
                let host = &report.status;
                let work = async {
                    self.prepare().await?;
                    let upsert = "INSERT INTO pointsman_hosts VALUES ($1, $2, $3) ON CONFLICT (host) DO UPDATE SET seen_ms = $2, status = $3";
                    let mut transaction = self.begin().await?;
                    sqlx::query(upsert).bind(&host.host).bind(host.seen_ms as i64).bind(json(report)?).execute(&mut *transaction).await?;
                    let day_ago = host.seen_ms as i64 - 24 * 3600 * 1000;
                    sqlx::query("DELETE FROM pointsman_hosts WHERE seen_ms < $1").bind(day_ago).execute(&mut *transaction).await?;
                    transaction.commit().await
                };
                self.within(TIMEOUT, work).await
            }

            async fn hosts(&self, since_ms: u64) -> Result<Vec<Report>, ConfigError> {
                let query = sqlx::query_scalar::<_, String>("SELECT status FROM pointsman_hosts WHERE seen_ms >= $1 ORDER BY host").bind(since_ms as i64);
                self.read(TIMEOUT, async { query.fetch_all(&mut *self.begin().await?).await }).await?.iter().map(|host| self.parse(host)).collect()
            }

            async fn close(&self) {
                self.pool.close(TIMEOUT).await;
            }
        }
    };
}

/// The file is its owner's alone.
#[cfg(feature = "sqlite")]
impl Tables<sqlx::Sqlite> {
    async fn close_new(_connection: &mut sqlx::SqliteConnection) -> Result<(), Error> {
        Ok(())
    }

    async fn keep_closed(&self) {}
}

#[cfg(feature = "postgres")]
impl Tables<sqlx::Postgres> {
    async fn close_new(connection: &mut sqlx::PgConnection) -> Result<(), Error> {
        super::grants::close(connection).await
    }

    /// At the start, and then once a minute. A failure stops nothing, and is told of the first time.
    async fn keep_closed(&self) {
        let checked = self.grants_checked.get();
        if checked.is_within(Duration::from_secs(60)) {
            return;
        }
        let is_first = checked == crate::clock::Moment::NEVER;
        self.grants_checked.touch();
        match self.within(5 * TIMEOUT, async { super::grants::close_existing(self.pool.acquire().await?).await }).await
        {
            Ok(roles) if is_first && !roles.is_empty() => {
                tracing::warn!(
                    "the fleet's store holds passwords, and only its tables' owner can close it to: {roles}"
                );
            }
            Err(error) if is_first => tracing::warn!("other roles may be able to read the passwords in {error}"),
            _ => {}
        }
    }
}

#[cfg(feature = "sqlite")]
implement_store!(sqlx::Sqlite, lock: "", notify: "SELECT 1");
// Durable whatever the source's own setting, since the change is about to be acknowledged.
#[cfg(feature = "postgres")]
implement_store!(sqlx::Postgres, lock: "SELECT pg_advisory_xact_lock(hashtext('pointsman'));", notify: "SET LOCAL synchronous_commit = on; NOTIFY pointsman");

/// The channel on which hosts of a fleet hear of changes.
#[cfg(feature = "postgres")]
pub(crate) const CHANNEL: &str = "pointsman";

/// Nothing where SQLite is not compiled in.
#[cfg(feature = "sqlite")]
pub(crate) fn in_file(path: &std::path::Path) -> Option<Box<dyn Store>> {
    use sqlx::sqlite::{SqliteConnectOptions, SqlitePoolOptions, SqliteSynchronous};
    // Freed pages are zeroed, so that a password that was replaced does not linger.
    let options =
        SqliteConnectOptions::new().filename(path).synchronous(SqliteSynchronous::Extra).pragma("secure_delete", "on");
    let pool =
        SqlitePoolOptions::new().max_connections(1).idle_timeout(None).max_lifetime(None).connect_lazy_with(options);
    Some(Box::new(Tables {
        pool: Box::new(pool),
        name: format!("the state store {}", path.display()),
        file: Some(path.to_owned()),
        grants_checked: AtomicMoment::default(),
    }))
}

#[cfg(feature = "postgres")]
pub(crate) fn in_postgres(pool: std::sync::Arc<crate::pool::Pool>) -> Box<dyn Store> {
    let pool = Box::new(super::fleet_connection::FleetConnection::new(pool));
    Box::new(Tables { pool, name: "the fleet's store".into(), file: None, grants_checked: AtomicMoment::default() })
}
