//! Finds a caller a connection that suits it: an idle one that is alive, or a new one.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::Either;
use tokio::sync::SemaphorePermit;
use tokio::time::timeout;

use super::borrower::{Borrower, Share};
use super::connect::Remote;
use super::connections::Pool;
use super::pooled::Pooled;
use super::unreachable::Unreachable;
use crate::clock::Moment;
use crate::config::Tenancy;
use crate::engine::IDLE_ONLY;
use crate::sync::{Waiting, lock};

/// A connection that answered this recently goes to the next caller with no ping.
const TRUSTED_FOR: Duration = Duration::from_millis(100);
/// A cut that sends nothing back would otherwise cost the caller's whole `acquire_timeout`.
pub(super) const PING_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a new connection is tried again while the server refuses it. Then the query is routed
/// afresh, so that one which waits for a primary follows a change.
const RETRY_REFUSED_FOR: Duration = Duration::from_secs(1);
/// After a new connection has reached an unsuitable server, no other is tried for this long.
const MISS_PAUSE: Duration = Duration::from_millis(100);

/// Whether a connection's server will do for a caller.
pub(crate) type Suits<'a> = &'a (dyn Fn(&dyn Remote) -> bool + Sync);

/// What a caller wants of a connection.
#[derive(Clone, Copy)]
pub(super) struct Requirements<'a> {
    pub(super) suits: Suits<'a>,
    pub(super) borrower: Option<&'a Arc<Borrower>>,
}

impl<'a> Requirements<'a> {
    #[inline]
    pub(super) fn tenancy(self) -> Option<&'a Arc<Tenancy>> {
        self.borrower.map(|borrower| &borrower.tenancy)
    }
}

/// The right to hold one of a pool's connections.
pub(super) struct Slot {
    pub(super) pool: Arc<Pool>,
    _share: Option<Share>,
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.pool.slots.add_permits(1);
    }
}

impl Pool {
    /// Waits for a connection, in turn, for at most `acquire_timeout`. It may still be set for another.
    pub(super) async fn get(self: &Arc<Self>, wanted: Requirements<'_>) -> Result<(Pooled, Slot), Unreachable> {
        let (mut limit, mut share) = (self.spec.source.pool.acquire_timeout, None);
        // A borrower waits for its own share first, so that its backlog is in nobody else's way.
        if let Some(borrower) = wanted.borrower {
            let (taken, left) = borrower.share(limit).await?;
            (share, limit) = (Some(taken), left);
        }
        let slot = self.slots.try_acquire().ok().map(|permit| self.slot(permit, share.take()));
        // Most callers get one at once, and need no timer.
        match (slot.as_ref().and_then(|_| self.take_suitable(wanted)), slot) {
            (Some(pooled), Some(slot)) if self.needs_no_ping(&pooled, wanted) => Ok((pooled, slot)),
            (pooled, slot) => {
                let wait = async {
                    let _waiting = Waiting::on(&self.waiting);
                    let slot = match slot {
                        Some(slot) => slot,
                        None => self.slot(self.slots.acquire().await.expect("the semaphore is never closed"), share),
                    };
                    Ok((self.find(pooled, wanted).await?, slot))
                };
                Box::pin(timeout(limit, wait)).await.map_err(|_| self.busy())?
            }
        }
    }

    /// An idle connection that nothing speaks against, with no wait and no ping. It may still be set for another.
    pub(super) async fn get_idle(self: &Arc<Self>, wanted: Requirements<'_>) -> Option<(Pooled, Slot)> {
        let share = match wanted.borrower {
            Some(borrower) => Some(borrower.try_share()?),
            None => None,
        };
        let slot = self.slot(self.slots.try_acquire().ok()?, share);
        if self.is_adopted() && self.size_and_idle().1 > 0 {
            let (connection, remote) = self.connector.connect(IDLE_ONLY).await.ok()?;
            return (wanted.suits)(&*remote).then(|| (Pooled::new(connection, remote, None, &self.open), slot));
        }
        let (lifetime, suspect) =
            (self.spec.source.pool.max_lifetime, self.last_loss.get().max(self.last_silence.get()));
        let is_sound = |pooled: &Pooled| {
            pooled.remote.is_open() && pooled.last_answered > suspect && !pooled.has_outlived(lifetime, Moment::now())
        };
        Some((self.take_best(wanted, |pooled| is_sound(pooled) && (wanted.suits)(&*pooled.remote))?, slot))
    }

    fn slot(self: &Arc<Self>, permit: SemaphorePermit<'_>, share: Option<Share>) -> Slot {
        permit.forget();
        Slot { pool: Arc::clone(self), _share: share }
    }

    /// For a caller that has a slot. `found` is tried first.
    pub(super) async fn find(
        self: &Arc<Self>,
        mut found: Option<Pooled>,
        wanted: Requirements<'_>,
    ) -> Result<Pooled, Unreachable> {
        while let Some(mut pooled) = found.take().or_else(|| self.take_suitable(wanted)) {
            if self.needs_no_ping(&pooled, wanted) || self.revive(&mut pooled).await {
                return Ok(pooled);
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
        if (wanted.suits)(&*pooled.remote) {
            return Ok(pooled);
        }
        self.last_miss.touch();
        self.put_idle(pooled);
        Err(Unreachable::unsuitable(&self.key))
    }

    /// One that has been closed will do, so that it is found and dropped.
    fn take_suitable(&self, wanted: Requirements<'_>) -> Option<Pooled> {
        self.take_best(wanted, |pooled| !pooled.remote.is_open() || (wanted.suits)(&*pooled.remote))
    }

    /// Of those that are set for the caller, the one used last: it is the likeliest to need no ping,
    /// and the rest can time out. With none, the one that its own tenant has left for longest.
    fn take_best(&self, wanted: Requirements<'_>, will_do: impl Fn(&Pooled) -> bool) -> Option<Pooled> {
        let mut idle = lock(&self.idle);
        let own = idle.iter().rposition(|pooled| pooled.is_set_for(wanted.tenancy()) && will_do(pooled));
        let index = own.or_else(|| idle.iter().position(will_do))?;
        Some(idle.remove(index))
    }

    /// A switch shows as well as a ping that a connection is alive.
    fn needs_no_ping(&self, pooled: &Pooled, wanted: Requirements<'_>) -> bool {
        self.is_trusted(pooled)
            || (!pooled.is_set_for(wanted.tenancy())
                && pooled.remote.is_open()
                && !pooled.has_outlived(self.spec.source.pool.max_lifetime, Moment::now())
                && pooled.last_answered >= self.last_silence.get())
    }

    pub(super) fn is_trusted(&self, pooled: &Pooled) -> bool {
        let (settings, now) = (&self.spec.source.pool, Moment::now());
        now.since(pooled.last_answered) < TRUSTED_FOR
            && pooled.last_answered > self.last_loss.get()
            && !settings.always_ping
            && !pooled.has_outlived(settings.max_lifetime, now)
            && pooled.remote.is_open()
    }

    /// Whether a connection that is not trusted can be used.
    async fn revive(&self, pooled: &mut Pooled) -> bool {
        if !pooled.remote.is_open() || pooled.has_outlived(self.spec.source.pool.max_lifetime, Moment::now()) {
            pooled.close().await;
        }
        // Once one connection has stopped answering, all that have been idle since before then are taken for dead.
        let is_suspect = pooled.last_answered < self.last_silence.get();
        let Some(connection) = pooled.connection.as_mut().filter(|_| !is_suspect) else { return false };
        match timeout(PING_TIMEOUT, connection.ping()).await {
            Ok(Ok(())) => {
                pooled.last_answered = Moment::now();
                return pooled.remote.is_open();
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
        let (connection, remote) = self.connector.connect(RETRY_REFUSED_FOR).await?;
        Ok(Pooled::new(connection, remote, permit, &self.open))
    }
}
