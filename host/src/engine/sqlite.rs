//! SQLite. It has no positions: a replica is the same file opened read-only, or a copy that
//! something else keeps in step.

use async_trait::async_trait;
use serde_json::Value;
use sqlx::error::DatabaseError;
use sqlx::sqlite::{SqliteArguments, SqliteConnectOptions, SqliteConnection, SqliteQueryResult, SqliteRow};
use sqlx::{Arguments, Error, Row, Sqlite, TypeInfo, ValueRef};

use super::lendable::{self, Driver, Flavour, forward_to_sqlx};
use super::{Failure, binary};
use crate::config::Address;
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

const READONLY: i32 = 8;
const CANTOPEN: i32 = 14;

impl Driver for Sqlite {
    const DIALECT: Dialect = Dialect::Sqlite;

    forward_to_sqlx!();

    fn locate(options: &SqliteConnectOptions) -> (Option<String>, Option<u16>, Option<String>, Option<String>) {
        (None, None, Some(options.get_filename().display().to_string()), None)
    }
}

#[async_trait]
impl Flavour for Sqlite {
    const READ_ONLY: &'static str = "PRAGMA query_only = on";

    fn options(address: &Address, is_replica: bool) -> Result<SqliteConnectOptions, Error> {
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

    fn classify(error: &dyn DatabaseError) -> Failure {
        // The low byte of an extended code is the primary code.
        match error.code().and_then(|code| code.parse::<i32>().ok()).map(|code| code & 0xff) {
            Some(READONLY) => Failure::NeedsPrimary,
            Some(CANTOPEN) => Failure::NoSuchDatabase,
            _ => Failure::Other,
        }
    }

    async fn reset(connection: &mut SqliteConnection, _setup: &[String]) -> Result<Vec<Vec<Value>>, Error> {
        Ok(lendable::run::<Self>(connection, STATE, None).await?.rows)
    }
}
