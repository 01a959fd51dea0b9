//! MySQL and MariaDB.

mod filters;
mod gtid;
mod probe;
mod replica;
mod reset;
mod switch;

use std::time::Duration;

use async_trait::async_trait;
use serde_json::Value;
use sqlx::mysql::{
    MySqlArguments, MySqlConnectOptions, MySqlConnection, MySqlDatabaseError, MySqlQueryResult, MySqlRow, MySqlSslMode,
};
use sqlx::{Arguments, Column, ConnectOptions, Error, MySql, Row, TypeInfo};

use super::driver::{self, Driver, Leftovers, SqlxEngine, Switch, forward_to_sqlx};
use super::rows::{self, binary};
use super::{
    Ask, Connection, Engine, Failure, Greeting, Identity, Observation, Quirks, Replication, Side, SwitchError,
    TransactionStatus, Wants,
};
use crate::config::{Address, Credentials, DriverOptions, Spec};
use crate::dialect::Dialect;

const UNKNOWN_TIME_ZONE: u16 = 1298;
const NO_SUCH_SAVEPOINT: u16 = 1305;

const IDENTIFY: &str = "SELECT concat_ws(' ', @@server_id, @@hostname, @@port, @@datadir) AS server, database() AS name, \
    @@lower_case_table_names AS folds, current_user() AS login";

#[async_trait]
impl Engine for SqlxEngine<MySql> {
    async fn open(&self, login: Option<&Credentials>, retry_for: Duration) -> Result<Box<dyn Connection>, Error> {
        self.connect(&self.options_for(login), retry_for).await
    }

    fn classify(&self, error: &Error) -> Failure {
        let number = error_number(error);
        let Some(error) = error.as_database_error() else { return Failure::of_driver_or_kill(error) };
        match number {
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
            // A Galera node that is cut off from its cluster.
            Some(1047) if error.message().contains("WSREP") => Failure::NeedsPrimary,
            _ => Failure::Other,
        }
    }

    fn quirks(&self) -> Quirks {
        Quirks { can_switch_database: true, ..Quirks::default() }
    }

    fn system_name(&self) -> Option<&'static str> {
        self.product()
    }

    fn advice(&self, _spec: &Spec, error: &Error) -> Option<&'static str> {
        if error_number(error) == Some(UNKNOWN_TIME_ZONE) {
            return Some("the server's tables of time zones may be empty: give an offset, as in `timezone=+08:00`");
        }
        matches!(error, Error::Protocol(cause) if cause.contains("mysql_cleartext_plugin")).then_some(
            "the server wants the password in clear: add `enable-cleartext-plugin=true` to its URL, with TLS",
        )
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

    async fn log_in(&self, login: Option<&Credentials>) -> Result<(), Error> {
        Self::log_in_only(&self.options_for(login)).await
    }

    async fn greet(&self, connection: &mut dyn Connection) -> Result<Option<Greeting>, Error> {
        probe::greet(connection).await.map(Some)
    }

    async fn observe(
        &self,
        connection: &mut dyn Connection,
        previous: Option<&Observation>,
        wants: Wants,
    ) -> Result<Observation, Error> {
        probe::observe(connection, previous, wants).await
    }

    fn compare(&self, replica: Side<'_>, primary: Side<'_>) -> Replication {
        replica::compare(replica, primary)
    }

    async fn prove(&self, replica: &dyn Ask, primary: &dyn Ask) -> Result<bool, Error> {
        replica::prove(replica, primary).await
    }

    fn end_session(&self, id: u64) -> Option<String> {
        Some(format!("KILL {id}"))
    }

    fn cancel_statement(&self, id: u64) -> Option<String> {
        Some(format!("KILL QUERY {id}"))
    }

    /// After a cancelled prepare, sqlx can take the rest of its answer for the start of a result.
    fn find_idle_session(&self, id: u64) -> Option<String> {
        Some(format!("SELECT 1 FROM information_schema.processlist WHERE id = {id} AND command = 'Sleep'"))
    }
}

#[async_trait]
impl Driver for MySql {
    const DIALECT: Dialect = Dialect::MySql;
    const SET_READ_ONLY: &'static str = "SET SESSION TRANSACTION READ ONLY";
    const FETCH_OPTIONAL_FINISHES: bool = false;
    const CAN_FALL_OUT_OF_STEP: bool = true;

    forward_to_sqlx!();

    fn options(address: &Address, _is_replica: bool) -> Result<MySqlConnectOptions, Error> {
        let mut options = match address.options.as_ref().and_then(DriverOptions::get) {
            Some(given) => given,
            None => MySqlConnectOptions::from_url(&driver::parameters_url("mysql", address)?)?,
        };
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
        let wants_cleartext = address.parameter("enable-cleartext-plugin").is_some();
        Ok(if wants_cleartext { options.enable_cleartext_plugin(true) } else { options })
    }

    fn with_login(options: MySqlConnectOptions, login: &Credentials) -> MySqlConnectOptions {
        let options = login.username.iter().fold(options, |options, name| options.username(name));
        if login.password.expose().is_empty() { options } else { options.password(login.password.expose()) }
    }

    fn without_tls_connector(options: MySqlConnectOptions) -> MySqlConnectOptions {
        let mode = options.get_ssl_mode();
        options.ssl_mode(mode)
    }

    fn address(options: &MySqlConnectOptions) -> Address {
        let socket = options.get_socket().map(|file| std::path::absolute(file).unwrap_or_else(|_| file.clone()));
        Address {
            host: Some(socket.map_or_else(|| options.get_host().to_owned(), |file| file.display().to_string())),
            port: Some(options.get_port()),
            database: options.get_database().map(str::to_owned),
            username: Some(options.get_username().to_owned()),
            ..Address::of(Self::DIALECT)
        }
    }

    fn needs_tls_provider(options: &MySqlConnectOptions) -> bool {
        matches!(options.get_ssl_mode(), MySqlSslMode::VerifyCa)
    }

    async fn greet(connection: &mut dyn Connection) -> Result<Option<Greeting>, Error> {
        probe::greet(connection).await.map(Some)
    }

    fn for_peers(greeting: &Greeting) -> Option<&'static str> {
        greeting.has_peers.then_some("SET SESSION wsrep_sync_wait = @@wsrep_sync_wait | 1")
    }

    async fn reset_shared(connection: &mut MySqlConnection) -> Result<Leftovers, Error> {
        reset::end_transaction(connection).await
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

    async fn reset(
        connection: &mut MySqlConnection,
        _setup: &[String],
        when_new: &Leftovers,
    ) -> Result<Leftovers, Error> {
        reset::reset(connection, when_new).await
    }

    async fn switch(connection: &mut MySqlConnection, switch: Switch<'_>) -> Result<(), SwitchError> {
        switch::switch(connection, switch).await
    }

    fn discount_switches(left: &mut Leftovers, count: u64) {
        reset::discount_switches(left, count);
    }

    async fn leftovers_when_new(connection: &mut MySqlConnection, _setup: &[String]) -> Result<Leftovers, Error> {
        reset::when_new(connection).await
    }

    async fn transaction_status(connection: &mut MySqlConnection) -> Result<TransactionStatus, Error> {
        match driver::run::<Self>(connection, driver::TRY_SAVEPOINT, None).await {
            Err(error) if error_number(&error) == Some(NO_SUCH_SAVEPOINT) => Ok(TransactionStatus::None),
            other => other.map(|_| TransactionStatus::Open),
        }
    }
}

pub(super) fn error_number(error: &Error) -> Option<u16> {
    error.as_database_error()?.try_downcast_ref().map(MySqlDatabaseError::number)
}
