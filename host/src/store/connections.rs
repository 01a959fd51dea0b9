//! Where a store gets its connection.

use std::time::Duration;

use async_trait::async_trait;
use sqlx::pool::PoolConnection;
use sqlx::{Database, Error};

#[async_trait]
pub(super) trait Connections<DB: Database>: Send + Sync {
    async fn acquire(&self) -> Result<PoolConnection<DB>, Error>;

    /// Says that the last one has given no answer in time.
    fn note_timeout(&self) {}

    async fn close(&self, limit: Duration);
}

#[async_trait]
impl<DB: Database> Connections<DB> for sqlx::Pool<DB> {
    async fn acquire(&self) -> Result<PoolConnection<DB>, Error> {
        self.acquire().await
    }

    async fn close(&self, limit: Duration) {
        let _ = tokio::time::timeout(limit, self.close()).await;
    }
}
