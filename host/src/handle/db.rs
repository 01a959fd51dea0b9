//! The typed handle, and the connections that it lends.

use std::fmt;
use std::marker::PhantomData;

use futures_util::future::BoxFuture;
use sqlx::pool::PoolConnection;
use sqlx::{Acquire, Error, SqlSafeStr, SqlStr, Transaction};

use super::Handle;
use crate::context::Context;
use crate::dialect::Dialect;
use crate::engine::lendable::{Driver, Lendable};
use crate::pool::Care;
use crate::route::{Subject, Trip};
use crate::statement::Access;

const SQLITE_READ_ONLY: &str = "PRAGMA query_only = on; BEGIN";

/// A sqlx database that Pointsman can route to: `Postgres`, `MySql` or `Sqlite`.
pub trait Backend: Driver {}

impl<DB: Driver> Backend for DB {}

/// Stands where a [`sqlx::Pool`] stood, and routes each query.
///
/// It is cheap to clone, and follows every change to the router. `&Db` is an
/// [`Executor`](sqlx::Executor) and an [`Acquire`]. Transactions and connections are sqlx's own
/// types, and stay on the source where they began.
///
/// # Errors
/// A query that could not be routed fails with a [`RouteError`](crate::RouteError) inside its
/// [`sqlx::Error`].
///
/// # Cancelling
/// Dropping a query's future or stream, or a transaction, is always safe. Its connection is
/// cleaned or closed in the background. A write that was sent may still take effect.
pub struct Db<DB> {
    pub(super) handle: Handle,
    database: PhantomData<fn() -> DB>,
}

impl<DB: Backend> Db<DB> {
    pub(crate) fn new(handle: Handle) -> Self {
        Self { handle, database: PhantomData }
    }

    /// A handle whose queries have this context, over that of the scope where they run.
    #[must_use]
    pub fn with(&self, context: Context) -> Self {
        Self::new(self.handle.with(context))
    }

    /// Takes a connection to the primary, for statements that depend on each other's state.
    ///
    /// Until it is dropped, the session reads from that primary. Then it is reset. One that is
    /// detached or leaked counts as dropped: what runs on it later is unknown to sessions and pauses.
    /// A leak from an adopted pool cannot be seen, and counts as held for good.
    pub fn acquire(&self) -> impl Future<Output = Result<PoolConnection<DB>, Error>> + Send + use<DB> {
        let depart = self.depart();
        async move {
            let mut trip = depart();
            loop {
                let mut lease = trip.lease(Subject::Connection(Access::Write)).await?;
                // What runs on it cannot be sent again, so it has to be known to be alive.
                match trip.answer(lease.connection()?.ping()).await {
                    Ok(()) => {
                        lease.care = Care::Reclaim;
                        return Lendable::of(lease.connection()?)?.lend();
                    }
                    Err(error) => trip.recover(lease, error).await?,
                }
            }
        }
    }

    /// Begins a transaction on the primary.
    pub fn begin(&self) -> impl Future<Output = Result<Transaction<'static, DB>, Error>> + Send + use<DB> {
        begin(self.depart(), Access::Write, None)
    }

    /// Begins a transaction with this statement. One that says `READ ONLY` may use a replica.
    pub fn begin_with<S: SqlSafeStr>(
        &self,
        statement: S,
    ) -> impl Future<Output = Result<Transaction<'static, DB>, Error>> + Send + use<DB, S> {
        let statement = statement.into_sql_str();
        let access = self.handle.read(statement.as_str(), DB::DIALECT).facts.access;
        begin(self.depart(), if access == Access::Read { access } else { Access::Write }, Some(statement))
    }

    /// Begins a transaction that cannot write, and so may use a replica.
    pub fn begin_read_only(&self) -> impl Future<Output = Result<Transaction<'static, DB>, Error>> + Send + use<DB> {
        let statement = if DB::DIALECT == Dialect::Sqlite { SQLITE_READ_ONLY } else { "START TRANSACTION READ ONLY" };
        begin(self.depart(), Access::Read, Some(SqlStr::from_static(statement)))
    }

    /// A sqlx pool of one more connection to the primary, for what takes no other type. While
    /// the first value is kept, the work counts as a write under way.
    #[cfg(any(feature = "postgres", feature = "sea-orm"))]
    pub(crate) async fn dedicated(&self) -> Result<(impl Sized + Send + use<DB>, sqlx::Pool<DB>), Error> {
        let mut trip = self.depart()();
        let claims = trip.lease(Subject::Connection(Access::Write)).await?.into_claims();
        Ok((claims, trip.routed().member().pool.dedicated()?))
    }

    pub(super) fn depart(&self) -> impl FnOnce() -> Trip + Send + use<DB> {
        self.handle.depart(Some(DB::DIALECT))
    }
}

async fn begin<DB: Backend>(
    depart: impl FnOnce() -> Trip,
    access: Access,
    statement: Option<SqlStr>,
) -> Result<Transaction<'static, DB>, Error> {
    let mut trip = depart();
    loop {
        let mut lease = trip.lease(Subject::Connection(access)).await?;
        let connection = Lendable::<DB>::of(lease.connection()?)?.lend()?;
        // The lease outlives this function: once dropped, it waits for the connection's return.
        lease.care = Care::Reclaim;
        // An adopted pool's connection is not reset, and would stay read-only.
        let is_adopted = trip.routed().member().spec.source.adopted.is_some();
        let statement = statement.clone().filter(|sql| !is_adopted || sql.as_str() != SQLITE_READ_ONLY);
        let begun = Transaction::begin(connection, statement);
        // For the same reason it must not stop halfway, where sqlx would not know to roll back.
        let begun = async { if is_adopted { crate::sync::join(tokio::spawn(begun)).await } else { begun.await } };
        match trip.answer(begun).await {
            Ok(transaction) => return Ok(transaction),
            Err(error) => trip.recover(lease, error).await?,
        }
    }
}

impl<'c, DB: Backend> Acquire<'c> for &'_ Db<DB> {
    type Database = DB;
    type Connection = PoolConnection<DB>;

    fn acquire(self) -> BoxFuture<'c, Result<PoolConnection<DB>, Error>> {
        Box::pin(Db::acquire(self))
    }

    fn begin(self) -> BoxFuture<'c, Result<Transaction<'c, DB>, Error>> {
        let begun = Db::begin(self);
        Box::pin(async move {
            let transaction: Transaction<'c, DB> = begun.await?;
            Ok(transaction)
        })
    }
}

impl<DB> Clone for Db<DB> {
    fn clone(&self) -> Self {
        Self { handle: self.handle.clone(), database: PhantomData }
    }
}

impl<DB> fmt::Debug for Db<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.handle.fmt(f)
    }
}
