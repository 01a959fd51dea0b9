//! The typed handle, and the connections that it gives out.

use std::fmt;
use std::marker::PhantomData;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use sqlx::pool::PoolConnection;
use sqlx::{Acquire, Error, SqlSafeStr, SqlStr, Transaction};
use tokio::task::coop::unconstrained;

use super::backend::Backend;
use super::connection::{self, Connection};
use super::held::HeldConnection;
use super::{Handle, PendingQuery};
use crate::context::{Context, Scope};
use crate::engine::driver::SqlxConnection;
use crate::pool::Lease;
use crate::route::{Attempt, Operation, PinnedConnection, Query, Work};
use crate::statement::{Access, check_for_nul};
use crate::sync::join;

/// Stands where a [`sqlx::Pool`] stood, and routes each query.
///
/// Get one from [`connect`](Self::connect) for one database, or from a [`Router`](crate::Router) for several.
/// It is cheap to clone, and follows every change to the router. `&Db` is an
/// [`Executor`](sqlx::Executor) and an [`Acquire`].
///
/// | For | Use | Or, for sqlx's own type |
/// |---|---|---|
/// | A transaction | [`transaction`](Self::transaction) | [`begin`](Self::begin) |
/// | One connection | [`connection`](Self::connection) | [`acquire`](Self::acquire) |
///
/// All four stay on the source where they began. The policy sees each statement of the first two.
/// It cannot see into sqlx's types, which are also slower, since they have to be reset afterwards.
///
/// # Errors
/// A query that could not be routed fails with a [`RouteError`](crate::RouteError) inside its
/// [`sqlx::Error`].
///
/// # Cancelling
/// Dropping a query's future or stream, or a transaction, is always safe. Its connection is
/// cleaned or closed in the background. A read that runs on is cancelled on the server. A write
/// that was sent may still take effect: to stop one, give it a [timeout](Context::with_timeout).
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

    /// Begins a transaction, each of whose statements goes to the policy.
    ///
    /// Nothing is leased or sent until the first of them. That one decides the group, on whose primary it runs.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), pointsman::BoxError> {
    /// # let db = pointsman::Router::builder().build().await?.sqlite();
    /// # sqlx::query("create table orders (total)").execute(&db).await?;
    /// let mut tx = db.transaction().await?;
    /// sqlx::query("insert into orders values (?)").bind(42).execute(&mut *tx).await?;
    /// tx.commit().await?;
    /// # Ok(()) }
    /// ```
    pub fn transaction(
        &self,
    ) -> impl Future<Output = Result<connection::Transaction<'static, DB>, Error>> + Send + use<DB> {
        self.transaction_as(None, false)
    }

    /// The same with this statement, such as `BEGIN ISOLATION LEVEL SERIALIZABLE`. It may also change
    /// settings. One that says `READ ONLY` may use a replica.
    pub fn transaction_with<S: SqlSafeStr>(
        &self,
        statement: S,
    ) -> impl Future<Output = Result<connection::Transaction<'static, DB>, Error>> + Send + use<DB, S> {
        self.transaction_as(Some(statement.into_sql_str()), false)
    }

    /// The same for a transaction that cannot write, and so may use a replica.
    pub fn transaction_read_only(
        &self,
    ) -> impl Future<Output = Result<connection::Transaction<'static, DB>, Error>> + Send + use<DB> {
        self.transaction_as(Some(SqlStr::from_static(DB::BEGIN_READ_ONLY)), true)
    }

    /// One connection, for statements that depend on each other's state. Each goes to the policy.
    ///
    /// Nothing is leased until the first of them. That one decides the group, on whose primary it runs.
    pub fn connection(&self) -> impl Future<Output = Result<connection::PoolConnection<DB>, Error>> + Send + use<DB> {
        let hold = self.hold();
        async move { Ok(connection::PoolConnection(hold())) }
    }

    /// Takes sqlx's own connection to the primary. The policy is asked once, and does not see its statements.
    ///
    /// Until it is dropped, the session reads from that primary. Then it is reset. One that is
    /// detached or leaked counts as dropped: what runs on it later is unknown to sessions and pauses.
    /// A leak from an adopted pool cannot be seen, and counts as held for good.
    pub fn acquire(&self) -> impl Future<Output = Result<PoolConnection<DB>, Error>> + Send + use<DB> {
        let pending = self.pending();
        async move {
            let mut query = pending.start();
            let ((), mut pinned) = query.lend(Access::Write, &mut MakeReady::<DB>::with_ping(true)).await?;
            on_loan::<DB>(&mut pinned, &query)?.lend()
        }
    }

    /// As [`acquire`](Self::acquire), if a connection to the primary is idle and ready for this context.
    ///
    /// As in a sqlx pool, the connection is not pinged. If the policy refuses, this gives `None` too.
    pub fn try_acquire(&self) -> Option<PoolConnection<DB>> {
        let (mut query, mut ready) = (self.pending().start(), MakeReady::<DB>::with_ping(false));
        let ((), mut pinned) = unconstrained(query.try_lend(&mut ready)).now_or_never()?.ok()??;
        on_loan::<DB>(&mut pinned, &query).and_then(SqlxConnection::lend).ok()
    }

    /// As [`begin`](Self::begin), if a connection to the primary is idle.
    pub fn try_begin(&self) -> impl Future<Output = Result<Option<Transaction<'static, DB>>, Error>> + Send + use<DB> {
        let pending = self.pending();
        async move {
            let mut query = pending.start();
            let Some((transaction, mut pinned)) = query.try_lend(&mut Begin(None, PhantomData)).await? else {
                return Ok(None);
            };
            on_loan::<DB>(&mut pinned, &query)?;
            Ok(Some(transaction))
        }
    }

    /// Begins sqlx's own transaction on the primary. The policy is asked once, and does not see its statements.
    pub fn begin(&self) -> impl Future<Output = Result<Transaction<'static, DB>, Error>> + Send + use<DB> {
        self.begin_as(Access::Write, None)
    }

    /// Begins a transaction with this statement. One that says `READ ONLY` may use a replica.
    pub fn begin_with<S: SqlSafeStr>(
        &self,
        statement: S,
    ) -> impl Future<Output = Result<Transaction<'static, DB>, Error>> + Send + use<DB, S> {
        let statement = statement.into_sql_str();
        let access = self.handle.routing.read(statement.as_str(), <DB as Backend>::DIALECT).facts.access;
        self.begin_as(if access == Access::Read { access } else { Access::Write }, Some(statement))
    }

    /// Begins a transaction that cannot write, and so may use a replica. MariaDB still runs DDL in one.
    pub fn begin_read_only(&self) -> impl Future<Output = Result<Transaction<'static, DB>, Error>> + Send + use<DB> {
        self.begin_as(Access::Read, Some(SqlStr::from_static(DB::BEGIN_READ_ONLY)))
    }

    /// A sqlx pool of one more connection to the primary, for what takes no other type. While
    /// the first value is kept, the work counts as a write under way. With `needs_session`, a pooler
    /// that shares sessions is refused.
    #[cfg(any(feature = "postgres", feature = "sea-orm"))]
    pub(crate) async fn dedicated(
        &self,
        needs_session: bool,
    ) -> Result<(impl Sized + Send + use<DB>, sqlx::Pool<DB>), Error> {
        let mut query = self.pending().start();
        let ((), lease) = query.run(Work::Connection(Access::Write), &mut ()).await?;
        if needs_session && crate::server::ServerSession::of(&*lease.remote()).is_shared() {
            let key = crate::error::quoted(&query.decision().member().key);
            let message =
                format!("source {key} is behind a pooler in transaction mode, which passes no notification on");
            return Err(crate::error::RouteErrorKind::Forbidden.because(message).into());
        }
        let (claims, primary) = (lease.into_claims(), &query.decision().group.primary);
        Ok((claims, query.decision().member().pool.dedicated(primary.borrower.as_deref()).await?))
    }

    fn transaction_as(
        &self,
        statement: Option<SqlStr>,
        is_read_only: bool,
    ) -> impl Future<Output = Result<connection::Transaction<'static, DB>, Error>> + Send + use<DB> {
        let hold = self.hold();
        async move {
            let mut connection = hold();
            let level = connection.held.begin_alone(statement, is_read_only)?;
            Ok(connection::Transaction::owning(connection, level))
        }
    }

    /// Call this where the caller's future is made, and what it gives where that is first polled.
    pub(crate) fn hold(&self) -> impl FnOnce() -> Connection<DB> + Send + use<DB> {
        let (handle, made_in) = (self.handle.clone(), Scope::current());
        move || Connection::new(HeldConnection::new(handle, <DB as Backend>::DIALECT, made_in))
    }

    fn begin_as(
        &self,
        access: Access,
        statement: Option<SqlStr>,
    ) -> impl Future<Output = Result<Transaction<'static, DB>, Error>> + Send + use<DB> {
        let pending = self.pending();
        async move {
            let mut query = pending.start();
            if let Some(Err(cause)) =
                statement.as_ref().map(|sql| check_for_nul(sql.as_str(), <DB as Backend>::DIALECT))
            {
                return Err(query.refuse(crate::error::RouteErrorKind::BadRequest.because(cause)));
            }
            let leaves_state = statement.as_ref().is_some_and(|sql| DB::outlasts_transaction(sql.as_str()));
            // The pinned connection outlives this function: once dropped, it waits for the loan to end.
            let (transaction, mut pinned) = query.lend(access, &mut Begin(statement, PhantomData)).await?;
            if !leaves_state {
                on_loan::<DB>(&mut pinned, &query)?;
            }
            Ok(transaction)
        }
    }

    pub(super) fn pending(&self) -> PendingQuery {
        self.handle.pending(Some(<DB as Backend>::DIALECT))
    }
}

/// The connection, set to end its loan as `pool.reset` says.
fn on_loan<'c, DB: Backend>(
    pinned: &'c mut PinnedConnection,
    query: &Query,
) -> Result<&'c mut SqlxConnection<DB>, Error> {
    let connection = SqlxConnection::of(pinned.raw()?)?;
    if !query.decision().member().spec.source.pool.reset {
        connection.skip_reset();
    }
    Ok(connection)
}

/// Makes a connection fit to lend.
struct MakeReady<DB> {
    /// What runs on a lent connection cannot be sent again, so it should be known to be alive.
    pings: bool,
    database: PhantomData<fn() -> DB>,
}

impl<DB> MakeReady<DB> {
    fn with_ping(pings: bool) -> Self {
        Self { pings, database: PhantomData }
    }
}

impl<DB: Backend> Operation for MakeReady<DB> {
    type Output = ();

    async fn run(&mut self, lease: &mut Lease, attempt: &Attempt<'_>) -> Result<(), Error> {
        let mut connection = attempt.start(lease)?;
        SqlxConnection::<DB>::of(&mut *connection)?.ready_cache().await?;
        if self.pings {
            connection.ping().await?;
        }
        Ok(())
    }
}

/// With this statement, or else a plain `BEGIN`.
struct Begin<DB>(Option<SqlStr>, PhantomData<fn() -> DB>);

impl<DB: Backend> Operation for Begin<DB> {
    type Output = Transaction<'static, DB>;

    async fn run(&mut self, lease: &mut Lease, attempt: &Attempt<'_>) -> Result<Self::Output, Error> {
        let is_adopted = attempt.decision.member().pool.is_adopted();
        // An adopted pool's connection is not reset, so nothing may be left on it.
        let statement = self.0.clone().filter(|sql| !is_adopted || !DB::outlasts_transaction(sql.as_str()));
        let connection = SqlxConnection::<DB>::of(&mut *attempt.start(lease)?)?.ready_cache().await?.lend()?;
        let begun = Transaction::begin(connection, statement);
        // For the same reason it must not stop halfway, where sqlx would not know to roll back.
        if is_adopted { join(tokio::spawn(begun)).await } else { begun.await }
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
