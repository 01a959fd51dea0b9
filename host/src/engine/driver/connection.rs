//! A sqlx connection, which can be lent to the service as sqlx's own type.

use std::any::Any;

use async_trait::async_trait;
use sqlx::pool::PoolConnection;
use sqlx::{AssertSqlSafe, Column, Connection as _, Database, Error, SqlSafeStr, Statement};

use super::pool_of_one::PoolOfOne;
use super::{Driver, untyped};
use crate::engine::{CLEAN_UP_TIMEOUT, Connection, Rows};
use crate::sync::spawn_if_running;

pub(crate) struct SqlxConnection<DB: Database> {
    /// Absent while it is lent.
    connection: Option<PoolConnection<DB>>,
    owner: Owner<DB>,
}

/// The sqlx pool that a connection belongs to.
pub(super) enum Owner<DB: Database> {
    Ours(PoolOfOne<DB>),
    /// The service's own. The connection goes back there after each use.
    Adopted(#[cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "only COPY asks for it"))] sqlx::Pool<DB>),
}

impl<DB: Driver> SqlxConnection<DB> {
    pub(super) fn new(connection: PoolConnection<DB>, owner: Owner<DB>) -> Self {
        Self { connection: Some(connection), owner }
    }

    pub(crate) fn of(connection: &mut dyn Connection) -> Result<&mut Self, Error> {
        (connection as &mut dyn Any).downcast_mut().ok_or(Error::PoolClosed)
    }

    pub(crate) fn get(&mut self) -> Result<&mut DB::Connection, Error> {
        self.connection.as_deref_mut().ok_or(Error::PoolClosed)
    }

    pub(crate) fn lend(&mut self) -> Result<PoolConnection<DB>, Error> {
        self.connection.take().ok_or(Error::PoolClosed)
    }

    /// Lends the connection inside its pool, for what only a sqlx pool can start.
    #[cfg(feature = "postgres")]
    pub(crate) async fn lend_in_pool(&mut self) -> Result<sqlx::Pool<DB>, Error> {
        self.lend()?.return_to_pool().await;
        match &mut self.owner {
            Owner::Ours(pool) => pool.when_idle(),
            Owner::Adopted(pool) => Ok(pool.clone()),
        }
    }

    /// Records what the connection is like now that it has been set up.
    pub(super) async fn take_baseline(&mut self) -> Result<(), Error> {
        if let (Owner::Ours(pool), Some(connection)) = (&self.owner, &mut self.connection) {
            let baseline = pool.baseline();
            let _ = baseline.leftovers.set(DB::leftovers_when_new(connection, &baseline.setup).await?);
        }
        Ok(())
    }
}

#[async_trait]
impl<DB: Driver> Connection for SqlxConnection<DB> {
    async fn ping(&mut self) -> Result<(), Error> {
        self.get()?.ping().await
    }

    async fn reset(&mut self) -> bool {
        match (&self.owner, &mut self.connection) {
            (Owner::Ours(pool), Some(connection)) => pool.baseline().restore::<DB>(connection).await,
            (Owner::Adopted(_), Some(connection)) => DB::may_return_to_adopted(connection).await,
            (_, None) => false,
        }
    }

    async fn run(&mut self, sql: &str, key: Option<&str>) -> Result<Rows, Error> {
        untyped::run::<DB>(self.get()?, sql, key).await
    }

    async fn columns(&mut self, sql: &str) -> Vec<String> {
        let Ok(connection) = self.get() else { return Vec::new() };
        let prepared = DB::prepare(connection, AssertSqlSafe(sql).into_sql_str(), &[]).await;
        prepared.iter().flat_map(Statement::columns).map(|column| column.name().to_owned()).collect()
    }

    async fn is_in_transaction(&mut self) -> Option<Result<bool, Error>> {
        match self.get() {
            Ok(connection) => DB::is_in_transaction(connection).await,
            Err(error) => Some(Err(error)),
        }
    }

    fn is_lent(&self) -> bool {
        self.connection.is_none()
    }

    async fn reclaim(&mut self, is_awaited: &(dyn Fn() -> bool + Sync)) -> bool {
        let Owner::Ours(pool) = &mut self.owner else { return false };
        self.connection = pool.reclaim(is_awaited).await;
        self.connection.is_some() && !pool.has_reconnected()
    }

    async fn close(mut self: Box<Self>) {
        if let Ok(connection) = self.lend() {
            let _ = connection.detach().close().await;
        }
    }
}

impl<DB: Database> Drop for SqlxConnection<DB> {
    fn drop(&mut self) {
        // Dropping a `PoolConnection` spawns a task, and panics where there is no runtime.
        match (self.connection.take(), &self.owner) {
            (Some(connection), Owner::Adopted(_)) if tokio::runtime::Handle::try_current().is_ok() => drop(connection),
            (Some(connection), _) => {
                let connection = connection.detach();
                spawn_if_running(async { drop(tokio::time::timeout(CLEAN_UP_TIMEOUT, connection.close()).await) });
            }
            (None, _) => {}
        }
    }
}
