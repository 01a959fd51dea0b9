//! Keeps a pool within its lifetimes and its minimum, and closes it at the end.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::connections::Pool;
use super::lease::Lease;
use super::pooled::Pooled;
use crate::clock::Moment;
use crate::error::quoted;

impl Pool {
    /// Closes connections that are too old or idle for too long, and opens up to the minimum.
    pub(crate) fn maintain(self: &Arc<Self>) {
        self.connector.maintain();
        let (settings, now) = (&self.spec.source.pool, Moment::now());
        let (mut open, min) = (self.usage().open, settings.min as usize);
        let expired = self.take_idle(|pooled| {
            let is_idle = open > min
                && !settings.idle_timeout.is_zero()
                && now.since(pooled.last_answered) > settings.idle_timeout;
            let is_expired = is_idle || !pooled.remote.is_open() || pooled.has_outlived(settings.max_lifetime, now);
            open = open.saturating_sub(usize::from(is_expired));
            is_expired
        });
        for mut pooled in expired {
            tokio::spawn(async move { pooled.close().await });
        }
        let is_in_use = !self.spec.source.lazy || self.last_used.get() != Moment::NEVER;
        let is_own = self.spec.source.adopted.is_none() && self.budget.is_none();
        if open < min && is_in_use && is_own && self.in_flight() == 0 {
            let pool = Arc::clone(self);
            tokio::spawn(async move {
                // Held all at once, so that the pool has to open the missing ones.
                let leases = (0..min).filter_map(|_| pool.enter()).map(|pass| Lease::acquire(&pool, pass));
                futures_util::future::join_all(leases).await;
            });
        }
    }

    /// Stops new queries at once. The future ends when the old ones have and all is closed, or
    /// after `limit`. Connections that are still held then are closed when they come back.
    pub(crate) fn retire(self: &Arc<Self>, limit: Duration) -> impl Future<Output = ()> + use<> {
        self.gate.set_shut(true);
        self.connector.retire();
        let pool = Arc::clone(self);
        async move {
            if timeout(limit, pool.gate.emptied()).await.is_err() {
                let (key, held) = (quoted(&pool.key), pool.in_flight());
                tracing::warn!(
                    "source {key} has left the table, and {held} of its connections are still held: they close when they come back"
                );
            }
            futures_util::future::join_all(pool.take_idle(|_| true).iter_mut().map(Pooled::close)).await;
        }
    }
}
