//! PostgreSQL.

mod arguments;
mod functions;
mod greeting;
mod options;
mod parameters;
mod pgpass;
mod probe;
mod reset;
mod standby;
mod subscriber;
mod switch;

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use serde_json::Value;
use sqlx::postgres::{
    PgArguments, PgConnectOptions, PgConnection, PgDatabaseError, PgQueryResult, PgRow, PgSeverity, PgSslMode,
    PgValueFormat,
};
use sqlx::{Arguments, Column, Error, Postgres, Row, TypeInfo};

use super::driver::{self, Driver, Leftovers, SqlxEngine, Switch, forward_to_sqlx};
use super::rows::{self, binary};
use super::{
    Ask, Connection, Coverage, Engine, Failure, Greeting, Identity, Observation, Replication, Sharing, Side,
    SwitchError, TransactionStatus, Wants, text_of,
};
use crate::config::{Address, Credentials, Tenancy, schemas_in};
use crate::dialect::Dialect;
use crate::statement::{Parameters, ServerFunctions};

/// Copies of one cluster share its identifier, and no two servers start in the same microsecond.
const IDENTIFY: &str = "SELECT extract(epoch FROM pg_postmaster_start_time()) AS started, current_database() AS database, \
    session_user AS login, current_user AS role, current_setting('search_path') AS path, unnest(current_schemas(true)) AS schema";

#[async_trait]
impl Engine for SqlxEngine<Postgres> {
    async fn open(&self, login: Option<&Credentials>, retry_for: Duration) -> Result<Box<dyn Connection>, Error> {
        self.connect(&self.options_for(login), retry_for).await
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

    /// PgBouncer reports one as a fault in the protocol.
    fn is_refused_login(&self, error: &Error) -> bool {
        let code = error.as_database_error().and_then(|error| error.code());
        code.is_some_and(|code| code.starts_with("28") || code == "08P01")
    }

    fn use_only_schema(&self, schema: &str) -> Option<String> {
        Some(format!("SET search_path = {}", switch::identifier(schema)))
    }

    async fn bypasses_row_security(
        &self,
        connection: &mut dyn Connection,
        tenancy: &Tenancy,
    ) -> Result<Option<String>, Error> {
        switch::bypasses_row_security(connection, tenancy).await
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

    async fn functions(&self, connection: &mut dyn Connection) -> Result<Option<ServerFunctions>, Error> {
        functions::read(connection).await.map(Some)
    }

    async fn log_in(&self, login: Option<&Credentials>) -> Result<(), Error> {
        Self::log_in_only(&self.options_for(login)).await
    }

    async fn greet(&self, connection: &mut dyn Connection) -> Result<Option<Greeting>, Error> {
        greeting::greet(connection).await.map(Some)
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
        subscriber::compare(replica, primary).unwrap_or_else(|| standby::compare(replica, primary))
    }

    async fn prove(&self, replica: &dyn Ask, primary: &dyn Ask) -> Result<bool, Error> {
        standby::prove(replica, primary).await
    }

    async fn survey(&self, replica: &dyn Ask, primary: &dyn Ask) -> Result<Result<Coverage, String>, Error> {
        subscriber::survey(replica, primary).await
    }

    fn end_session(&self, id: u64) -> Option<String> {
        Some(format!("SET LOCAL ROLE NONE; SELECT pg_catalog.pg_terminate_backend({id})"))
    }

    fn cancel_statement(&self, id: u64) -> Option<String> {
        Some(format!("SET LOCAL ROLE NONE; SELECT pg_catalog.pg_cancel_backend({id})"))
    }
}

#[async_trait]
impl Driver for Postgres {
    const DIALECT: Dialect = Dialect::Postgres;
    const SET_READ_ONLY: &'static str = "SET default_transaction_read_only = on";
    const RESET_REMOVES_TENANCY: bool = true;

    forward_to_sqlx!();

    fn options(address: &Address, _is_replica: bool) -> Result<PgConnectOptions, Error> {
        options::from_address(address)
    }

    fn session_setup(address: &Address) -> Vec<String> {
        options::session_setup(address)
    }

    fn with_login(options: PgConnectOptions, login: &Credentials) -> PgConnectOptions {
        login.username.iter().fold(options, |options, name| options.username(name)).password(login.password.expose())
    }

    fn without_tls_connector(options: PgConnectOptions) -> PgConnectOptions {
        let mode = options.get_ssl_mode();
        options.ssl_mode(mode)
    }

    fn address(options: &PgConnectOptions) -> Address {
        options::address(options)
    }

    fn needs_tls_provider(options: &PgConnectOptions) -> bool {
        matches!(options.get_ssl_mode(), PgSslMode::VerifyCa)
    }

    async fn greet(connection: &mut dyn Connection) -> Result<Option<Greeting>, Error> {
        greeting::greet(connection).await.map(Some)
    }

    async fn examine_pooler(
        connection: &mut PgConnection,
        options: &PgConnectOptions,
        is_told: bool,
    ) -> Result<Sharing, Error> {
        greeting::examine_pooler(connection, options, is_told).await
    }

    fn without_named_statements(options: PgConnectOptions) -> PgConnectOptions {
        options.statement_cache_capacity(0)
    }

    async fn dropped_setting(
        connection: &mut PgConnection,
        settings: &BTreeMap<String, String>,
    ) -> Result<Option<String>, Error> {
        greeting::dropped_setting(connection, settings).await
    }

    async fn reset_shared(connection: &mut PgConnection) -> Result<Leftovers, Error> {
        reset::end_transaction(connection).await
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

    async fn reset(connection: &mut PgConnection, setup: &[String], _: &Leftovers) -> Result<Leftovers, Error> {
        let left = reset::reset(connection).await?;
        if !setup.is_empty() {
            driver::run::<Self>(connection, &setup.join("\n;"), None).await?;
        }
        Ok(left)
    }

    async fn switch(connection: &mut PgConnection, switch: Switch<'_>) -> Result<(), SwitchError> {
        switch::switch(connection, switch).await
    }

    /// The server plans a statement again when the search path has changed. If its result then has other
    /// types, sqlx prepares it again. The types of its parameters stay as they were.
    fn parameters(arguments: &mut PgArguments, wanted: &[usize]) -> Parameters {
        parameters::read(arguments, wanted)
    }

    fn can_share_statement(arguments: &PgArguments) -> bool {
        arguments::have_builtin_types(arguments)
    }

    /// A reset removes all state but one kind, of which a new connection has none.
    async fn leftovers_when_new(_connection: &mut PgConnection, _setup: &[String]) -> Result<Leftovers, Error> {
        Ok(Leftovers::default())
    }

    async fn transaction_status(connection: &mut PgConnection) -> Result<TransactionStatus, Error> {
        let Err(error) = driver::run::<Self>(connection, driver::TRY_SAVEPOINT, None).await else {
            return Ok(TransactionStatus::Open);
        };
        match error.as_database_error().and_then(|error| error.code()).as_deref() {
            Some("25P01") => Ok(TransactionStatus::None),
            Some("25P02") => Ok(TransactionStatus::Aborted),
            _ => Err(error),
        }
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
