//! sqlx's `Executor`, by way of a [`Trip`].

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use sqlx::error::BoxDynError;
use sqlx::{Either, Error, Execute, Executor, SqlStr};

use super::{Backend, Db};
use crate::dialect::Dialect;
use crate::engine::lendable::{Lendable, Step};
use crate::pool::Care;
use crate::route::{Subject, Trip};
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

    /// A write gives up its arguments, as it is never sent twice.
    fn attempt(&mut self, trip: &Trip) -> Self {
        let arguments =
            if trip.is_repeatable() { self.arguments.as_ref().map(DB::copy_arguments) } else { self.arguments.take() };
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

/// A way of running a query that gives its whole answer at once. Until then it can start again.
trait Whole<DB: Backend>: Send + Sync {
    type Answer: Send;

    /// Also says whether the statement ran to its end.
    fn run(
        &self,
        connection: &mut DB::Connection,
        query: Parts<DB>,
        access: Access,
    ) -> impl Future<Output = Result<(Self::Answer, bool), Error>> + Send;
}

struct AllRows;

impl<DB: Backend> Whole<DB> for AllRows {
    type Answer = Vec<DB::Row>;

    async fn run(
        &self,
        connection: &mut DB::Connection,
        query: Parts<DB>,
        _: Access,
    ) -> Result<(Self::Answer, bool), Error> {
        let (mut steps, mut rows) = (DB::fetch_many(connection, query), Vec::new());
        while let Some(step) = steps.try_next().await? {
            rows.extend(step.right());
        }
        Ok((rows, true))
    }
}

struct FirstRow;

impl<DB: Backend> Whole<DB> for FirstRow {
    type Answer = Option<DB::Row>;

    async fn run(
        &self,
        connection: &mut DB::Connection,
        query: Parts<DB>,
        access: Access,
    ) -> Result<(Self::Answer, bool), Error> {
        // sqlx stops SQLite at the first row and reads PostgreSQL to the end. It leaves MySQL's rest unread.
        if access == Access::Read && DB::DIALECT != Dialect::MySql {
            return Ok((DB::fetch_optional(connection, query).await?, true));
        }
        // A write runs to its end, since only then has it committed, or failed to.
        let (mut steps, mut first) = (DB::fetch_many(connection, query), None);
        while let Some(step) = steps.try_next().await? {
            match (step, &first) {
                (Either::Right(row), None) => first = Some(row),
                (Either::Right(_), Some(_)) if access == Access::Read => return Ok((first, false)),
                _ => {}
            }
        }
        Ok((first, true))
    }
}

struct Prepare<'e, DB: Backend>(&'e [DB::TypeInfo]);

impl<DB: Backend> Whole<DB> for Prepare<'_, DB> {
    type Answer = DB::Statement;

    async fn run(
        &self,
        connection: &mut DB::Connection,
        query: Parts<DB>,
        _: Access,
    ) -> Result<(Self::Answer, bool), Error> {
        Ok((DB::prepare(connection, query.sql, self.0).await?, true))
    }
}

struct Describe;

impl<DB: Backend> Whole<DB> for Describe {
    type Answer = sqlx::Describe<DB>;

    async fn run(
        &self,
        connection: &mut DB::Connection,
        query: Parts<DB>,
        _: Access,
    ) -> Result<(Self::Answer, bool), Error> {
        Ok((DB::describe(connection, query.sql).await?, true))
    }
}

impl<DB: Backend> Db<DB> {
    fn whole<'e, W: Whole<DB> + 'e>(
        &self,
        way: W,
        query: Result<Parts<DB>, Error>,
    ) -> BoxFuture<'e, Result<W::Answer, Error>> {
        let depart = self.depart();
        Box::pin(async move {
            let (mut query, mut trip) = (query?, depart());
            loop {
                let mut lease = trip.lease(Subject::Sql(query.sql.as_str())).await?;
                let connection = Lendable::<DB>::of(lease.connection()?)?.get()?;
                match trip.answer(way.run(connection, query.attempt(&trip), trip.routed().access)).await {
                    Ok((answer, has_ended)) => {
                        trip.succeed(&mut lease);
                        if !has_ended && lease.care == Care::None {
                            lease.care = Care::Ping;
                        }
                        return Ok(answer);
                    }
                    Err(error) => trip.recover(lease, error).await?,
                }
            }
        })
    }
}

impl<'c, DB: Backend> Executor<'c> for &'_ Db<DB> {
    type Database = DB;

    fn fetch_many<'e, 'q: 'e, E>(self, query: E) -> BoxStream<'e, Step<DB>>
    where
        'c: 'e,
        E: 'q + Execute<'q, DB>,
    {
        let (depart, query) = (self.depart(), Parts::of(query));
        Box::pin(async_stream::try_stream! {
            let (mut query, mut trip) = (query?, depart());
            loop {
                let mut lease = trip.lease(Subject::Sql(query.sql.as_str())).await?;
                let mut steps = DB::fetch_many(Lendable::<DB>::of(lease.connection()?)?.get()?, query.attempt(&trip));
                let mut next = match trip.answer(steps.try_next()).await {
                    Ok(first) => first.map(Ok),
                    Err(error) => {
                        drop(steps);
                        trip.recover(lease, error).await?;
                        continue;
                    }
                };
                let failure = loop {
                    match next {
                        Some(Ok(step)) => yield step,
                        Some(Err(error)) => break Some(error),
                        None => break None,
                    }
                    next = steps.next().await;
                };
                drop(steps);
                if let Some(error) = failure {
                    // Given back now, since a caller may keep a stream that has failed.
                    let error = trip.fail(&mut lease, error);
                    drop(lease);
                    Err(error)?;
                } else {
                    trip.succeed(&mut lease);
                }
                break;
            }
        })
    }

    fn fetch_all<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, Result<Vec<DB::Row>, Error>>
    where
        'c: 'e,
        E: 'q + Execute<'q, DB>,
    {
        self.whole(AllRows, Parts::of(query))
    }

    fn fetch_optional<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, Result<Option<DB::Row>, Error>>
    where
        'c: 'e,
        E: 'q + Execute<'q, DB>,
    {
        self.whole(FirstRow, Parts::of(query))
    }

    fn prepare_with<'e>(
        self,
        sql: SqlStr,
        parameters: &'e [DB::TypeInfo],
    ) -> BoxFuture<'e, Result<DB::Statement, Error>>
    where
        'c: 'e,
    {
        self.whole(Prepare(parameters), Ok(Parts::bare(sql)))
    }

    fn describe<'e>(self, sql: SqlStr) -> BoxFuture<'e, Result<sqlx::Describe<DB>, Error>>
    where
        'c: 'e,
    {
        self.whole(Describe, Ok(Parts::bare(sql)))
    }
}
