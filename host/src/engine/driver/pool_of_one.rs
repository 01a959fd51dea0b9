//! The sqlx pool that each connection has to itself.
//!
//! Services expect sqlx's own `PoolConnection` and `Transaction`, and only a sqlx pool can make
//! those. But a sqlx pool pings on every release, and does not say whose connection came back. So
//! each connection belongs to a sqlx pool of size one. Between loans it stays checked out, and
//! goes from query to query with no ping. When a loan ends, its pool knows which one it was.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use sqlx::pool::{PoolConnection, PoolOptions};
use sqlx::{Database, Error};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::reset::Baseline;
use super::{ConnectOptions, Driver};
use crate::engine::{LOAN_POLL, WRITE_TIMEOUT};

/// A loan that lasts this long may be a leak. Finding out costs the connection, which is little
/// beside so long a use.
const SUSPECT_LEAK_AFTER: Duration = Duration::from_secs(5);

pub(super) struct PoolOfOne<DB: Database> {
    /// Absent once a loan has been given up.
    pool: Option<sqlx::Pool<DB>>,
    hooks: Arc<HookState>,
    /// A message for each loan that ends: whether the connection was reset.
    returns: mpsc::UnboundedReceiver<bool>,
}

/// What the pool's hooks share with its owner.
struct HookState {
    baseline: Baseline,
    /// How many connections the pool has opened. Only the first has the source's settings.
    opened: AtomicUsize,
    /// Nobody will take the connection from the pool again, so the pool is to close it.
    is_given_up: AtomicBool,
    /// Whether the present loan is to end with no reset.
    skips_reset: AtomicBool,
    /// Whether it has ended, and its connection is being cleaned.
    is_given_back: Arc<AtomicBool>,
}

/// The host keeps the timeouts. With none here, sqlx starts no task for the pool.
pub(super) fn options<DB: Database>() -> PoolOptions<DB> {
    PoolOptions::new().max_connections(1).idle_timeout(None).max_lifetime(None).test_before_acquire(false)
}

/// Gives a closure the lifetimes that sqlx's hooks ask for.
pub(super) fn hook<C, M, T, F: for<'c> Fn(&'c mut C, M) -> BoxFuture<'c, T>>(hook: F) -> F {
    hook
}

impl<DB: Driver> PoolOfOne<DB> {
    /// Opens the pool's connection. It keeps trying while the server refuses.
    pub(super) async fn open(
        connect_options: ConnectOptions<DB>,
        baseline: Baseline,
    ) -> Result<(Self, PoolConnection<DB>), Error> {
        let (report, returns) = mpsc::unbounded_channel();
        let hooks = Arc::new(HookState {
            baseline,
            opened: 0.into(),
            is_given_up: false.into(),
            skips_reset: false.into(),
            is_given_back: Arc::default(),
        });
        let (on_connect, on_release) = (Arc::clone(&hooks), Arc::clone(&hooks));
        let pool = options::<DB>()
            .acquire_timeout(Duration::from_secs(3600))
            .after_connect(move |_, _| {
                on_connect.opened.fetch_add(1, SeqCst);
                std::future::ready(Ok(())).boxed()
            })
            .after_release(hook(move |connection, _| {
                let (hooks, report) = (Arc::clone(&on_release), report.clone());
                async move {
                    hooks.is_given_back.store(true, SeqCst);
                    let is_reset = match hooks.skips_reset.swap(false, SeqCst) {
                        true => timeout(WRITE_TIMEOUT, hooks.baseline.keep::<DB>(connection)).await,
                        false => timeout(WRITE_TIMEOUT, hooks.baseline.restore::<DB>(connection)).await,
                    } == Ok(true);
                    let _ = report.send(is_reset);
                    Ok(is_reset && !hooks.is_given_up.load(SeqCst))
                }
                .boxed()
            }))
            .connect_lazy_with(connect_options);
        let connection = pool.acquire().await?;
        Ok((Self { pool: Some(pool), hooks, returns }, connection))
    }

    pub(super) fn baseline(&self) -> &Baseline {
        &self.hooks.baseline
    }

    pub(super) fn given_back(&self) -> Arc<AtomicBool> {
        Arc::clone(&self.hooks.is_given_back)
    }

    pub(super) fn skip_next_reset(&self) {
        self.hooks.skips_reset.store(true, SeqCst);
    }

    /// The pool itself, once its connection has been put back into it.
    #[cfg(feature = "postgres")]
    pub(super) fn when_idle(&mut self) -> Result<sqlx::Pool<DB>, Error> {
        let pool = self.pool.clone().ok_or(Error::PoolClosed)?;
        // If the connection did not arrive, the pool would open another without our settings.
        match self.returns.try_recv() {
            Ok(true) if pool.size() == 1 => Ok(pool),
            _ => Err(std::io::Error::from(std::io::ErrorKind::ConnectionReset).into()),
        }
    }

    /// Waits for the loan to end, and checks the connection out again if it came back and was reset.
    pub(super) async fn reclaim(&mut self, is_awaited: &(dyn Fn() -> bool + Sync)) -> Option<PoolConnection<DB>> {
        let pool = self.pool.as_ref()?;
        let (is_out, lent) = (|| pool.num_idle() < pool.size() as usize, Instant::now());
        loop {
            match timeout(LOAN_POLL, self.returns.recv()).await {
                Ok(Some(true)) => break,
                // The pool cannot tell a leak from a long loan, so drop our handle to it. If the connection was
                // leaked, that drops the pool and closes the channel. If it comes back later, the channel reports
                // that.
                Err(_) if is_out() && (is_awaited() || lent.elapsed() > SUSPECT_LEAK_AFTER) => {
                    self.hooks.is_given_up.store(true, SeqCst);
                    self.pool = None;
                    self.returns.recv().await;
                    return None;
                }
                Err(_) if is_out() => {}
                Err(_) if !self.returns.is_empty() => {}
                // It was closed or detached.
                _ => return None,
            }
        }
        // With no reset, it is sqlx's ping that waits for a write that was cancelled.
        let connection = timeout(WRITE_TIMEOUT, pool.acquire()).await;
        self.hooks.is_given_back.store(false, SeqCst);
        connection.ok()?.ok()
    }

    /// sqlx pings a connection that comes back, and opens another if that fails.
    pub(super) fn has_reconnected(&self) -> bool {
        self.hooks.opened.load(SeqCst) != 1
    }
}
