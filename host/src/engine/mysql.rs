//! MySQL and MariaDB. Positions are GTIDs, which the two write differently.

use std::time::Duration;

use async_trait::async_trait;
use serde_json::Value;
use sqlx::mysql::{
    MySqlArguments, MySqlConnectOptions, MySqlConnection, MySqlDatabaseError, MySqlQueryResult, MySqlRow, MySqlSslMode,
};
use sqlx::{Arguments, Column, ConnectOptions, Error, MySql, Row, TypeInfo};

use super::driver::{self, Driver, Leftovers, SqlxEngine, forward_to_sqlx};
use super::rows::{self, binary};
use super::{Connection, Engine, Failure, Identity, Quirks, Replication, Rows, Sample};
use crate::config::Address;
use crate::dialect::Dialect;
use crate::position::Position;

/// No SQL resets a session, but the server counts the statements that could have changed it.
const STATE_COUNTERS: &str = "SHOW SESSION STATUS WHERE Variable_name IN ('Com_set_option', 'Com_set_role', \
    'Com_change_db', 'Com_create_table', 'Com_create_temporary_table', 'Com_create_sequence', 'Com_lock_tables', \
    'Com_lock_instance', 'Com_flush', 'Com_backup', 'Com_backup_lock', 'Com_prepare_sql', 'Com_ha_open', 'Com_xa_start')";

// `/*M! */` runs only on MariaDB, and `/*!80000 */` only on MySQL.
const RESET: &str = "ROLLBACK AND NO CHAIN NO RELEASE; DO RELEASE_ALL_LOCKS(); SELECT variable_name, variable_value FROM \
    /*M! information_schema.user_variables */ \
    /*!80000 performance_schema.user_variables_by_thread WHERE thread_id = ps_current_thread_id() */ ORDER BY 1";

const PROBE: &str = "SELECT @@server_id AS id, @@hostname AS host, @@port AS port, @@datadir AS folder, \
    database() AS `database`, @@lower_case_table_names AS folds, \
    /*M! 1 AS mariadb, @@log_bin AS has_gtids, @@gtid_binlog_pos AS written, @@gtid_slave_pos AS applied */ \
    /*!80000 0 AS mariadb, @@gtid_mode = 'ON' AS has_gtids, @@global.gtid_executed AS written, @@global.gtid_executed AS applied */";

const IDENTIFY: &str = "SELECT concat_ws(' ', @@server_id, @@hostname, @@port, @@datadir) AS server, database() AS name, \
    @@lower_case_table_names AS folds, current_user() AS login";

#[async_trait]
impl Engine for SqlxEngine<MySql> {
    async fn open(&self, retry_for: Duration) -> Result<Box<dyn Connection>, Error> {
        self.connect(retry_for).await
    }

    fn classify(&self, error: &Error) -> Failure {
        let Some(error) = error.as_database_error() else { return Failure::of_driver_or_kill(error) };
        match error.try_downcast_ref::<MySqlDatabaseError>().map(MySqlDatabaseError::number) {
            Some(1049) => Failure::NoSuchDatabase,
            Some(1053) => Failure::Down,
            // Killed, on MariaDB and on MySQL.
            Some(1927 | 3169) => Failure::Terminated,
            // Idle for too long.
            Some(4031) => Failure::Lost,
            // The server's limit, and a login's.
            Some(1040 | 1203) => Failure::Full,
            Some(1226) if error.message().contains("max_user_connections") => Failure::Full,
            // `read_only`, a read-only transaction, and a server in read-only mode.
            Some(1290 | 1792 | 1836) => Failure::NeedsPrimary,
            _ => Failure::Other,
        }
    }

    fn quirks(&self) -> Quirks {
        Quirks { can_switch_database: true, ..Quirks::default() }
    }

    async fn identify(&self, connection: &mut dyn Connection, _settings: &[String]) -> Result<Option<Identity>, Error> {
        let found = connection.run(IDENTIFY, None).await?;
        let text = |column| found.text(column).unwrap_or_default();
        Ok(Some(Identity {
            server: text("server"),
            database: text("name"),
            ignores_case: text("folds") != "0",
            logins: vec![text("login")],
            ..Identity::default()
        }))
    }

    async fn sample(&self, primary: &mut dyn Connection, _previous: Option<&Sample>) -> Result<Sample, Error> {
        let details = primary.run(PROBE, None).await?;
        let position = position(&details, "written").filter(|_| details.text("has_gtids").as_deref() == Some("1"));
        Ok(Sample { position, details })
    }

    async fn inspect(&self, replica: &mut dyn Connection, primary: &Sample) -> Result<Replication, Error> {
        let found = replica.run(PROBE, None).await?;
        let elsewhere = || Replication::in_another_database(&found, &primary.details);
        if ["id", "host", "port", "folder"].iter().all(|column| found.text(column) == primary.details.text(column)) {
            let is_same = is_same_database(&found, &primary.details, "");
            return Ok(if is_same { Replication::Unpositioned } else { elsewhere() });
        }
        let is_mariadb = found.text("mariadb").as_deref() == Some("1");
        let status = match replica.run(if is_mariadb { "SHOW SLAVE STATUS" } else { "SHOW REPLICA STATUS" }, None).await
        {
            Err(Error::Database(error))
                if error.try_downcast_ref::<MySqlDatabaseError>().is_some_and(|error| error.number() == 1227) =>
            {
                let privilege = if is_mariadb { "SLAVE MONITOR" } else { "REPLICATION CLIENT" };
                return Ok(Replication::Broken(format!(
                    "its login lacks the {privilege} privilege, so its lag is unknown"
                )));
            }
            status => status?,
        };
        let rewrites = status.text("Replicate_Rewrite_DB").unwrap_or_default();
        Ok(match (fault(&status, primary), position(&found, "applied")) {
            (None, _) if !is_same_database(&found, &primary.details, &rewrites) => elsewhere(),
            (None, Some(position)) => Replication::At(position, None),
            (fault, _) => Replication::Broken(fault.unwrap_or("its GTID position cannot be read").to_owned()),
        })
    }
}

#[async_trait]
impl Driver for MySql {
    const DIALECT: Dialect = Dialect::MySql;
    const SET_READ_ONLY: &'static str = "SET SESSION TRANSACTION READ ONLY";
    const FETCH_OPTIONAL_FINISHES: bool = false;

    forward_to_sqlx!();

    fn options(address: &Address, _is_replica: bool) -> Result<MySqlConnectOptions, Error> {
        let mut options = MySqlConnectOptions::from_url(&driver::parameters_url("mysql", address)?)?;
        // sqlx would ignore the authority. MariaDB's client checks it, and so does MySQL's when no mode is given.
        if address.parameter("ssl-ca").is_some() && matches!(address.parameter("sslmode"), None | Some("required")) {
            options = options.ssl_mode(MySqlSslMode::VerifyCa);
        }
        if let Some(host) = &address.host {
            options = if host.starts_with('/') { options.socket(host) } else { options.host(host) };
        }
        if let Some(port) = address.port {
            options = options.port(port);
        }
        if let Some(database) = &address.database {
            options = options.database(database);
        }
        if let Some(username) = &address.username {
            options = options.username(username);
        }
        if let Some(password) = address.password.as_ref().filter(|password| !password.expose().is_empty()) {
            options = options.password(password.expose());
        }
        Ok(options)
    }

    fn address(options: &MySqlConnectOptions) -> Address {
        Address {
            host: Some(options.get_host().to_owned()),
            port: Some(options.get_port()),
            database: options.get_database().map(str::to_owned),
            username: Some(options.get_username().to_owned()),
            ..Address::of(Self::DIALECT)
        }
    }

    fn needs_tls_provider(options: &MySqlConnectOptions) -> bool {
        matches!(options.get_ssl_mode(), MySqlSslMode::VerifyCa)
    }

    fn value(row: &MySqlRow, index: usize) -> Value {
        let Ok(Some(bytes)) = row.try_get_unchecked::<Option<&[u8]>, _>(index) else { return Value::Null };
        let kind = row.column(index).type_info().name();
        // By the driver, since a statement with a parameter gets its integers in binary.
        if kind.contains("INT") || matches!(kind, "BOOLEAN" | "YEAR") {
            let number = match kind.ends_with("UNSIGNED") {
                true => row.try_get_unchecked::<u64, _>(index).map(Value::from),
                false => row.try_get_unchecked::<i64, _>(index).map(Value::from),
            };
            return number.unwrap_or_else(|_| binary(bytes));
        }
        let Ok(text) = std::str::from_utf8(bytes) else { return binary(bytes) };
        match kind {
            "FLOAT" | "DOUBLE" => rows::number(text, true),
            "JSON" => serde_json::from_str(text).unwrap_or_else(|_| text.into()),
            "DECIMAL" => rows::number(text, false),
            _ => text.into(),
        }
    }

    fn affected(result: &MySqlQueryResult) -> u64 {
        result.rows_affected()
    }

    fn bind(sql: &str, key: &str) -> Result<(String, MySqlArguments), Error> {
        let sql = sql.replace("$1", "?");
        let mut arguments = MySqlArguments::default();
        for _ in sql.matches('?') {
            arguments.add(key).map_err(Error::Encode)?;
        }
        // As bytes, since under the usual collations `ACME` and `acme ` would both find `acme`.
        Ok((sql.replace('?', "CAST(? AS BINARY)"), arguments))
    }

    async fn reset(connection: &mut MySqlConnection, _setup: &[String]) -> Result<Leftovers, Error> {
        let mut state = driver::run::<Self>(connection, RESET, None).await?.rows;
        state.extend(driver::run::<Self>(connection, STATE_COUNTERS, None).await?.rows);
        Ok(state)
    }
}

/// Whether the replica's database is the one that it applies the primary's to. MariaDB lists its
/// `rewrites` as `a->b,c->d`, and MySQL as `(a,b),(c,d)`.
fn is_same_database(replica: &Rows, primary: &Rows, rewrites: &str) -> bool {
    let Some(written) = primary.text("database") else { return true };
    let names: Vec<&str> =
        rewrites.split(',').flat_map(|part| part.split("->")).map(|name| name.trim_matches(['(', ')', ' '])).collect();
    let applied = names.chunks_exact(2).find(|pair| pair[0] == written).map_or(&*written, |pair| pair[1]);
    let ignores_case = replica.text("folds").as_deref() != Some("0");
    replica.text("database").is_some_and(|read| read == applied || (ignores_case && read.eq_ignore_ascii_case(applied)))
}

/// Why a replica with this status cannot be trusted to follow `primary`.
fn fault(status: &Rows, primary: &Sample) -> Option<&'static str> {
    let column = |mariadb, mysql| status.text(mariadb).or_else(|| status.text(mysql));
    let is_direct = column("Master_Server_Id", "Source_Server_Id") == primary.details.text("id");
    if status.rows.is_empty() {
        Some("it is another server than its primary, and replicates from none")
    } else if column("Slave_IO_Running", "Replica_IO_Running").as_deref() != Some("Yes") {
        Some("its replication IO thread is not running")
    } else if column("Slave_SQL_Running", "Replica_SQL_Running").as_deref() != Some("Yes") {
        Some("its replication SQL thread is not running")
    } else if primary.position.is_none() {
        Some("its primary keeps no GTIDs, so its lag is unknown")
    } else if is_direct && status.text("Master_Port").is_some_and(|port| Some(port) != primary.details.text("port")) {
        // MariaDB has no cluster identity, and two clusters may well both use server id 1.
        Some("it follows a server with its primary's id on another port")
    } else if !is_direct && primary.position == Some(Position::default()) {
        Some("it follows another server than its primary")
    } else {
        None
    }
}

fn position(row: &Rows, column: &str) -> Option<Position> {
    let gtids = row.text(column).unwrap_or_default();
    let mut parts = gtids.split(',').map(str::trim).filter(|part| !part.is_empty());
    let parse = if row.text("mariadb")? == "1" { add_mariadb_gtid } else { add_mysql_gtids };
    parts.try_fold(Position::default(), parse)
}

/// `domain-server-sequence`.
fn add_mariadb_gtid(position: Position, gtid: &str) -> Option<Position> {
    let (stream, sequence) = gtid.rsplit_once('-')?;
    Some(position.with(stream, 0, sequence.parse().ok()?))
}

/// `uuid:1-5:8`, and since MySQL 8.3 `uuid:1-5:tag:1-2`.
fn add_mysql_gtids(mut position: Position, set: &str) -> Option<Position> {
    let (uuid, ranges) = set.split_once(':')?;
    let mut stream = uuid.to_owned();
    for range in ranges.split(':') {
        if range.starts_with(|c: char| c.is_ascii_digit()) {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            position = position.with(&stream, first.parse().ok()?, last.parse().ok()?);
        } else {
            stream = format!("{uuid}:{range}");
        }
    }
    Some(position)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(mariadb: u8, gtids: &str) -> Position {
        let row = Rows {
            columns: vec!["mariadb".into(), "gtids".into()],
            rows: vec![vec![mariadb.into(), gtids.into()]],
            affected: Vec::new(),
        };
        position(&row, "gtids").unwrap()
    }

    #[test]
    fn a_mariadb_replica_must_hold_every_domain_from_the_same_server() {
        assert!(at(1, "0-1-9,1-1-4").covers(&at(1, "0-1-9,1-1-3")));
        assert!(!at(1, "0-1-9").covers(&at(1, "0-1-9,1-1-3")));
        assert!(!at(1, "0-2-90").covers(&at(1, "0-1-9")));
    }

    #[test]
    fn a_mysql_replica_with_a_gap_does_not_cover_it() {
        assert!(at(0, "aa-1:1-10,\nbb-2:1-3").covers(&at(0, "aa-1:1-7:9")));
        assert!(!at(0, "aa-1:1-4:6-10").covers(&at(0, "aa-1:1-7")));
        assert!(!at(0, "aa-1:1-10").covers(&at(0, "aa-1:1-7:fix:1-2")));
    }
}
