//! The typed handle for SQL Server.

use std::fmt::Write;

use sqlx::Error;
use tiberius::{Row, ToSql};

use super::Handle;
use crate::context::Context;
use crate::dialect::Dialect;
use crate::engine::sql_server::{Client, client, convert};
use crate::pool::{Care, Lease};
use crate::route::Subject;
use crate::statement::{Access, Residue};

/// A handle for SQL Server sources. Parameters are `@P1`, `@P2` and so on.
///
/// Rows and parameters are [`tiberius`]'s. Errors are [`sqlx::Error`], as with every engine.
#[derive(Clone, Debug)]
pub struct SqlServer(pub(crate) Handle);

/// What a statement gave: its first result's rows, or how many rows it changed.
#[derive(Default)]
struct Answer {
    rows: Vec<Row>,
    affected: u64,
}

async fn send(client: &mut Client, sql: &str, parameters: &[&dyn ToSql], wants_rows: bool) -> Result<Answer, Error> {
    if !wants_rows {
        return Ok(Answer {
            affected: client.execute(sql, parameters).await.map_err(convert)?.total(),
            ..Answer::default()
        });
    }
    // All results are read, so that a later error is seen and the connection is left clean.
    let results = client.query(sql, parameters).await.map_err(convert)?.into_results().await.map_err(convert)?;
    Ok(Answer { rows: results.into_iter().next().unwrap_or_default(), affected: 0 })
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

    /// Begins a transaction on the primary.
    pub async fn begin(&self) -> Result<SqlServerTransaction, Error> {
        let mut trip = self.0.depart(Some(Dialect::SqlServer))();
        loop {
            let mut lease = trip.lease(Subject::Connection(Access::Write)).await?;
            match lease.connection()?.run("BEGIN TRANSACTION", None).await {
                Ok(_) => {
                    return Ok(SqlServerTransaction {
                        lease,
                        handle: self.0.clone(),
                        is_clean: true,
                        may_have_ended: false,
                    });
                }
                Err(error) => trip.recover(lease, error).await?,
            }
        }
    }

    async fn run(&self, sql: &str, parameters: &[&dyn ToSql], wants_rows: bool) -> Result<Answer, Error> {
        let mut trip = self.0.depart(Some(Dialect::SqlServer))();
        loop {
            let mut lease = trip.lease(Subject::Sql(sql)).await?;
            match trip.answer(send(client(lease.connection()?)?, sql, parameters, wants_rows)).await {
                Ok(answer) => {
                    trip.succeed(&mut lease);
                    return Ok(answer);
                }
                Err(error) => trip.recover(lease, error).await?,
            }
        }
    }
}

/// A transaction on one SQL Server source. Dropping it rolls it back.
///
/// After some errors, such as a deadlock, the server rolls it back. Later statements then fail.
pub struct SqlServerTransaction {
    lease: Lease,
    handle: Handle,
    /// Whether every statement so far has run to its end and left no state.
    is_clean: bool,
    /// The server has to be asked before it is used again, or each statement might commit alone.
    may_have_ended: bool,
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
    pub fn client(
        &mut self,
    ) -> Result<
        &mut tiberius::Client<impl futures_util::AsyncRead + futures_util::AsyncWrite + Unpin + Send + use<>>,
        Error,
    > {
        (self.is_clean, self.may_have_ended) = (false, true);
        client(self.lease.connection()?)
    }

    /// Commits it.
    pub async fn commit(mut self) -> Result<(), Error> {
        self.check_is_open().await?;
        self.end("COMMIT TRANSACTION").await
    }

    /// Rolls it back.
    pub async fn rollback(mut self) -> Result<(), Error> {
        if self.is_open().await? { self.end("ROLLBACK TRANSACTION").await } else { Ok(()) }
    }

    async fn run(&mut self, sql: &str, parameters: &[&dyn ToSql], wants_rows: bool) -> Result<Answer, Error> {
        self.check_is_open().await?;
        let was_clean = std::mem::take(&mut self.is_clean);
        self.may_have_ended = true;
        let answer = send(client(self.lease.connection()?)?, sql, parameters, wants_rows).await?;
        let facts = &self.handle.read(sql, Dialect::SqlServer).facts;
        self.is_clean = was_clean && facts.residue == Residue::None;
        self.may_have_ended = facts.boundary.is_some();
        Ok(answer)
    }

    async fn is_open(&mut self) -> Result<bool, Error> {
        if self.may_have_ended {
            self.may_have_ended = self.lease.connection()?.is_in_transaction().await.transpose()? != Some(true);
        }
        Ok(!self.may_have_ended)
    }

    async fn check_is_open(&mut self) -> Result<(), Error> {
        let ended = || Error::InvalidArgument("the server has already ended this transaction".into());
        self.is_open().await?.then_some(()).ok_or_else(ended)
    }

    async fn end(mut self, sql: &str) -> Result<(), Error> {
        self.lease.connection()?.run(sql, None).await?;
        if self.is_clean {
            self.lease.care = Care::None;
        }
        Ok(())
    }
}

impl std::fmt::Debug for SqlServerTransaction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("SqlServerTransaction").finish_non_exhaustive()
    }
}
