//! The typed handle's own connections and transactions, whose statements the policy sees.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use futures_util::future::BoxFuture;
use sqlx::{Acquire, Error, SqlSafeStr};

use super::backend::Backend;
use super::held::{HeldConnection, Level};
use crate::context::Scope;
use crate::engine::driver::SqlxConnection;

/// One connection, on which each statement goes to the policy. `&mut Connection` is an
/// [`Executor`](sqlx::Executor).
///
/// It stands where `&mut PgConnection` stood. A [`PoolConnection`] and a [`Transaction`] both
/// dereference to it.
///
/// The first statement decides its source. A later one that the policy sends to another group is
/// [`Forbidden`](crate::RouteErrorKind::Forbidden), and is not sent.
pub struct Connection<DB> {
    pub(crate) held: HeldConnection,
    database: PhantomData<fn() -> DB>,
}

/// A [`Connection`] that goes back to its pool when it is dropped. From [`Db::connection`](crate::Db::connection).
pub struct PoolConnection<DB>(pub(super) Connection<DB>);

/// A transaction, or a savepoint inside one. From [`Db::transaction`](crate::Db::transaction).
///
/// Dropping it rolls it back. That is safe at any point, also in the middle of a statement. If a
/// call to [`commit`](Self::commit) is dropped, it may or may not have committed.
pub struct Transaction<'c, DB> {
    connection: MaybeOwned<'c, DB>,
    level: Level,
}

enum MaybeOwned<'c, DB> {
    Owned(Box<Connection<DB>>),
    Borrowed(&'c mut Connection<DB>),
}

impl<DB: Backend> Connection<DB> {
    pub(super) fn new(held: HeldConnection) -> Self {
        Self { held, database: PhantomData }
    }

    /// Begins a transaction, or a savepoint if one is open. Nothing is sent until its first statement.
    pub async fn begin(&mut self) -> Result<Transaction<'_, DB>, Error> {
        Ok(Transaction { level: self.held.begin(), connection: MaybeOwned::Borrowed(self) })
    }

    /// Begins a transaction with this statement, which may also change settings.
    ///
    /// # Errors
    /// If a transaction is open already.
    pub async fn begin_with(&mut self, statement: impl SqlSafeStr) -> Result<Transaction<'_, DB>, Error> {
        let (level, _) = self.held.begin_with(statement.into_sql_str())?;
        Ok(Transaction { level, connection: MaybeOwned::Borrowed(self) })
    }

    /// sqlx's own connection, for code that takes no other type. [`Acquire`] gives the same.
    ///
    /// What runs on it is not shown to the policy and has no deadline. It counts as a write, and the
    /// connection is reset afterwards.
    ///
    /// # Errors
    /// The policy is asked first, with the verb `begin`, and can refuse.
    pub fn raw(&mut self) -> impl Future<Output = Result<&mut DB::Connection, Error>> + Send {
        let made_in = Scope::current();
        async move { SqlxConnection::<DB>::of(self.held.raw(made_in).await?)?.ready_cache().await?.get() }
    }
}

impl<DB: Backend> PoolConnection<DB> {
    /// As [`Connection::begin`].
    pub async fn begin(&mut self) -> Result<Transaction<'_, DB>, Error> {
        self.0.begin().await
    }
}

impl<DB: Backend> Transaction<'_, DB> {
    pub(super) fn owning(connection: Connection<DB>, level: Level) -> Self {
        Self { connection: MaybeOwned::Owned(Box::new(connection)), level }
    }

    /// Begins a savepoint. Nothing is sent until its first statement.
    pub async fn begin(&mut self) -> Result<Transaction<'_, DB>, Error> {
        Connection::begin(self).await
    }

    /// Commits it, or releases the savepoint. With no statement in it, nothing is sent.
    ///
    /// # Errors
    /// Also if an earlier error has doomed it, where sqlx would roll back and report success.
    pub async fn commit(mut self) -> Result<(), Error> {
        let level = self.level;
        self.held.commit(level).await
    }

    /// Rolls it back, and waits for that.
    pub async fn rollback(mut self) -> Result<(), Error> {
        let level = self.level;
        self.held.rollback(level).await
    }
}

impl<DB> Drop for Transaction<'_, DB> {
    fn drop(&mut self) {
        let level = self.level;
        self.held.drop_level(level);
    }
}

impl<DB> Deref for Transaction<'_, DB> {
    type Target = Connection<DB>;

    fn deref(&self) -> &Self::Target {
        match &self.connection {
            MaybeOwned::Owned(connection) => connection,
            MaybeOwned::Borrowed(connection) => connection,
        }
    }
}

impl<DB> DerefMut for Transaction<'_, DB> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        match &mut self.connection {
            MaybeOwned::Owned(connection) => connection,
            MaybeOwned::Borrowed(connection) => connection,
        }
    }
}

impl<DB> Deref for PoolConnection<DB> {
    type Target = Connection<DB>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<DB> DerefMut for PoolConnection<DB> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

/// `Acquire` can only give sqlx's own types, so it goes through [`Connection::raw`].
macro_rules! acquire_and_debug {
    ($name:ident $(, $lifetime:lifetime)?) => {
        impl<'c, DB: Backend> Acquire<'c> for &'c mut $name<$($lifetime,)? DB> {
            type Database = DB;
            type Connection = &'c mut DB::Connection;

            fn acquire(self) -> BoxFuture<'c, Result<Self::Connection, Error>> {
                Box::pin(Connection::raw(self))
            }

            fn begin(self) -> BoxFuture<'c, Result<sqlx::Transaction<'c, DB>, Error>> {
                let raw = Acquire::acquire(self);
                Box::pin(async move { sqlx::Connection::begin(raw.await?).await })
            }
        }

        impl<DB> fmt::Debug for $name<$($lifetime,)? DB> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    };
}

acquire_and_debug!(Connection);
acquire_and_debug!(PoolConnection);
acquire_and_debug!(Transaction, '_);
