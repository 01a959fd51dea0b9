//! Counterparts of what sqlx ties to `PgPool` itself.

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use sqlx::pool::PoolConnection;
use sqlx::postgres::{PgCopyIn, PgListener, PgPoolCopyExt};
use sqlx::{Error, Postgres};

use super::Db;
use crate::engine::lendable::Lendable;
use crate::pool::{Care, Lease};
use crate::route::Subject;

impl Db<Postgres> {
    /// A listener on the primary that a write would go to, on a connection outside the pool.
    ///
    /// It stays with that server. To follow a move, make a new one when
    /// [`Router::subscribe`](crate::Router::subscribe) tells of it.
    pub async fn listener(&self) -> Result<PgListener, Error> {
        let (_, pool) = self.dedicated().await?;
        PgListener::connect_with(&pool).await
    }

    /// Starts `COPY ... FROM STDIN`, routed like any write.
    pub async fn copy_in_raw(&self, statement: &str) -> Result<PgCopyIn<PoolConnection<Postgres>>, Error> {
        let (_lease, home) = self.send_home(statement).await?;
        home.copy_in_raw(statement).await
    }

    /// Starts `COPY ... TO STDOUT`, on the primary unless a hint says otherwise.
    pub async fn copy_out_raw(
        &self,
        statement: &str,
    ) -> Result<BoxStream<'static, Result<bytes::Bytes, Error>>, Error> {
        let mut lease = self.depart()().lease(Subject::Sql(statement)).await?;
        let statement = statement.to_owned();
        // A ping would not show that a copy which stopped short has left sqlx out of step.
        let care_when_done = std::mem::replace(&mut lease.care, Care::Reset);
        let mut chunks = Box::pin(async_stream::try_stream! {
            let mut chunks = Lendable::<Postgres>::of(lease.connection()?)?.get()?.copy_out_raw(&statement).await?;
            // Says that the server has taken the statement.
            yield bytes::Bytes::new();
            while let Some(chunk) = chunks.try_next().await? {
                yield chunk;
            }
            drop(chunks);
            lease.care = care_when_done;
            drop(lease);
        });
        let started: Option<Result<_, Error>> = chunks.next().await;
        started.transpose()?;
        Ok(chunks)
    }

    /// Only a sqlx pool can start a `PgCopyIn` that owns its connection. So the leased connection
    /// is put back into its own pool of one, for that pool to lend.
    async fn send_home(&self, statement: &str) -> Result<(Lease, sqlx::PgPool), Error> {
        let mut lease = self.depart()().lease(Subject::Sql(statement)).await?;
        lease.care = Care::Reclaim;
        let home = Lendable::<Postgres>::of(lease.connection()?)?.send_home().await?;
        Ok((lease, home))
    }
}
