//! PostgreSQL. Positions are WAL LSNs on one timeline of one cluster.

mod options;
mod pgpass;

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use serde_json::Value;
use sqlx::postgres::{
    PgArguments, PgConnectOptions, PgConnection, PgDatabaseError, PgQueryResult, PgRow, PgSeverity, PgSslMode,
    PgValueFormat,
};
use sqlx::{Arguments, Column, Error, Postgres, Row, TypeInfo};

use super::driver::{self, Driver, Leftovers, SqlxEngine, forward_to_sqlx};
use super::rows::{self, binary};
use super::{Connection, Engine, Failure, Identity, Replication, Rows, Sample, text_of};
use crate::config::{Address, schemas_in};
use crate::dialect::Dialect;
use crate::position::Position;

/// `DISCARD ALL`, less the prepared statements that sqlx still names. `BEGIN` keeps `ROLLBACK`
/// from warning when there is no transaction. The last row marks the answer as this one's: after
/// a `COPY` that failed or was dropped, sqlx reads every answer one query late.
const RESET: &str = "BEGIN; ROLLBACK; CLOSE ALL; SET SESSION AUTHORIZATION DEFAULT; RESET ALL; UNLISTEN *; \
    DISCARD TEMP; DISCARD SEQUENCES; SELECT pg_catalog.pg_advisory_unlock_all(); \
    SELECT count(*) AS pointsman_prepared FROM pg_catalog.pg_prepared_statements WHERE from_sql";

/// The insert position, since the write position misses asynchronous commits.
const SAMPLE: &str = "SELECT pg_current_wal_insert_lsn() - '0/0' AS inserted, pg_current_wal_flush_lsn() - '0/0' AS flushed, \
    ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::int AS timeline, \
    current_setting('wal_block_size') AS page, pg_size_bytes(current_setting('wal_segment_size')) AS segment, \
    (SELECT system_identifier FROM pg_control_system()) AS cluster, extract(epoch FROM pg_postmaster_start_time()) AS started, \
    current_database() AS database";

/// A role from `on_connect` is put aside for this text, if the login itself sees more.
/// Without `pg_read_all_stats`, only the receiver's pid is visible, and the timeline is the one
/// last written to the control file.
const INSPECT: &str = "SELECT set_config('role', 'none', true) WHERE pg_has_role(session_user, 'pg_read_all_stats', 'usage'); \
    SELECT current_database() AS database, pg_is_in_recovery() AS standby, pg_last_wal_replay_lsn() - '0/0' AS replayed, pid, status, \
    coalesce(received_tli, greatest((SELECT timeline_id FROM pg_control_checkpoint()), \
        (SELECT min_recovery_end_timeline FROM pg_control_recovery()))) AS timeline, \
    system_identifier AS cluster, extract(epoch FROM pg_postmaster_start_time()) AS started \
    FROM pg_control_system() LEFT JOIN pg_stat_wal_receiver ON true";

/// Copies of one cluster share its identifier, and no two servers start in the same microsecond.
const IDENTIFY: &str = "SELECT extract(epoch FROM pg_postmaster_start_time()) AS started, current_database() AS database, \
    session_user AS login, current_user AS role, current_setting('search_path') AS path, unnest(current_schemas(true)) AS schema";

const PAGE_HEADER: u64 = 24;
const SEGMENT_HEADER: u64 = 40;

#[async_trait]
impl Engine for SqlxEngine<Postgres> {
    async fn open(&self, retry_for: Duration) -> Result<Box<dyn Connection>, Error> {
        self.connect(retry_for).await
    }

    fn classify(&self, error: &Error) -> Failure {
        let Some(error) = error.as_database_error() else { return Failure::of_driver(error) };
        let is_fatal = error
            .try_downcast_ref::<PgDatabaseError>()
            .is_some_and(|error| matches!(error.severity(), PgSeverity::Fatal | PgSeverity::Panic));
        match error.code().as_deref().unwrap_or_default() {
            "3D000" => Failure::NoSuchDatabase,
            "53300" => Failure::Full,
            "57P03" => Failure::Down,
            // `pg_terminate_backend` or a shutdown, and `transaction_timeout`.
            "57P01" | "25P04" => Failure::Terminated,
            _ if is_fatal => Failure::Lost,
            "40001" | "40P01" => Failure::Conflict,
            // A write, an unlogged table, and a function that needs a server that is not in recovery.
            "25006" | "0A000" | "55000" => Failure::NeedsPrimary,
            // Needing a transaction ID or an OID in recovery is reported as an internal error.
            "XX000" if error.message().contains("during recovery") => Failure::NeedsPrimary,
            _ => Failure::Other,
        }
    }

    fn use_only_schema(&self, schema: &str) -> Option<String> {
        Some(format!("SET search_path = \"{}\"", schema.replace('"', "\"\"")))
    }

    async fn identify(&self, connection: &mut dyn Connection, names: &[String]) -> Result<Option<Identity>, Error> {
        let mut settings = BTreeMap::new();
        for name in names {
            let found = connection.run("SELECT current_setting($1, true) AS value", Some(name)).await?;
            settings.extend(found.text("value").map(|value| (name.clone(), value)));
        }
        let found = connection.run(IDENTIFY, None).await?;
        let text = |column| found.text(column).unwrap_or_default();
        let expand_user = |schema| if schema == "$user" { text("role") } else { schema };
        Ok(Some(Identity {
            server: text("started"),
            database: text("database"),
            ignores_case: false,
            logins: vec![text("login"), text("role")],
            search_path: schemas_in(&text("path")).into_iter().map(expand_user).collect(),
            usable_schemas: found.rows.iter().filter_map(|row| text_of(row.last()?)).collect(),
            settings,
        }))
    }

    async fn sample(&self, primary: &mut dyn Connection, previous: Option<&Sample>) -> Result<Sample, Error> {
        let details = primary.run(SAMPLE, None).await?;
        let flushed = number(&details, "flushed")?;
        // WAL that no commit has followed (a rollback, or pruning by a read) can rest unflushed
        // for 15 s, and an idle replica would seem to lag. An empty commit has it sent.
        if let Some(Sample { details: before, .. }) = previous
            && number(before, "flushed")? == flushed
            && end_of_wal(before)? > flushed
            && fastrand::u8(..3) == 0
        {
            primary.run("SELECT txid_current()", None).await?;
        }
        Ok(Sample { position: Some(position(&details, end_of_wal(&details)?)), details })
    }

    async fn inspect(&self, replica: &mut dyn Connection, primary: &Sample) -> Result<Replication, Error> {
        let found = replica.run(INSPECT, None).await?;
        let agrees = |column| found.text(column) == primary.details.text(column);
        let broken = |why: &str| Replication::Broken(why.to_owned());
        Ok(match (found.text("standby").as_deref(), found.text("pid"), found.text("status").as_deref()) {
            _ if !agrees("cluster") => broken("it belongs to another cluster than its primary"),
            _ if !agrees("database") => Replication::in_another_database(&found, &primary.details),
            (Some("false"), ..) if agrees("started") => Replication::Unpositioned,
            (Some("false"), ..) => broken("it has been promoted, and no longer follows its primary"),
            (_, None, _) => broken("it has no WAL receiver"),
            (_, _, Some(status)) if status != "streaming" => broken("its WAL receiver is not streaming"),
            _ if !agrees("timeline") => broken("it is on another timeline than its primary"),
            (_, _, status) => {
                let caveat = "its login lacks pg_read_all_stats (part of pg_monitor), so a stalled WAL receiver shows only as lag";
                Replication::At(position(&found, number(&found, "replayed")?), status.is_none().then_some(caveat))
            }
        })
    }
}

#[async_trait]
impl Driver for Postgres {
    const DIALECT: Dialect = Dialect::Postgres;
    const SET_READ_ONLY: &'static str = "SET default_transaction_read_only = on";

    forward_to_sqlx!();

    fn options(address: &Address, _is_replica: bool) -> Result<PgConnectOptions, Error> {
        options::from_address(address)
    }

    fn address(options: &PgConnectOptions) -> Address {
        Address {
            host: Some(options.get_host().to_owned()),
            port: Some(options.get_port()),
            database: options.get_database().map(str::to_owned),
            username: Some(options.get_username().to_owned()),
            ..Address::of(Self::DIALECT)
        }
    }

    fn needs_tls_provider(options: &PgConnectOptions) -> bool {
        matches!(options.get_ssl_mode(), PgSslMode::VerifyCa)
    }

    fn value(row: &PgRow, index: usize) -> Value {
        let Ok(raw) = row.try_get_raw(index) else { return Value::Null };
        let (Ok(bytes), kind) = (raw.as_bytes(), row.column(index).type_info().name()) else { return Value::Null };
        if raw.format() == PgValueFormat::Binary {
            return decode_binary(bytes, kind);
        }
        let text = String::from_utf8_lossy(bytes).into_owned();
        match kind {
            "BOOL" => (text == "t").into(),
            "INT2" | "INT4" | "INT8" | "OID" | "NUMERIC" => rows::number(&text, false),
            "FLOAT4" | "FLOAT8" => rows::number(&text, true),
            "JSON" | "JSONB" => serde_json::from_str(&text).unwrap_or_else(|_| text.into()),
            _ => text.into(),
        }
    }

    fn affected(result: &PgQueryResult) -> u64 {
        result.rows_affected()
    }

    fn bind(sql: &str, key: &str) -> Result<(String, PgArguments), Error> {
        let mut arguments = PgArguments::default();
        arguments.add(key).map_err(Error::Encode)?;
        Ok((sql.to_owned(), arguments))
    }

    async fn reset(connection: &mut PgConnection, setup: &[String]) -> Result<Leftovers, Error> {
        let prepared = number(&driver::run::<Self>(connection, RESET, None).await?, "pointsman_prepared")?;
        if !setup.is_empty() {
            driver::run::<Self>(connection, &setup.join("\n;"), None).await?;
        }
        Ok(if prepared == 0 { Vec::new() } else { vec![vec![prepared.into()]] })
    }

    /// A reset removes all state but one kind, of which a new connection has none.
    async fn leftovers_when_new(_connection: &mut PgConnection, _setup: &[String]) -> Result<Leftovers, Error> {
        Ok(Vec::new())
    }
}

/// A value from a statement with a parameter, which only a catalog runs here. It selects text, or
/// some id to say that a tenant exists.
fn decode_binary(bytes: &[u8], kind: &str) -> Value {
    let signed = |bytes: &[u8]| {
        let sign = bytes.first().map_or(0, |&first| -i64::from(first >> 7));
        bytes.iter().fold(sign, |number, &byte| number << 8 | i64::from(byte))
    };
    match kind {
        "BOOL" => (bytes == [1]).into(),
        "INT2" | "INT4" | "INT8" | "OID" => signed(bytes).into(),
        // The whole part: after four words, of which the second says how many, come digits in base 10,000.
        "NUMERIC" => {
            let word = |index: usize| bytes.get(2 * index..2 * index + 2).map_or(0, signed);
            (0..=word(1))
                .fold(0_i64, |sum, digit| sum.saturating_mul(10_000).saturating_add(word(4 + digit as usize)))
                .into()
        }
        "UUID" if bytes.len() == 16 => {
            [0..4, 4..6, 6..8, 8..10, 10..16].map(|part| hex::encode(&bytes[part])).join("-").into()
        }
        _ => std::str::from_utf8(bytes).map_or_else(|_| binary(bytes), Value::from),
    }
}

fn number(row: &Rows, column: &str) -> Result<u64, Error> {
    row.text(column).and_then(|text| text.parse().ok()).ok_or_else(|| Error::ColumnNotFound(column.to_owned()))
}

fn position(row: &Rows, lsn: u64) -> Position {
    let part = |column| row.text(column).unwrap_or_default();
    Position::default().with(&format!("{}.{}", part("cluster"), part("timeline")), 0, lsn)
}

fn end_of_wal(sample: &Rows) -> Result<u64, Error> {
    Ok(before_header(number(sample, "inserted")?, number(sample, "page")?, number(sample, "segment")?))
}

/// When the last record ended a page, the insert position is past the next page's header, which
/// a standby that holds everything has not reached.
fn before_header(lsn: u64, page: u64, segment: u64) -> u64 {
    match (lsn.checked_rem(segment), lsn.checked_rem(page)) {
        (Some(SEGMENT_HEADER), _) => lsn - SEGMENT_HEADER,
        (_, Some(PAGE_HEADER)) => lsn - PAGE_HEADER,
        _ => lsn,
    }
}

#[test]
fn only_a_position_just_past_a_header_moves_back() {
    let end = |lsn| before_header(lsn, 8192, 16 << 20);
    assert_eq!(end(0x400_0028), 0x400_0000);
    assert_eq!(end(0x400_2018), 0x400_2000);
    assert_eq!(end(0x400_2028), 0x400_2028);
}
