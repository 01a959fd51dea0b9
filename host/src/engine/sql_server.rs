//! SQL Server, through tiberius. It has no positions here, so its replicas go by `sticky_window`.

use std::borrow::Cow;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::TryStreamExt;
use serde_json::Value;
use sqlx::error::{DatabaseError, ErrorKind};
use sqlx::{Error, SqlStr};
use tiberius::error::{Error as TdsError, TokenError};
use tiberius::time::chrono::{DateTime, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime};
use tiberius::{AuthMethod, ColumnData, Config, EncryptionLevel, FromSql, QueryItem};
use tokio::net::TcpStream;
use tokio_util::compat::{Compat, TokioAsyncWriteCompatExt};

use super::rows::binary;
use super::{Connection, Engine, Failure, Observation, Quirks, Rows, TransactionStatus, Wants};
use crate::config::{Credentials, Secret, Spec};
use crate::dialect::Dialect;
use crate::statement::gives_only_a_count;

pub(crate) const DIALECT: Dialect = Dialect::SqlServer;

pub(crate) type Client = tiberius::Client<Compat<TcpStream>>;

struct SqlServerEngine {
    config: Config,
    username: String,
    /// The URL said `encrypt=false`, and named no certificate to check.
    may_be_plain: bool,
    setup: Vec<Secret>,
}

pub(super) fn engine(spec: &Spec) -> Result<Box<dyn Engine>, Error> {
    let address = &spec.address;
    let parameter = |name| address.parameter(name);
    let may_be_plain = parameter("encrypt") == Some("false") && parameter("ssl-ca").is_none();
    let mut config = Config::new();
    config.host(address.host.as_deref().unwrap_or("localhost"));
    address.port.iter().for_each(|&port| config.port(port));
    address.database.iter().for_each(|database| config.database(database));
    config.application_name(parameter("application_name").unwrap_or("pointsman"));
    let password = address.password.as_ref().map_or("", Secret::expose);
    let username = address.username.clone().unwrap_or_default();
    config.authentication(AuthMethod::sql_server(&username, password));
    config.readonly(spec.is_replica() || parameter("intent") == Some("ReadOnly"));
    // As with the other engines, a statement takes as long as it takes.
    config.command_timeout(None);
    // `Off` still encrypts the login, and as in JDBC, checks no certificate for that.
    let (level, trusts_any) = match parameter("encrypt") {
        Some("false") => (EncryptionLevel::Off, true),
        Some("strict") => (EncryptionLevel::Strict, false),
        _ => (EncryptionLevel::Required, parameter("trust_server_certificate") == Some("true")),
    };
    config.encryption(level);
    parameter("name_in_certificate").into_iter().for_each(|name| config.hostname_in_certificate(name));
    match parameter("ssl-ca") {
        Some(authority) => config.trust_cert_ca(authority),
        None if trusts_any => config.trust_cert(),
        None => {}
    }
    Ok(Box::new(SqlServerEngine { config, username, may_be_plain, setup: spec.source.setup_statements().to_vec() }))
}

async fn connect(config: &Config) -> Result<Client, TdsError> {
    let socket = TcpStream::connect(config.get_addr()).await?;
    socket.set_nodelay(true)?;
    Client::connect(config.clone(), socket.compat_write()).await
}

#[async_trait]
impl Engine for SqlServerEngine {
    async fn open(&self, login: Option<&Credentials>, retry_for: Duration) -> Result<Box<dyn Connection>, Error> {
        let (mut config, start) = (self.config.clone(), std::time::Instant::now());
        if let Some(Credentials { username, password, .. }) = login {
            let username = username.as_ref().unwrap_or(&self.username);
            config.authentication(AuthMethod::sql_server(username, password.expose()));
        }
        let (mut may_be_plain, mut may_redirect) = (self.may_be_plain, true);
        let client = loop {
            match Box::pin(connect(&config)).await {
                Err(TdsError::Io { kind: std::io::ErrorKind::ConnectionRefused, .. })
                    if start.elapsed() < retry_for =>
                {
                    tokio::time::sleep(retry_for / 10).await
                }
                // An availability group's listener sends read-only intent on to a secondary.
                Err(TdsError::Routing { host, port }) if std::mem::take(&mut may_redirect) => {
                    config.host(host);
                    config.port(port);
                }
                // A server with no TLS at all, which `encrypt=false` allows.
                Err(TdsError::Tls(_) | TdsError::Io { .. }) if std::mem::take(&mut may_be_plain) => {
                    config.encryption(EncryptionLevel::NotSupported)
                }
                outcome => break outcome.map_err(convert)?,
            }
        };
        let mut connection = TdsConnection(client);
        for sql in &self.setup {
            connection.run(sql.expose(), None).await?;
        }
        Ok(Box::new(connection))
    }

    fn classify(&self, error: &Error) -> Failure {
        let Some(ServerError(error)) = error.as_database_error().and_then(|error| error.try_downcast_ref()) else {
            return Failure::of_driver_or_kill(error);
        };
        match error.code() {
            // A deadlock, a change of schema or role under a read, and a secondary that takes no reads.
            // Not here is 4060, which is the same for a database that is missing and one that is offline.
            1205 | 3948 | 3961 | 976 | 978 | 983 | 40613 => Failure::Conflict,
            // The database is read-only.
            3906 => Failure::NeedsPrimary,
            596 => Failure::Terminated,
            17809 => Failure::Full,
            // Shutting down, and running upgrade scripts.
            6005 | 18401 => Failure::Down,
            // Severities from 20 up end the connection.
            _ if error.class() >= 20 => Failure::Lost,
            _ => Failure::Other,
        }
    }

    /// A wrong password, and two kinds of one that has expired.
    fn is_refused_login(&self, error: &Error) -> bool {
        let error = error.as_database_error().and_then(|error| error.try_downcast_ref());
        error.is_some_and(|ServerError(error)| matches!(error.code(), 18456 | 18487 | 18488))
    }

    fn quirks(&self) -> Quirks {
        Quirks { can_stay_in_transaction: true, ..Quirks::default() }
    }

    async fn observe(
        &self,
        connection: &mut dyn Connection,
        _previous: Option<&Observation>,
        _wants: Wants,
    ) -> Result<Observation, Error> {
        connection.ping().await.map(|()| Observation::default())
    }
}

struct TdsConnection(Client);

impl TdsConnection {
    async fn open_transactions(&mut self) -> Result<u64, Error> {
        // A number of its own, so that what is left of an abandoned answer cannot pass for this one.
        let number = fastrand::i32(1..);
        let answer = self.run(&format!("SELECT {number}, @@TRANCOUNT"), None).await?;
        let count = answer.rows.first().filter(|row| row.first() == Some(&number.into())).and_then(|row| row.get(1));
        count.and_then(Value::as_u64).ok_or_else(super::failure::out_of_step)
    }
}

pub(crate) fn client(connection: &mut dyn Connection) -> Result<&mut Client, Error> {
    (connection as &mut dyn std::any::Any)
        .downcast_mut::<TdsConnection>()
        .map(|tds| &mut tds.0)
        .ok_or(Error::PoolClosed)
}

#[async_trait]
impl Connection for TdsConnection {
    async fn ping(&mut self) -> Result<(), Error> {
        // A failed batch can leave a transaction open.
        match self.open_transactions().await? {
            0 => Ok(()),
            _ => Err(Error::Protocol("the connection is in a transaction".into())),
        }
    }

    /// tiberius cannot ask for a reset. A write that was cancelled is still waited for.
    async fn reset(&mut self) -> bool {
        let _ = self.ping().await;
        false
    }

    async fn recover(&mut self, has_transaction: bool) -> Result<(), Error> {
        if has_transaction { self.open_transactions().await.map(drop) } else { self.ping().await }
    }

    fn can_interrupt(&self) -> bool {
        true
    }

    async fn interrupt(&mut self) -> Result<(), Error> {
        self.0.cancel_query().await.map_err(convert)
    }

    async fn begin(&mut self, statement: Option<SqlStr>) -> Result<(), Error> {
        self.run(statement.as_ref().map_or("BEGIN TRANSACTION", SqlStr::as_str), None).await.map(drop)
    }

    async fn commit(&mut self) -> Result<(), Error> {
        self.run("COMMIT TRANSACTION", None).await.map(drop)
    }

    async fn rollback(&mut self) -> Result<(), Error> {
        match self.open_transactions().await? {
            0 => Ok(()),
            _ => self.run("ROLLBACK TRANSACTION", None).await.map(drop),
        }
    }

    /// A batch can branch, transactions nest, and many errors roll one back.
    async fn transaction_status(&mut self) -> Result<TransactionStatus, Error> {
        Ok(if self.open_transactions().await? > 0 { TransactionStatus::Open } else { TransactionStatus::None })
    }

    async fn run(&mut self, sql: &str, key: Option<&str>) -> Result<Rows, Error> {
        let mut result = Rows::default();
        // tiberius gives either counts or rows.
        if gives_only_a_count(sql, DIALECT) {
            result.affected.push(self.0.execute(sql, &[]).await.map_err(convert)?.total());
            return Ok(result);
        }
        let mut items = match key {
            Some(key) => self.0.query(sql.replace("$1", "@P1"), &[&key]).await,
            None => self.0.simple_query(sql).await,
        }
        .map_err(convert)?;
        while let Some(item) = items.try_next().await.map_err(convert)? {
            match item {
                QueryItem::Metadata(metadata) => {
                    result.columns = metadata.columns().iter().map(|column| column.name().to_owned()).collect();
                    result.rows.clear();
                }
                QueryItem::Row(row) => result.rows.push(row.cells().map(|(_, cell)| value(cell)).collect()),
            }
        }
        Ok(result)
    }

    async fn close(self: Box<Self>) {
        let _ = self.0.close().await;
    }
}

fn value(cell: &ColumnData<'static>) -> Value {
    fn text<'a, T: FromSql<'a> + ToString>(cell: &'a ColumnData<'static>) -> Value {
        T::from_sql(cell).ok().flatten().map(|value| value.to_string()).into()
    }
    match cell {
        ColumnData::U8(number) => (*number).into(),
        ColumnData::I16(number) => (*number).into(),
        ColumnData::I32(number) => (*number).into(),
        ColumnData::I64(number) => (*number).into(),
        ColumnData::F32(number) => (*number).into(),
        ColumnData::F64(number) => (*number).into(),
        ColumnData::Bit(flag) => (*flag).into(),
        ColumnData::String(text) => text.as_deref().into(),
        ColumnData::Guid(id) => id.map(|id| id.to_string()).into(),
        ColumnData::Binary(bytes) => bytes.as_deref().map(binary).into(),
        ColumnData::Numeric(number) => number.map(|number| number.to_string()).into(),
        ColumnData::Xml(xml) => xml.as_ref().map(|xml| xml.to_string()).into(),
        ColumnData::DateTime(_) | ColumnData::SmallDateTime(_) | ColumnData::DateTime2(_) => {
            text::<NaiveDateTime>(cell)
        }
        ColumnData::Time(_) => text::<NaiveTime>(cell),
        ColumnData::Date(_) => text::<NaiveDate>(cell),
        ColumnData::DateTimeOffset(_) => text::<DateTime<FixedOffset>>(cell),
    }
}

/// Every engine's errors are sqlx's, so that a service handles one kind.
pub(crate) fn convert(error: TdsError) -> Error {
    match error {
        TdsError::Server(error) => Error::Database(Box::new(ServerError(error))),
        TdsError::Io { kind, message } => std::io::Error::new(kind, message).into(),
        TdsError::Tls(message) => Error::Tls(message.into()),
        TdsError::Conversion(_) | TdsError::Encoding(_) | TdsError::Utf8 | TdsError::Utf16 => {
            Error::Decode(error.into())
        }
        other => Error::Protocol(other.to_string()),
    }
}

#[derive(Debug)]
struct ServerError(TokenError);

impl std::fmt::Display for ServerError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.0.message())
    }
}

impl std::error::Error for ServerError {}

impl DatabaseError for ServerError {
    fn message(&self) -> &str {
        self.0.message()
    }

    fn code(&self) -> Option<Cow<'_, str>> {
        Some(self.0.code().to_string().into())
    }

    fn kind(&self) -> ErrorKind {
        match self.0.code() {
            2601 | 2627 => ErrorKind::UniqueViolation,
            515 => ErrorKind::NotNullViolation,
            _ => ErrorKind::Other,
        }
    }

    fn as_error(&self) -> &(dyn std::error::Error + Send + Sync + 'static) {
        self
    }

    fn as_error_mut(&mut self) -> &mut (dyn std::error::Error + Send + Sync + 'static) {
        self
    }

    fn into_error(self: Box<Self>) -> Box<dyn std::error::Error + Send + Sync> {
        self
    }
}
