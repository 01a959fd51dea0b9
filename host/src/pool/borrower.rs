//! A source that has no pool, and leases from those of the group that it is within.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::{OnceCell, Semaphore};

use crate::clock::AtomicMoment;
use crate::config::{PoolSettings, Tenancy};
use crate::error::{RouteError, quoted};
use crate::sync::Waiting;

/// It outlasts changes to the pools that it leases from.
pub(crate) struct Borrower {
    pub(crate) key: Arc<str>,
    pub(crate) tenancy: Arc<Tenancy>,
    /// Set once the service's `on_open` has run for it.
    pub(crate) prepared: OnceCell<()>,
    pub(crate) queries: AtomicU64,
    pub(crate) last_used: AtomicMoment,
    max: usize,
    acquire_timeout: Duration,
    /// One for each connection that it may hold, on whichever member.
    shares: Semaphore,
    waiting: AtomicUsize,
    is_retired: AtomicBool,
}

/// A borrower's right to hold one connection.
pub(super) struct Share(Arc<Borrower>);

impl Borrower {
    pub(crate) fn new(key: Arc<str>, tenancy: Tenancy, settings: &PoolSettings) -> Arc<Self> {
        let last_used = AtomicMoment::default();
        last_used.touch();
        Arc::new(Self {
            key,
            tenancy: Arc::new(tenancy),
            prepared: OnceCell::new(),
            queries: AtomicU64::new(0),
            last_used,
            max: settings.max as usize,
            acquire_timeout: settings.acquire_timeout,
            shares: Semaphore::new(settings.max as usize),
            waiting: AtomicUsize::new(0),
            is_retired: AtomicBool::new(false),
        })
    }

    /// How many connections it holds, or is in a pool's queue for.
    pub(crate) fn borrowed(&self) -> usize {
        self.max - self.shares.available_permits()
    }

    /// How many of its callers wait because it holds all that it may.
    pub(crate) fn waiting(&self) -> usize {
        self.waiting.load(Ordering::Relaxed)
    }

    /// Has queries that are still to get a connection routed afresh.
    pub(crate) fn retire(&self) {
        self.is_retired.store(true, Ordering::SeqCst);
    }

    #[inline]
    pub(crate) fn is_retired(&self) -> bool {
        self.is_retired.load(Ordering::SeqCst)
    }

    /// Waits in turn. It also gives what is left of the shorter of `limit` and its own `acquire_timeout`.
    pub(super) async fn share(self: &Arc<Self>, limit: Duration) -> Result<(Share, Duration), RouteError> {
        let mut limit = limit.min(self.acquire_timeout);
        match self.shares.try_acquire() {
            Ok(permit) => permit.forget(),
            Err(_) => {
                let (_waiting, start) = (Waiting::on(&self.waiting), Instant::now());
                let permit = Box::pin(tokio::time::timeout(limit, self.shares.acquire())).await;
                permit.map_err(|_| self.busy(limit))?.expect("the semaphore is never closed").forget();
                limit = limit.saturating_sub(start.elapsed());
            }
        }
        Ok((Share(Arc::clone(self)), limit))
    }

    pub(super) fn try_share(self: &Arc<Self>) -> Option<Share> {
        self.shares.try_acquire().ok()?.forget();
        Some(Share(Arc::clone(self)))
    }

    fn busy(&self, limit: Duration) -> RouteError {
        RouteError::pool_timeout(format!(
            "source {} gave no connection within {}; it holds the {} that its `pool.max` allows",
            quoted(&self.key),
            humantime::format_duration(limit),
            self.max
        ))
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.0.last_used.touch();
        self.0.shares.add_permits(1);
    }
}
