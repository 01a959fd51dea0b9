//! The typed handle for SQL Server.

use std::fmt::Write;

use futures_util::{AsyncRead, AsyncWrite};
use sqlx::Error;
use tiberius::{ColumnData, Row, ToSql};

use super::Handle;
use super::held::{HeldConnection, Level};
use crate::context::{Context, Scope};
use crate::engine::Connection;
use crate::engine::sql_server::{DIALECT, client, convert};
use crate::pool::Lease;
use crate::route::{Attempt, Operation};
use crate::statement::{Parameter, Parameters};

/// A handle for SQL Server sources. Parameters are `@P1`, `@P2` and so on.
///
/// Rows and parameters are [`tiberius`]'s. Errors are [`sqlx::Error`], as with every engine.
#[derive(Clone, Debug)]
pub struct SqlServer(pub(crate) Handle);

/// A statement with its parameters.
struct Rpc<'a> {
    sql: &'a str,
    parameters: &'a [&'a dyn ToSql],
    wants_rows: bool,
}

/// What a statement gave: its first result's rows, or how many rows it changed.
#[derive(Default)]
struct RpcResult {
    rows: Vec<Row>,
    affected: u64,
}

impl Rpc<'_> {
    async fn send(&self, connection: &mut dyn Connection) -> Result<RpcResult, Error> {
        let client = client(connection)?;
        if !self.wants_rows {
            let affected = client.execute(self.sql, self.parameters).await.map_err(convert)?.total();
            return Ok(RpcResult { affected, ..RpcResult::default() });
        }
        // All results are read, so that a later error is seen and the connection is left clean.
        let results = client.query(self.sql, self.parameters).await.map_err(convert)?;
        let results = results.into_results().await.map_err(convert)?;
        Ok(RpcResult { rows: results.into_iter().next().unwrap_or_default(), affected: 0 })
    }
}

impl Operation for Rpc<'_> {
    type Output = RpcResult;

    fn parameters(&mut self, wanted: &[usize]) -> Option<Parameters> {
        Some(Parameters::pick(wanted, |index| match self.parameters.get(index)?.to_sql() {
            ColumnData::U8(number) => Some(Parameter::Integer(number?.into())),
            ColumnData::I16(number) => Some(Parameter::Integer(number?.into())),
            ColumnData::I32(number) => Some(Parameter::Integer(number?.into())),
            ColumnData::I64(number) => Some(Parameter::Integer(number?)),
            ColumnData::String(text) => Parameter::text(&text?),
            ColumnData::Guid(uuid) => Some(Parameter::Uuid(uuid?.into_bytes())),
            _ => None,
        }))
    }

    async fn run(&mut self, lease: &mut Lease, attempt: &Attempt<'_>) -> Result<RpcResult, Error> {
        let mut connection = attempt.start(lease)?;
        let result = self.send(&mut *connection).await?;
        connection.finish();
        Ok(result)
    }
}

/// `EXEC [schema].[name] @first = @P1, ...`, and the values in order.
fn call<'p>(procedure: &str, parameters: &[(&str, &'p dyn ToSql)]) -> Result<(String, Vec<&'p dyn ToSql>), Error> {
    let parts: Vec<String> = procedure.split('.').map(|part| format!("[{}]", part.replace(']', "]]"))).collect();
    let mut sql = format!("EXEC {}", parts.join("."));
    for (index, (name, _)) in parameters.iter().enumerate() {
        let name = name.trim_start_matches('@');
        if name.is_empty() || !name.chars().all(|c| c.is_alphanumeric() || c == '_') {
            return Err(Error::InvalidArgument(format!("{name:?} is not the name of a parameter")));
        }
        let _ = write!(sql, "{} @{name} = @P{}", if index == 0 { "" } else { "," }, index + 1);
    }
    Ok((sql, parameters.iter().map(|&(_, value)| value).collect()))
}

impl SqlServer {
    /// A handle whose queries have this context, over that of the scope where they run.
    #[must_use]
    pub fn with(&self, context: Context) -> Self {
        Self(self.0.with(context))
    }

    /// Runs a query, and returns the rows of its first result.
    pub async fn query(&self, sql: &str, parameters: &[&dyn ToSql]) -> Result<Vec<Row>, Error> {
        Ok(self.run(sql, parameters, true).await?.rows)
    }

    /// Runs a statement, and returns how many rows it changed.
    pub async fn execute(&self, sql: &str, parameters: &[&dyn ToSql]) -> Result<u64, Error> {
        Ok(self.run(sql, parameters, false).await?.affected)
    }

    /// Calls a stored procedure with named parameters, and returns the rows of its first result.
    pub async fn call(&self, procedure: &str, parameters: &[(&str, &dyn ToSql)]) -> Result<Vec<Row>, Error> {
        let (sql, values) = call(procedure, parameters)?;
        self.query(&sql, &values).await
    }

    /// Begins a transaction on a primary. With `transactions = "each"`, nothing is sent until its first statement.
    pub async fn begin(&self) -> Result<SqlServerTransaction, Error> {
        let mut held = HeldConnection::new(self.0.clone(), DIALECT, Scope::current());
        let level = held.begin();
        held.route_as_configured(false).await?;
        Ok(SqlServerTransaction { held, level })
    }

    async fn run(&self, sql: &str, parameters: &[&dyn ToSql], wants_rows: bool) -> Result<RpcResult, Error> {
        self.0.pending(Some(DIALECT)).start().execute(sql, &mut Rpc { sql, parameters, wants_rows }).await
    }
}

/// A transaction on one SQL Server source. Dropping it rolls it back.
///
/// After some errors, such as a deadlock, the server rolls it back. Later statements then fail.
pub struct SqlServerTransaction {
    held: HeldConnection,
    level: Level,
}

impl SqlServerTransaction {
    /// As [`SqlServer::query`].
    pub async fn query(&mut self, sql: &str, parameters: &[&dyn ToSql]) -> Result<Vec<Row>, Error> {
        Ok(self.run(sql, parameters, true).await?.rows)
    }

    /// As [`SqlServer::execute`].
    pub async fn execute(&mut self, sql: &str, parameters: &[&dyn ToSql]) -> Result<u64, Error> {
        Ok(self.run(sql, parameters, false).await?.affected)
    }

    /// As [`SqlServer::call`].
    pub async fn call(&mut self, procedure: &str, parameters: &[(&str, &dyn ToSql)]) -> Result<Vec<Row>, Error> {
        let (sql, values) = call(procedure, parameters)?;
        self.query(&sql, &values).await
    }

    /// The driver's own client, for bulk loads and output parameters. Stop using it at an error.
    ///
    /// # Errors
    /// With `transactions = "each"`, the policy is asked first, with the verb `begin`, and can refuse.
    pub async fn raw(
        &mut self,
    ) -> Result<&mut tiberius::Client<impl AsyncRead + AsyncWrite + Unpin + Send + use<>>, Error> {
        client(self.held.raw(Scope::current()).await?)
    }

    /// The same with no wait. With `transactions = "each"`, it fails before the first statement.
    pub fn client(
        &mut self,
    ) -> Result<&mut tiberius::Client<impl AsyncRead + AsyncWrite + Unpin + Send + use<>>, Error> {
        client(self.held.raw_now()?)
    }

    /// Commits it.
    pub async fn commit(mut self) -> Result<(), Error> {
        self.held.commit(self.level).await
    }

    /// Rolls it back.
    pub async fn rollback(mut self) -> Result<(), Error> {
        self.held.rollback(self.level).await
    }

    async fn run(&mut self, sql: &str, parameters: &[&dyn ToSql], wants_rows: bool) -> Result<RpcResult, Error> {
        self.held.run(Scope::current(), sql, &mut Rpc { sql, parameters, wants_rows }).await
    }
}

impl std::fmt::Debug for SqlServerTransaction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("SqlServerTransaction").finish_non_exhaustive()
    }
}
