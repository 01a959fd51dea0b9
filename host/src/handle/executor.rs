//! sqlx's `Executor` for the typed handle. Each of its methods is one [`Operation`].

use futures_util::TryStreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use sqlx::error::BoxDynError;
use sqlx::{Either, Error, Execute, Executor, SqlStr};
use sqlx_core::ext::async_stream::{TryAsyncStream, Yielder};

use super::db::{Backend, Db};
use crate::engine::driver::{SqlxConnection, Step};
use crate::pool::{InUse, Lease};
use crate::route::{Attempt, Operation};
use crate::statement::Access;

/// A query taken apart, so that its text can be read and a read can be sent again.
///
/// A prepared statement's metadata is left behind: it describes the server that prepared it.
struct Parts<DB: Backend> {
    sql: SqlStr,
    arguments: Option<DB::Arguments>,
    persistent: bool,
}

impl<DB: Backend> Parts<DB> {
    fn of<'q>(mut query: impl Execute<'q, DB>) -> Result<Self, Error> {
        let arguments = query.take_arguments().map_err(Error::Encode)?;
        // Cloning makes the text shared, so that each attempt's copy is free.
        Ok(Self { arguments, persistent: query.persistent(), sql: query.sql().clone() })
    }

    fn bare(sql: SqlStr) -> Self {
        Self { sql, arguments: None, persistent: true }
    }

    /// The last possible attempt gives up its arguments.
    fn for_attempt(&mut self, attempt: &Attempt) -> Self {
        let arguments =
            if attempt.is_repeatable { self.arguments.as_ref().map(DB::copy_arguments) } else { self.arguments.take() };
        Self { sql: self.sql.clone(), arguments, persistent: self.persistent }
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

fn typed<'c, DB: Backend>(connection: &'c mut InUse<'_>) -> Result<&'c mut DB::Connection, Error> {
    SqlxConnection::<DB>::of(&mut **connection)?.get()
}

/// Passes each row on as it arrives.
struct FetchMany<DB: Backend>(Parts<DB>, Yielder<Either<DB::QueryResult, DB::Row>>);

impl<DB: Backend> Operation for FetchMany<DB> {
    type Output = ();

    async fn run(&mut self, lease: &mut Lease, attempt: &Attempt<'_>) -> Result<(), Error> {
        let mut connection = attempt.start(lease)?;
        let mut steps = SqlxConnection::<DB>::of(&mut *connection)?.fetch_many(self.0.for_attempt(attempt))?;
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
struct Collect<DB: Backend, T>(Parts<DB>, fn(&mut T, Either<DB::QueryResult, DB::Row>));

impl<DB: Backend, T: Default + Send> Operation for Collect<DB, T> {
    type Output = T;

    async fn run(&mut self, lease: &mut Lease, attempt: &Attempt<'_>) -> Result<T, Error> {
        let (mut connection, mut collected) = (attempt.start(lease)?, T::default());
        let mut steps = SqlxConnection::<DB>::of(&mut *connection)?.fetch_many(self.0.for_attempt(attempt))?;
        while let Some(step) = steps.try_next().await? {
            self.1(&mut collected, step);
        }
        drop(steps);
        connection.finish();
        Ok(collected)
    }
}

struct FetchOptional<DB: Backend>(Parts<DB>);

impl<DB: Backend> Operation for FetchOptional<DB> {
    type Output = Option<DB::Row>;

    async fn run(&mut self, lease: &mut Lease, attempt: &Attempt<'_>) -> Result<Self::Output, Error> {
        let (mut connection, mut first) = (attempt.start(lease)?, None);
        let (query, is_read) = (self.0.for_attempt(attempt), attempt.decision.access == Access::Read);
        let driver = SqlxConnection::<DB>::of(&mut *connection)?;
        if is_read && DB::FETCH_OPTIONAL_FINISHES && !driver.loses_statements() {
            first = DB::fetch_optional(driver.get()?, query).await?;
        } else {
            // A write runs to its end, since only then has it committed, or failed to.
            let mut steps = driver.fetch_many(query)?;
            while let Some(step) = steps.try_next().await? {
                match (step, &first) {
                    (Either::Right(row), None) => first = Some(row),
                    // Not finished, so the rest is read when the connection has come back.
                    (Either::Right(_), Some(_)) if is_read => return Ok(first),
                    _ => {}
                }
            }
        }
        connection.finish();
        Ok(first)
    }
}

struct Prepare<'e, DB: Backend>(Parts<DB>, &'e [DB::TypeInfo]);

impl<DB: Backend> Operation for Prepare<'_, DB> {
    type Output = DB::Statement;

    async fn run(&mut self, lease: &mut Lease, attempt: &Attempt<'_>) -> Result<Self::Output, Error> {
        let mut connection = attempt.start(lease)?;
        let statement = DB::prepare(typed::<DB>(&mut connection)?, self.0.sql.clone(), self.1).await?;
        connection.finish();
        Ok(statement)
    }
}

struct Describe<DB: Backend>(Parts<DB>);

impl<DB: Backend> Operation for Describe<DB> {
    type Output = sqlx::Describe<DB>;

    async fn run(&mut self, lease: &mut Lease, attempt: &Attempt<'_>) -> Result<Self::Output, Error> {
        let mut connection = attempt.start(lease)?;
        let description = DB::describe(typed::<DB>(&mut connection)?, self.0.sql.clone()).await?;
        connection.finish();
        Ok(description)
    }
}

impl<DB: Backend> Db<DB> {
    fn run<'e, O: Operation + 'e>(
        &self,
        parts: Result<Parts<DB>, Error>,
        operation: impl FnOnce(Parts<DB>) -> O + Send + 'e,
    ) -> BoxFuture<'e, Result<O::Output, Error>> {
        let pending = self.pending();
        Box::pin(async move {
            let parts = parts?;
            let sql = parts.sql.clone();
            pending.start().execute(sql.as_str(), &mut operation(parts)).await
        })
    }
}

impl<'c, DB: Backend> Executor<'c> for &'_ Db<DB> {
    type Database = DB;

    /// sqlx's default would build this from three boxed streams.
    fn execute<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, Result<DB::QueryResult, Error>>
    where
        'c: 'e,
        E: 'q + Execute<'q, DB>,
    {
        self.run(Parts::of(query), |parts| {
            Collect(parts, |total: &mut DB::QueryResult, step| total.extend(step.left()))
        })
    }

    fn fetch_many<'e, 'q: 'e, E>(self, query: E) -> BoxStream<'e, Step<DB>>
    where
        'c: 'e,
        E: 'q + Execute<'q, DB>,
    {
        let (pending, parts) = (self.pending(), Parts::of(query));
        Box::pin(TryAsyncStream::new(|rows| async move {
            let parts = parts?;
            let sql = parts.sql.clone();
            pending.start().execute(sql.as_str(), &mut FetchMany(parts, rows)).await
        }))
    }

    fn fetch_all<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, Result<Vec<DB::Row>, Error>>
    where
        'c: 'e,
        E: 'q + Execute<'q, DB>,
    {
        self.run(Parts::of(query), |parts| Collect(parts, |rows: &mut Vec<DB::Row>, step| rows.extend(step.right())))
    }

    fn fetch_optional<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, Result<Option<DB::Row>, Error>>
    where
        'c: 'e,
        E: 'q + Execute<'q, DB>,
    {
        self.run(Parts::of(query), FetchOptional)
    }

    fn prepare_with<'e>(
        self,
        sql: SqlStr,
        parameters: &'e [DB::TypeInfo],
    ) -> BoxFuture<'e, Result<DB::Statement, Error>>
    where
        'c: 'e,
    {
        self.run(Ok(Parts::bare(sql)), |parts| Prepare(parts, parameters))
    }

    fn describe<'e>(self, sql: SqlStr) -> BoxFuture<'e, Result<sqlx::Describe<DB>, Error>>
    where
        'c: 'e,
    {
        self.run(Ok(Parts::bare(sql)), Describe)
    }
}
