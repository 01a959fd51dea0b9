//! SQLite. It has no positions: a replica is the same file opened read-only, or a copy that
//! something else keeps in step.

use std::time::Duration;

use async_trait::async_trait;
use serde_json::Value;
use sqlx::sqlite::{SqliteArguments, SqliteConnectOptions, SqliteConnection, SqliteQueryResult, SqliteRow};
use sqlx::{Arguments, Error, Row, Sqlite, TypeInfo, ValueRef};

use super::driver::{self, Driver, Interrupt, Leftovers, SqlxEngine, forward_to_sqlx};
use super::rows::binary;
use super::{Connection, Engine, Failure, Quirks, TransactionStatus};
use crate::config::{Address, Credentials, DriverOptions, Spec};
use crate::dialect::Dialect;

/// `BEGIN` fails inside a transaction. The rest reads every setting that lasts as long as the
/// connection and bears on what a statement does.
const STATE: &str = "BEGIN; ROLLBACK; SELECT (SELECT group_concat(sql) FROM temp.sqlite_master), \
    (SELECT group_concat(name) FROM pragma_database_list WHERE name <> 'temp'), 'a' LIKE 'A', * \
    FROM pragma_query_only, pragma_foreign_keys, pragma_recursive_triggers, pragma_ignore_check_constraints, \
    pragma_read_uncommitted, pragma_reverse_unordered_selects, pragma_legacy_alter_table, pragma_writable_schema, \
    pragma_trusted_schema, pragma_count_changes, pragma_full_column_names, pragma_short_column_names, \
    pragma_busy_timeout, pragma_synchronous, pragma_locking_mode, pragma_journal_mode, pragma_secure_delete, \
    pragma_max_page_count, pragma_automatic_index, pragma_cache_size, pragma_temp_store";

/// How many steps of a statement pass between two looks at its [`Interrupt`].
const STEPS_BETWEEN_LOOKS: i32 = 1000;

const READONLY: i32 = 8;
const CANTOPEN: i32 = 14;

#[async_trait]
impl Engine for SqlxEngine<Sqlite> {
    async fn open(&self, login: Option<&Credentials>, retry_for: Duration) -> Result<Box<dyn Connection>, Error> {
        self.connect(&self.options_for(login), retry_for).await
    }

    fn classify(&self, error: &Error) -> Failure {
        let Some(error) = error.as_database_error() else { return Failure::of_driver(error) };
        // The low byte of an extended code is the primary code.
        match error.code().and_then(|code| code.parse::<i32>().ok()).map(|code| code & 0xff) {
            Some(READONLY) => Failure::NeedsPrimary,
            Some(CANTOPEN) => Failure::NoSuchDatabase,
            _ => Failure::Other,
        }
    }

    fn quirks(&self) -> Quirks {
        Quirks { is_file: true, can_stay_in_transaction: true, can_ask_for_rollback: true, ..Quirks::default() }
    }

    /// Opening a file reads nothing of it.
    async fn check(&self, connection: &mut dyn Connection) -> Result<(), Error> {
        connection.run("SELECT count(*) FROM sqlite_master", None).await.map(drop)
    }

    fn advice(&self, spec: &Spec, error: &Error) -> Option<&'static str> {
        (self.classify(error) == Failure::NoSuchDatabase
            && !spec.is_replica()
            && !spec.source.is_from_sqlx()
            && !spec.address.parameters.contains_key("mode"))
        .then_some("add `?mode=rwc` to its URL to create it")
    }
}

#[async_trait]
impl Driver for Sqlite {
    const DIALECT: Dialect = Dialect::Sqlite;
    const SET_READ_ONLY: &'static str = "PRAGMA query_only = on";
    const BEGIN_READ_ONLY: &'static str = "PRAGMA query_only = on; BEGIN";
    const IS_IN_PROCESS: bool = true;
    const REFRESH_SCHEMA: Option<&'static str> = Some("SELECT 1 FROM sqlite_master LIMIT 0");

    forward_to_sqlx!();

    fn options(address: &Address, is_replica: bool) -> Result<SqliteConnectOptions, Error> {
        if let Some(given) = address.options.as_ref().and_then(DriverOptions::get::<SqliteConnectOptions>) {
            return Ok(if is_replica { given.read_only(true).create_if_missing(false) } else { given });
        }
        let Some(file) = &address.database else { return "sqlite::memory:".parse() };
        let parameter = |name| address.parameter(name);
        let is_read_only = is_replica || parameter("mode") == Some("ro");
        let options = SqliteConnectOptions::new()
            .filename(file)
            .read_only(is_read_only)
            .create_if_missing(!is_read_only && parameter("mode") == Some("rwc"))
            .shared_cache(parameter("cache") == Some("shared"))
            .immutable(parameter("immutable") == Some("true"));
        Ok(match parameter("vfs") {
            Some(vfs) => options.vfs(vfs.to_owned()),
            None => options,
        })
    }

    fn address(options: &SqliteConnectOptions) -> Address {
        Address { database: Some(options.get_filename().display().to_string()), ..Address::of(Self::DIALECT) }
    }

    fn opens_memory(options: &SqliteConnectOptions) -> bool {
        // Only the URL shows `in_memory`, and sqlx panics on a name that makes no URL.
        let url = sqlx::ConnectOptions::to_url_lossy(&options.clone().filename("name"));
        options.get_filename().as_os_str() == ":memory:"
            || url.query_pairs().any(|(name, value)| name == "mode" && value == "memory")
    }

    fn is_in_memory(address: &Address) -> bool {
        address.database.is_none()
    }

    fn outlasts_transaction(begin: &str) -> bool {
        begin == Self::BEGIN_READ_ONLY
    }

    fn value(row: &SqliteRow, index: usize) -> Value {
        let Some(raw) = row.try_get_raw(index).ok().filter(|raw| !raw.is_null()) else { return Value::Null };
        // The type of the value, since a column's declared type is only a hint.
        let value = match raw.type_info().name() {
            "INTEGER" => row.try_get_unchecked::<i64, _>(index).map(Value::from),
            "REAL" => row
                .try_get_unchecked::<f64, _>(index)
                .map(|n| if n.is_finite() { n.into() } else { n.to_string().into() }),
            "BLOB" => row.try_get_unchecked::<&[u8], _>(index).map(binary),
            _ => row.try_get_unchecked::<&[u8], _>(index).map(|bytes| String::from_utf8_lossy(bytes).into()),
        };
        value.unwrap_or_default()
    }

    fn affected(result: &SqliteQueryResult) -> u64 {
        result.rows_affected()
    }

    fn bind(sql: &str, key: &str) -> Result<(String, SqliteArguments), Error> {
        let mut arguments = SqliteArguments::default();
        arguments.add(key).map_err(Error::Encode)?;
        Ok((sql.to_owned(), arguments))
    }

    async fn reset(connection: &mut SqliteConnection, _setup: &[String], _: &Leftovers) -> Result<Leftovers, Error> {
        Ok(Leftovers { state: driver::run::<Self>(connection, STATE, None).await?.rows, ..Leftovers::default() })
    }

    /// Only for a database in memory, which would be lost with the pool's last connection.
    async fn may_return_to_adopted(connection: &mut SqliteConnection) -> bool {
        let file = "BEGIN; ROLLBACK; SELECT file FROM pragma_database_list WHERE name = 'main'";
        driver::run::<Self>(connection, file, None).await.is_ok_and(|file| file.rows == [[""]])
    }

    async fn transaction_status(connection: &mut SqliteConnection) -> Result<TransactionStatus, Error> {
        match driver::run::<Self>(connection, "BEGIN; ROLLBACK", None).await {
            Err(Error::Database(_)) => Ok(TransactionStatus::Open),
            other => other.map(|_| TransactionStatus::None),
        }
    }

    async fn obey(connection: &mut SqliteConnection, interrupt: &Interrupt) -> Result<(), Error> {
        let (mut handle, on_step, on_commit) = (connection.lock_handle().await?, interrupt.clone(), interrupt.clone());
        handle.set_progress_handler(STEPS_BETWEEN_LOOKS, move || !on_step.is_raised());
        // A short write that was waiting for a lock would otherwise end before the next look.
        handle.set_commit_hook(move || !on_commit.is_raised());
        Ok(())
    }
}
