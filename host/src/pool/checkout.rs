//! Finds a caller a connection that suits it: an idle one that is alive, or a new one.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::Either;
use tokio::time::timeout;

use super::connect::Tie;
use super::connections::Pool;
use super::pooled::Pooled;
use super::unreachable::Unreachable;
use crate::clock::Moment;
use crate::sync::lock;

/// A connection that answered this recently goes to the next caller with no ping.
const TRUSTED_FOR: Duration = Duration::from_millis(100);
/// A cut that sends nothing back would otherwise cost the caller's whole `acquire_timeout`.
const PING_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a new connection is tried again while the server refuses it. Then the query is routed
/// afresh, so that one which waits for a primary follows a change.
const RETRY_REFUSED_FOR: Duration = Duration::from_secs(1);
/// After a new connection has reached an unsuitable server, no other is tried for this long.
const MISS_PAUSE: Duration = Duration::from_millis(100);

/// Whether a connection's server will do for a caller.
pub(crate) type Suits<'a> = &'a (dyn Fn(&dyn Tie) -> bool + Sync);

/// The right to hold one of a pool's connections.
pub(super) struct Slot(pub(super) Arc<Pool>);

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.slots.add_permits(1);
    }
}

struct Waiting<'a>(&'a AtomicUsize);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Pool {
    /// Waits for a connection, in turn, for at most `acquire_timeout`.
    pub(super) async fn get(self: &Arc<Self>, suits: Suits<'_>) -> Result<(Pooled, Slot), Unreachable> {
        let slot = self.slots.try_acquire().ok().map(|permit| {
            permit.forget();
            Slot(Arc::clone(self))
        });
        // Most callers get one at once, and need no timer.
        match (slot.as_ref().and_then(|_| self.take_suitable(suits)), slot) {
            (Some(pooled), Some(slot)) if self.is_trusted(&pooled) => Ok((pooled, slot)),
            (pooled, slot) => {
                let limit = self.spec.source.pool.acquire_timeout;
                Box::pin(timeout(limit, self.wait(pooled, slot, suits))).await.map_err(|_| self.busy())?
            }
        }
    }

    async fn wait(
        self: &Arc<Self>,
        mut found: Option<Pooled>,
        slot: Option<Slot>,
        suits: Suits<'_>,
    ) -> Result<(Pooled, Slot), Unreachable> {
        self.waiting.fetch_add(1, Relaxed);
        let _waiting = Waiting(&self.waiting);
        let slot = match slot {
            Some(slot) => slot,
            None => {
                self.slots.acquire().await.expect("the semaphore is never closed").forget();
                Slot(Arc::clone(self))
            }
        };
        while let Some(mut pooled) = found.take().or_else(|| self.take_suitable(suits)) {
            if self.is_trusted(&pooled) || self.revive(&mut pooled).await {
                return Ok((pooled, slot));
            }
        }
        // Any that are still idle are on servers that do not suit.
        if self.last_miss.get().is_within(MISS_PAUSE) && !lock(&self.idle).is_empty() {
            return Err(Unreachable::unsuitable(&self.key));
        }
        let spare = {
            let mut idle = lock(&self.idle);
            (idle.len() > self.slots.available_permits()).then(|| idle.remove(0))
        };
        if let Some(mut spare) = spare {
            spare.close().await;
        }
        let pooled = self.open().await.map_err(|error| self.unreachable(&error))?;
        if suits(&*pooled.tie) {
            return Ok((pooled, slot));
        }
        self.last_miss.touch();
        self.put_idle(pooled);
        Err(Unreachable::unsuitable(&self.key))
    }

    /// The one used last is the likeliest to need no ping, and the rest can time out.
    fn take_suitable(&self, suits: Suits<'_>) -> Option<Pooled> {
        let mut idle = lock(&self.idle);
        let index = idle.iter().rposition(|pooled| !pooled.tie.is_open() || suits(&*pooled.tie))?;
        Some(idle.remove(index))
    }

    fn is_trusted(&self, pooled: &Pooled) -> bool {
        let (settings, now) = (&self.spec.source.pool, Moment::now());
        now.since(pooled.last_answered) < TRUSTED_FOR
            && pooled.last_answered > self.last_loss.get()
            && !settings.always_ping
            && !pooled.has_outlived(settings.max_lifetime, now)
            && pooled.tie.is_open()
    }

    /// Whether a connection that is not trusted can be used.
    async fn revive(&self, pooled: &mut Pooled) -> bool {
        if !pooled.tie.is_open() || pooled.has_outlived(self.spec.source.pool.max_lifetime, Moment::now()) {
            pooled.close().await;
        }
        // One that has gone silent stands for all that were idle with it.
        let is_suspect = pooled.last_answered < self.last_silence.get();
        let Some(connection) = pooled.connection.as_mut().filter(|_| !is_suspect) else { return false };
        match timeout(PING_TIMEOUT, connection.ping()).await {
            Ok(Ok(())) => {
                pooled.last_answered = Moment::now();
                return pooled.tie.is_open();
            }
            Ok(Err(_)) => self.last_loss.touch(),
            Err(_) => self.note_silence(),
        }
        false
    }

    async fn open(self: &Arc<Self>) -> Result<Pooled, sqlx::Error> {
        let permit = match &self.budget {
            Some(budget) => match self.handoff.receive_or(budget.acquire(Arc::downgrade(self) as _)).await {
                Either::Left(handed) => return Ok(handed),
                Either::Right(permit) => Some(permit),
            },
            None => None,
        };
        let (connection, tie) = self.connector.connect(RETRY_REFUSED_FOR).await?;
        Ok(Pooled::new(connection, tie, permit, &self.open))
    }
}
