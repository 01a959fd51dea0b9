//! Opens connections for deadpool, and checks each before it is used again.

use std::sync::{Arc, Weak};
use std::time::Duration;

use deadpool::managed::{self, Metrics, RecycleError, RecycleResult};
use futures_util::future::Either;
use tokio::time::timeout;

use super::budget::{Budget, Evict, Permit};
use super::handoff::Handoff;
use crate::clock::{AtomicMoment, Moment};
use crate::config::Spec;
use crate::engine::{CLEAN_UP_TIMEOUT, Connection, Engine};

/// A connection that answered this recently goes to the next caller with no ping.
const TRUSTED_FOR: Duration = Duration::from_millis(100);
/// A cut that sends nothing back would otherwise cost the caller's whole `acquire_timeout`.
const PING_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a new connection is tried again while the server refuses it. Then the query is routed
/// afresh, so that one which waits for a primary follows a change.
const RETRY_REFUSED_FOR: Duration = Duration::from_secs(1);

/// A connection with what the pool knows of it.
pub(super) struct Pooled {
    /// Absent once it has been closed.
    pub(super) connection: Option<Box<dyn Connection>>,
    pub(super) last_answered: Moment,
    pub(super) opened: Moment,
    _permit: Option<Permit>,
}

impl Pooled {
    pub(super) async fn close(&mut self) {
        if let Some(connection) = self.connection.take() {
            close(connection).await;
        }
    }

    pub(super) fn has_outlived(&self, lifetime: Duration, now: Moment) -> bool {
        !lifetime.is_zero() && now.since(self.opened) > lifetime
    }
}

pub(super) async fn close(connection: Box<dyn Connection>) {
    let _ = timeout(CLEAN_UP_TIMEOUT, connection.close()).await;
}

pub(super) struct Manager {
    pub(super) engine: Box<dyn Engine>,
    pub(super) spec: Arc<Spec>,
    pub(super) budget: Option<Arc<Budget>>,
    /// The callers who wait for room in the budget, and can be given an open connection instead.
    pub(super) handoff: Handoff<Pooled>,
    /// The pool that it works for, as the budget knows it.
    pub(super) pool: Weak<dyn Evict>,
    /// When a connection was last found dead. Those that have not answered since are pinged.
    pub(super) last_loss: AtomicMoment,
}

impl managed::Manager for Manager {
    type Type = Pooled;
    type Error = sqlx::Error;

    // What waits is boxed, so that a query which needs none of it carries none of its state.
    async fn create(&self) -> Result<Pooled, sqlx::Error> {
        let permit = match &self.budget {
            Some(budget) => match Box::pin(self.handoff.receive_or(budget.acquire(self.pool.clone()))).await {
                Either::Left(handed) => return Ok(handed),
                Either::Right(permit) => Some(permit),
            },
            None => None,
        };
        let connection = self.engine.open(RETRY_REFUSED_FOR).await?;
        let now = Moment::now();
        Ok(Pooled { connection: Some(connection), last_answered: now, opened: now, _permit: permit })
    }

    async fn recycle(&self, pooled: &mut Pooled, _: &Metrics) -> RecycleResult<sqlx::Error> {
        let (settings, now) = (&self.spec.source.pool, Moment::now());
        if pooled.has_outlived(settings.max_lifetime, now) {
            Box::pin(pooled.close()).await;
        }
        let connection = pooled.connection.as_mut().ok_or(RecycleError::Backend(sqlx::Error::PoolClosed))?;
        let is_trusted = now.since(pooled.last_answered) < TRUSTED_FOR && pooled.last_answered > self.last_loss.get();
        if is_trusted && !settings.always_ping {
            return Ok(());
        }
        let answered = Box::pin(timeout(PING_TIMEOUT, connection.ping())).await;
        answered.unwrap_or(Err(sqlx::Error::PoolTimedOut)).inspect_err(|_| self.last_loss.touch())?;
        pooled.last_answered = Moment::now();
        Ok(())
    }
}
