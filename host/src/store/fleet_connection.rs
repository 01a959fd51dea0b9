//! The connection to the fleet's store. It comes from a pool of ours, and so follows a failover.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use sqlx::pool::PoolConnection;
use sqlx::{Error, Postgres};

use super::connections::Connections;
use crate::engine::driver::SqlxConnection;
use crate::pool::{Lease, Pool, Remote};
use crate::server::ServerSession;
use crate::statement::{Access, StateChange};
use crate::sync::lock;

pub(super) struct FleetConnection {
    pool: Arc<Pool>,
    /// That of the connection which was lent last.
    lent: std::sync::Mutex<Option<Arc<dyn Remote>>>,
}

impl FleetConnection {
    pub(super) fn new(pool: Arc<Pool>) -> Self {
        Self { pool, lent: Default::default() }
    }
}

#[async_trait]
impl Connections<Postgres> for FleetConnection {
    async fn acquire(&self) -> Result<PoolConnection<Postgres>, Error> {
        let suits = |remote: &dyn Remote| ServerSession::of(remote).takes_writes();
        let leased = Lease::acquire_for(&self.pool, self.pool.enter_anyway(), None, &suits).await;
        let mut lease = leased.map_err(|cause| std::io::Error::other(cause.error.message()))?;
        *lock(&self.lent) = Some(lease.remote());
        SqlxConnection::<Postgres>::of(&mut *lease.start(Access::Write, StateChange::Possible)?)?.lend()
    }

    fn note_timeout(&self) {
        lock(&self.lent).take().inspect(|remote| ServerSession::of(&**remote).cut());
    }

    async fn close(&self, limit: Duration) {
        self.pool.retire(limit).await;
    }
}
