//! sqlx's `Executor`, for the typed handle and for its connections. Each method is one [`Operation`].

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use sqlx::{Either, Error, Execute, Executor, SqlStr};
use sqlx_core::ext::async_stream::TryAsyncStream;

use super::PendingQuery;
use super::backend::Backend;
use super::connection::{Connection, PoolConnection, Transaction};
use super::db::Db;
use super::held::HeldConnection;
use super::operations::{Collect, Describe, FetchMany, FetchOptional, Parts, Prepare};
use crate::context::Scope;
use crate::engine::driver::Step;
use crate::route::Operation;

/// Where one call is to run. It is made where the call is, since that scope counts too.
trait Runner: Send {
    fn run<O: Operation>(self, sql: &str, operation: &mut O) -> impl Future<Output = Result<O::Output, Error>> + Send;
}

impl Runner for PendingQuery {
    async fn run<O: Operation>(self, sql: &str, operation: &mut O) -> Result<O::Output, Error> {
        self.start().execute(sql, operation).await
    }
}

impl Runner for (&mut HeldConnection, Scope) {
    fn run<O: Operation>(self, sql: &str, operation: &mut O) -> impl Future<Output = Result<O::Output, Error>> + Send {
        self.0.run(self.1, sql, operation)
    }
}

fn run<'e, DB: Backend, O: Operation + 'e>(
    runner: impl Runner + 'e,
    parts: Result<Parts<DB>, Error>,
    operation: impl FnOnce(Parts<DB>) -> O + Send + 'e,
) -> BoxFuture<'e, Result<O::Output, Error>> {
    Box::pin(async move {
        let parts = parts?;
        let sql = parts.sql.clone();
        runner.run(sql.as_str(), &mut operation(parts)).await
    })
}

fn stream<'e, DB: Backend>(runner: impl Runner + 'e, parts: Result<Parts<DB>, Error>) -> BoxStream<'e, Step<DB>> {
    Box::pin(TryAsyncStream::new(|rows| async move {
        let parts = parts?;
        let sql = parts.sql.clone();
        runner.run(sql.as_str(), &mut FetchMany(parts, rows)).await
    }))
}

/// Implements `Executor` for a type, given how to get a [`Runner`] from it, and the values of its query.
macro_rules! executor {
    ($type:ty, |$executor:ident| $runner:expr, $values:expr) => {
        impl<'c, DB: Backend> Executor<'c> for $type {
            type Database = DB;

            /// sqlx's default would build this from three boxed streams.
            fn execute<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, Result<DB::QueryResult, Error>>
            where
                'c: 'e,
                E: 'q + Execute<'q, DB>,
            {
                let $executor = self;
                let add =
                    |total: &mut DB::QueryResult, step: Either<DB::QueryResult, DB::Row>| total.extend(step.left());
                run($runner, Parts::of(query, $values), move |parts| Collect(parts, add))
            }

            fn fetch_many<'e, 'q: 'e, E>(self, query: E) -> BoxStream<'e, Step<DB>>
            where
                'c: 'e,
                E: 'q + Execute<'q, DB>,
            {
                let $executor = self;
                stream($runner, Parts::of(query, $values))
            }

            fn fetch_all<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, Result<Vec<DB::Row>, Error>>
            where
                'c: 'e,
                E: 'q + Execute<'q, DB>,
            {
                let $executor = self;
                let add = |rows: &mut Vec<DB::Row>, step: Either<DB::QueryResult, DB::Row>| rows.extend(step.right());
                run($runner, Parts::of(query, $values), move |parts| Collect(parts, add))
            }

            fn fetch_optional<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, Result<Option<DB::Row>, Error>>
            where
                'c: 'e,
                E: 'q + Execute<'q, DB>,
            {
                let $executor = self;
                run($runner, Parts::of(query, $values), FetchOptional)
            }

            fn prepare_with<'e>(
                self,
                sql: SqlStr,
                parameters: &'e [DB::TypeInfo],
            ) -> BoxFuture<'e, Result<DB::Statement, Error>>
            where
                'c: 'e,
            {
                let $executor = self;
                run($runner, Ok(Parts::<DB>::bare(sql)), |parts| Prepare(parts, parameters))
            }

            fn describe<'e>(self, sql: SqlStr) -> BoxFuture<'e, Result<sqlx::Describe<DB>, Error>>
            where
                'c: 'e,
            {
                let $executor = self;
                run($runner, Ok(Parts::bare(sql)), Describe)
            }
        }
    };
}

executor!(&'_ Db<DB>, |db| db.pending(), None);
executor!(&'c mut Connection<DB>, |connection| (&mut connection.held, Scope::current()), None);
executor!(&'c mut PoolConnection<DB>, |connection| (&mut connection.held, Scope::current()), None);
executor!(&'c mut Transaction<'_, DB>, |transaction| (&mut transaction.held, Scope::current()), None);

/// A handle or a connection, for one query whose bound values the caller could read.
#[cfg(feature = "sea-orm")]
#[derive(Debug)]
pub(crate) struct WithValues<E>(pub(crate) E, pub(crate) Option<Vec<Option<crate::statement::Parameter>>>);

#[cfg(feature = "sea-orm")]
executor!(WithValues<&'_ Db<DB>>, |with| with.0.pending(), with.1);
#[cfg(feature = "sea-orm")]
executor!(WithValues<&'c mut Connection<DB>>, |with| (&mut with.0.held, Scope::current()), with.1);
