//! What each method of sqlx's `Executor` does with a connection.

use futures_util::TryStreamExt;
use sqlx::error::BoxDynError;
use sqlx::{Either, Error, Execute, SqlStr};
use sqlx_core::ext::async_stream::Yielder;
use tokio::task::coop::consume_budget;

use super::backend::Backend;
use crate::engine::driver::SqlxConnection;
use crate::pool::{InUse, Lease};
use crate::route::{Attempt, Operation};
use crate::statement::{Access, Parameter, Parameters};

/// A query taken apart, so that its text can be read and a read can be sent again.
///
/// A prepared statement's metadata is left behind: it describes the server that prepared it.
pub(super) struct Parts<DB: Backend> {
    pub(super) sql: SqlStr,
    arguments: Option<DB::Arguments>,
    persistent: bool,
    /// Its bound values, if the caller had them before sqlx did.
    pub(super) values: Option<Vec<Option<Parameter>>>,
}

impl<DB: Backend> Parts<DB> {
    pub(super) fn of<'q>(
        mut query: impl Execute<'q, DB>,
        values: Option<Vec<Option<Parameter>>>,
    ) -> Result<Self, Error> {
        let arguments = query.take_arguments().map_err(Error::Encode)?;
        // Cloning makes the text shared, so that each attempt's copy is free.
        Ok(Self { arguments, persistent: query.persistent(), sql: query.sql().clone(), values })
    }

    pub(super) fn bare(sql: SqlStr) -> Self {
        Self { sql, arguments: None, persistent: true, values: None }
    }

    fn parameters(&mut self, wanted: &[usize]) -> Option<Parameters> {
        match &self.values {
            Some(values) => Some(Parameters::pick(wanted, |index| values.get(index)?.clone())),
            None => Some(DB::parameters(self.arguments.as_mut()?, wanted)),
        }
    }

    /// The last possible attempt gives up its arguments.
    fn for_attempt(&mut self, attempt: &Attempt) -> Self {
        let arguments =
            if attempt.is_repeatable { self.arguments.as_ref().map(DB::copy_arguments) } else { self.arguments.take() };
        Self { sql: self.sql.clone(), arguments, persistent: self.persistent, values: None }
    }
}

impl<DB: Backend> Execute<'_, DB> for Parts<DB> {
    fn sql(self) -> SqlStr {
        self.sql
    }

    fn statement(&self) -> Option<&DB::Statement> {
        None
    }

    fn take_arguments(&mut self) -> Result<Option<DB::Arguments>, BoxDynError> {
        Ok(self.arguments.take())
    }

    fn persistent(&self) -> bool {
        self.persistent
    }
}

/// The connection, with nothing in its cache that was prepared for another tenant and would not suit this query.
async fn ready_for<'c, DB: Backend>(
    connection: &'c mut InUse<'_>,
    query: &mut Parts<DB>,
    attempt: &Attempt<'_>,
) -> Result<&'c mut SqlxConnection<DB>, Error> {
    let driver = SqlxConnection::<DB>::of(&mut **connection)?;
    if driver.has_unfit_cache(query.arguments.as_ref(), attempt.is_in_transaction) {
        Box::pin(driver.ready_cache()).await?;
    }
    Ok(driver)
}

async fn for_preparing<'c, DB: Backend>(connection: &'c mut InUse<'_>) -> Result<&'c mut DB::Connection, Error> {
    SqlxConnection::<DB>::of(&mut **connection)?.for_preparing().await
}

/// Passes each row on as it arrives.
pub(super) struct FetchMany<DB: Backend>(pub(super) Parts<DB>, pub(super) Yielder<Either<DB::QueryResult, DB::Row>>);

impl<DB: Backend> Operation for FetchMany<DB> {
    type Output = ();

    fn parameters(&mut self, wanted: &[usize]) -> Option<Parameters> {
        self.0.parameters(wanted)
    }

    async fn run(&mut self, lease: &mut Lease, attempt: &Attempt<'_>) -> Result<(), Error> {
        let mut connection = attempt.start(lease)?;
        let driver = ready_for(&mut connection, &mut self.0, attempt).await?;
        let mut steps = driver.fetch_many(self.0.for_attempt(attempt), attempt.is_in_transaction)?;
        while let Some(step) = steps.try_next().await? {
            attempt.note_answer();
            self.1.r#yield(step).await;
        }
        drop(steps);
        connection.finish();
        Ok(())
    }
}

/// Reads the whole answer, and adds each item of it to a `T` with this function.
pub(super) struct Collect<DB: Backend, T>(
    pub(super) Parts<DB>,
    pub(super) fn(&mut T, Either<DB::QueryResult, DB::Row>),
);

impl<DB: Backend, T: Default + Send> Operation for Collect<DB, T> {
    type Output = T;

    fn parameters(&mut self, wanted: &[usize]) -> Option<Parameters> {
        self.0.parameters(wanted)
    }

    async fn run(&mut self, lease: &mut Lease, attempt: &Attempt<'_>) -> Result<T, Error> {
        let (mut connection, mut collected) = (attempt.start(lease)?, T::default());
        let driver = ready_for(&mut connection, &mut self.0, attempt).await?;
        let mut steps = driver.fetch_many(self.0.for_attempt(attempt), attempt.is_in_transaction)?;
        while let Some(step) = steps.try_next().await? {
            self.1(&mut collected, step);
            // sqlx does not yield while rows keep arriving, and the deadline has to be seen.
            consume_budget().await;
        }
        drop(steps);
        connection.finish();
        Ok(collected)
    }
}

pub(super) struct FetchOptional<DB: Backend>(pub(super) Parts<DB>);

impl<DB: Backend> Operation for FetchOptional<DB> {
    type Output = Option<DB::Row>;

    fn parameters(&mut self, wanted: &[usize]) -> Option<Parameters> {
        self.0.parameters(wanted)
    }

    async fn run(&mut self, lease: &mut Lease, attempt: &Attempt<'_>) -> Result<Self::Output, Error> {
        let (mut connection, mut first) = (attempt.start(lease)?, None);
        let driver = ready_for(&mut connection, &mut self.0, attempt).await?;
        let (query, is_read) = (self.0.for_attempt(attempt), attempt.access == Access::Read);
        if is_read && DB::FETCH_OPTIONAL_FINISHES && !driver.loses_statements() {
            first = DB::fetch_optional(driver.get()?, query).await?;
        } else {
            // A write runs to its end, since only then has it committed, or failed to.
            let mut steps = driver.fetch_many(query, attempt.is_in_transaction)?;
            while let Some(step) = steps.try_next().await? {
                match (step, &first) {
                    (Either::Right(row), None) => first = Some(row),
                    // Not finished, so the rest is read when the connection has come back.
                    (Either::Right(_), Some(_)) if is_read && !attempt.is_pinned => return Ok(first),
                    _ => consume_budget().await,
                }
            }
        }
        connection.finish();
        Ok(first)
    }
}

pub(super) struct Prepare<'e, DB: Backend>(pub(super) Parts<DB>, pub(super) &'e [DB::TypeInfo]);

impl<DB: Backend> Operation for Prepare<'_, DB> {
    type Output = DB::Statement;
    const RUNS_STATEMENT: bool = false;

    async fn run(&mut self, lease: &mut Lease, attempt: &Attempt<'_>) -> Result<Self::Output, Error> {
        let mut connection = attempt.start(lease)?;
        let statement = DB::prepare(for_preparing::<DB>(&mut connection).await?, self.0.sql.clone(), self.1).await?;
        connection.finish();
        Ok(statement)
    }
}

pub(super) struct Describe<DB: Backend>(pub(super) Parts<DB>);

impl<DB: Backend> Operation for Describe<DB> {
    type Output = sqlx::Describe<DB>;
    const RUNS_STATEMENT: bool = false;

    async fn run(&mut self, lease: &mut Lease, attempt: &Attempt<'_>) -> Result<Self::Output, Error> {
        let mut connection = attempt.start(lease)?;
        let description = DB::describe(for_preparing::<DB>(&mut connection).await?, self.0.sql.clone()).await?;
        connection.finish();
        Ok(description)
    }
}
