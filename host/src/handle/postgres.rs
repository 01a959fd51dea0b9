//! Counterparts of what sqlx ties to `PgPool` itself.

use std::sync::Arc;

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use sqlx::pool::PoolConnection;
use sqlx::postgres::{PgCopyIn, PgListener, PgPoolCopyExt};
use sqlx::{Error, Postgres};

use super::db::Db;
use crate::engine::driver::SqlxConnection;
use crate::route::{PinnedConnection, Work};

impl Db<Postgres> {
    /// A listener on the primary that a write would go to, on a connection outside the pool.
    ///
    /// It stays with that server. To follow a move, make a new one when
    /// [`Router::subscribe`](crate::Router::subscribe) tells of it.
    pub async fn listener(&self) -> Result<PgListener, Error> {
        let (_, pool) = self.dedicated(true).await?;
        PgListener::connect_with(&pool).await
    }

    /// Starts `COPY ... FROM STDIN`, routed like any write.
    pub async fn copy_in_raw(&self, statement: &str) -> Result<PgCopyIn<PoolConnection<Postgres>>, Error> {
        let mut pinned = self.pin_for(statement).await?;
        // Only a sqlx pool can start a `PgCopyIn` that owns its connection.
        let pool = SqlxConnection::<Postgres>::of(pinned.raw()?)?.lend_in_pool().await?;
        pool.copy_in_raw(statement).await
    }

    /// Starts `COPY ... TO STDOUT`, on the primary unless a hint says otherwise.
    pub async fn copy_out_raw(
        &self,
        statement: &str,
    ) -> Result<BoxStream<'static, Result<bytes::Bytes, Error>>, Error> {
        // Pinned, since a ping would not show that a copy which stopped short has left sqlx out of step.
        let mut pinned = self.pin_for(statement).await?;
        let statement = Arc::clone(&pinned.decision.statement);
        let mut chunks = Box::pin(async_stream::try_stream! {
            let mut copy = pinned.start()?;
            let connection = SqlxConnection::<Postgres>::of(&mut *copy)?.get()?;
            let mut chunks = connection.copy_out_raw(&statement.text).await?;
            // Says that the server has taken the statement.
            yield bytes::Bytes::new();
            while let Some(chunk) = chunks.try_next().await? {
                yield chunk;
            }
            drop(chunks);
            copy.finish();
        });
        let started: Option<Result<_, Error>> = chunks.next().await;
        started.transpose()?;
        Ok(chunks)
    }

    async fn pin_for(&self, statement: &str) -> Result<PinnedConnection, Error> {
        Ok(self.pending().start().pin(Work::Sql(statement), &mut ()).await?.1)
    }
}
