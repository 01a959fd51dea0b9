//! One source's connections.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};
use std::time::Duration;

use deadpool::managed::{self, Metrics, PoolError, QueueMode, RecycleError, RecycleResult};
use futures_util::future::Either;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::budget::{Budget, Heirs, Share};
use super::gate::{Gate, Pass};
use super::lease::Lease;
use super::loans::Loans;
use crate::clock::{AtomicMoment, Moment};
use crate::config::{Address, Spec};
use crate::dialect::Dialect;
use crate::engine::{self, CLEAN_UP_TIMEOUT, Connection, Engine, Failure, Place};
use crate::error::{RouteError, RouteErrorKind, quoted};

/// A connection that answered this recently goes to the next caller with no ping.
const TRUSTED_FOR: Duration = Duration::from_millis(100);
/// How long a pool may keep a connection while others wait for the budget. Opening one costs as
/// much as dozens of queries, so closing it after each would only lengthen the wait.
const BUDGET_TURN: Duration = Duration::from_millis(100);
/// A cut that sends nothing back would otherwise cost the caller's whole `acquire_timeout`.
const PING_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a new connection is tried again while the server refuses it. Then the query is routed
/// afresh, so that one which waits for a primary follows a change.
const PATIENCE: Duration = Duration::from_secs(1);
/// The same for checks and probes, which would rather know.
pub(crate) const HASTE: Duration = Duration::from_millis(100);
/// The longest that a check or a probe waits for a connection.
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Pool {
    pub(crate) key: Arc<str>,
    pub(crate) spec: Arc<Spec>,
    /// Shut for good when the source leaves the table.
    pub(crate) gate: Arc<Gate>,
    pub(crate) last_used: AtomicMoment,
    /// Set once the service's hook has run for this source.
    pub(crate) prepared: tokio::sync::OnceCell<()>,
    pub(crate) queries: AtomicU64,
    pub(super) loans: Loans,
    connections: managed::Pool<Connector>,
}

/// A connection with what the pool knows of it.
pub(crate) struct Pooled {
    /// Absent once it has been closed.
    pub(crate) connection: Option<Box<dyn Connection>>,
    pub(crate) last_answered: Moment,
    opened: Moment,
    _share: Option<Share>,
}

impl Pooled {
    pub(crate) async fn close(&mut self) {
        if let Some(connection) = self.connection.take() {
            close(connection).await;
        }
    }

    fn has_outlived(&self, lifetime: Duration, now: Moment) -> bool {
        !lifetime.is_zero() && now.since(self.opened) > lifetime
    }
}

async fn close(connection: Box<dyn Connection>) {
    let _ = timeout(CLEAN_UP_TIMEOUT, connection.close()).await;
}

pub(crate) struct Connector {
    engine: Box<dyn Engine>,
    spec: Arc<Spec>,
    budget: Option<Arc<Budget>>,
    heirs: Heirs,
    pool: Weak<Pool>,
    /// When a connection was last found dead. Those that have not answered since are pinged.
    last_loss: AtomicMoment,
}

impl managed::Manager for Connector {
    type Type = Pooled;
    type Error = sqlx::Error;

    // What waits is boxed, so that a query which needs none of it carries none of its state.
    async fn create(&self) -> Result<Pooled, sqlx::Error> {
        let share = match &self.budget {
            Some(budget) => match Box::pin(self.heirs.wait(budget.share(self.pool.clone()))).await {
                Either::Left(share) => Some(share),
                Either::Right(inherited) => return Ok(inherited),
            },
            None => None,
        };
        let connection = self.engine.open(PATIENCE).await?;
        let now = Moment::now();
        Ok(Pooled { connection: Some(connection), last_answered: now, opened: now, _share: share })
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

impl Pool {
    /// Connects to nothing yet.
    pub(crate) fn new(key: Arc<str>, spec: Arc<Spec>) -> Result<Arc<Self>, String> {
        Self::within(None, key, spec)
    }

    pub(crate) fn within(budget: Option<Arc<Budget>>, key: Arc<str>, spec: Arc<Spec>) -> Result<Arc<Self>, String> {
        let engine = engine::for_source(&spec)?;
        let max = (spec.source.pool.max as usize).min(budget.as_ref().map_or(usize::MAX, |budget| budget.size));
        Ok(Arc::new_cyclic(|pool| {
            let connector = Connector {
                engine,
                spec: Arc::clone(&spec),
                budget,
                heirs: Heirs::default(),
                pool: pool.clone(),
                last_loss: AtomicMoment::default(),
            };
            // The connection used last is the likeliest to need no ping, and the rest can time out.
            let connections = managed::Pool::builder(connector).max_size(max).queue_mode(QueueMode::Lifo).build();
            Self {
                key,
                spec,
                gate: Arc::default(),
                last_used: AtomicMoment::default(),
                prepared: tokio::sync::OnceCell::new(),
                queries: AtomicU64::new(0),
                loans: Loans::default(),
                connections: connections.expect("only a pool with timeouts can fail to build"),
            }
        }))
    }

    pub(crate) fn dialect(&self) -> Dialect {
        self.spec.address.dialect
    }

    pub(crate) fn engine(&self) -> &dyn Engine {
        &*self.connections.manager().engine
    }

    /// Counts a query in, unless the source has left the table.
    pub(crate) fn enter(&self) -> Option<Pass> {
        self.gate.enter()
    }

    pub(crate) fn is_retired(&self) -> bool {
        self.gate.is_shut()
    }

    pub(crate) fn in_flight(&self) -> usize {
        self.gate.inside()
    }

    /// Its open connections, how many of them are idle, and the callers that wait for one.
    pub(crate) fn usage(&self) -> (usize, usize, usize) {
        let status = self.connections.status();
        (status.size, status.available, status.waiting)
    }

    /// Waits for a connection, in turn, for at most `acquire_timeout`.
    pub(crate) async fn lease(self: &Arc<Self>, pass: Pass) -> Result<Lease, Unreachable> {
        let limit = self.spec.source.pool.acquire_timeout;
        let mut get = std::pin::pin!(self.connections.get());
        // Most callers get one at once, and need no timer.
        let outcome = match futures_util::future::poll_immediate(&mut get).await {
            Some(outcome) => Ok(outcome),
            None => Box::pin(timeout(limit, get)).await,
        };
        match outcome {
            Ok(Ok(object)) => Ok(Lease::new(object, Arc::clone(self), pass)),
            Ok(Err(PoolError::Backend(error))) => Err(self.unreachable(&error)),
            Ok(Err(_)) => Err(self.unreachable(&sqlx::Error::PoolClosed)),
            Err(_) => {
                let (open, ..) = self.usage();
                let spent =
                    self.connections.manager().budget.as_ref().filter(|_| open < self.connections.status().max_size);
                let cause = spent.map_or("", |_| ", and the catalog's `max_connections` may be spent");
                let message = format!(
                    "source {} gave no connection within {}; {open} are open{cause}",
                    quoted(&self.key),
                    humantime::format_duration(limit)
                );
                Err(Unreachable { error: RouteErrorKind::Unavailable.because(message), failure: None })
            }
        }
    }

    /// A connection outside the pool and its limits, or the reason why there is none.
    pub(crate) async fn connect(&self) -> Result<Box<dyn Connection>, Unreachable> {
        let limit = CONNECT_TIMEOUT.min(self.spec.source.pool.acquire_timeout);
        let silence = || {
            std::io::Error::new(
                std::io::ErrorKind::TimedOut,
                format!("no answer within {}", humantime::format_duration(limit)),
            )
        };
        let opened = timeout(limit, self.engine().open(HASTE)).await.unwrap_or_else(|_| Err(silence().into()));
        opened.map_err(|error| self.unreachable(&error))
    }

    /// Shows that the source can be reached.
    pub(crate) async fn check(&self) -> Result<(), Unreachable> {
        let mut connection = self.connect().await?;
        // Opening a SQLite file reads nothing of it.
        if self.dialect() == Dialect::Sqlite {
            connection
                .run("SELECT count(*) FROM sqlite_master", None)
                .await
                .map_err(|error| self.unreachable(&error))?;
        }
        if self.spec.source.adopted.is_none() {
            close(connection).await;
        }
        Ok(())
    }

    pub(crate) fn unreachable(&self, error: &sqlx::Error) -> Unreachable {
        let address = &self.spec.address;
        let unreadable = unreadable_tls_file(address, error);
        let error = unreadable.as_ref().unwrap_or(error);
        let failure = self.engine().classify(error);
        let cause = address.scrub(&match error {
            sqlx::Error::Database(error) => error.message().to_owned(),
            sqlx::Error::Io(error) => error.to_string(),
            sqlx::Error::Configuration(error) => error.to_string(),
            other => other.to_string(),
        });
        let place = match (&address.host, address.port, &address.database) {
            (Some(host), Some(port), _) => format!(" at {host}:{port}"),
            (_, None, Some(file)) => format!(" at {file}"),
            _ => String::new(),
        };
        let is_missing_file =
            failure == Failure::NoSuchDatabase && address.dialect == Dialect::Sqlite && !self.spec.is_replica();
        let advice = if is_missing_file && !address.parameters.contains_key("mode") {
            "; add `?mode=rwc` to its URL to create it"
        } else {
            ""
        };
        let message = format!("source {} cannot be reached{place}: {cause}{advice}", quoted(&self.key));
        let mut error = RouteErrorKind::Unavailable.because(message);
        error.retry_for =
            (failure.may_pass() && !self.spec.is_replica()).then_some(self.spec.source.pool.acquire_timeout);
        Unreachable { error, failure: Some(failure) }
    }

    /// Where its connections land, asked on one outside the pool.
    pub(crate) async fn place(&self, settings: &[String]) -> Result<Option<Place>, RouteError> {
        self.place_of(&mut *self.connect().await.map_err(|cause| cause.error)?, settings).await
    }

    pub(crate) async fn place_of(
        &self,
        connection: &mut dyn Connection,
        settings: &[String],
    ) -> Result<Option<Place>, RouteError> {
        let silence = |_| Err(std::io::Error::from(std::io::ErrorKind::TimedOut).into());
        let place = timeout(CONNECT_TIMEOUT, self.engine().place(connection, settings)).await.unwrap_or_else(silence);
        place.map_err(|error| self.unreachable(&error).error)
    }

    /// Whether its server is running, even if it has no connection to spare.
    pub(crate) async fn is_up(&self) -> bool {
        self.connect().await.err().is_none_or(|cause| cause.failure == Some(Failure::Full))
    }

    /// Notes that a connection was found dead, which makes the others suspect.
    pub(crate) fn note_loss(&self) {
        self.connections.manager().last_loss.touch();
    }

    /// Whether a connection that has just been used should be kept for the next caller.
    pub(crate) fn wants_back(&self) -> bool {
        !self.is_retired() && !self.connections.manager().budget.as_ref().is_some_and(|budget| budget.is_wanted())
    }

    /// One of this pool's own callers who waits for room in the budget, and may have `pooled` instead.
    pub(crate) fn heir_to(&self, pooled: &Pooled) -> Option<oneshot::Sender<Pooled>> {
        let is_fit = pooled.opened.elapsed() < BUDGET_TURN && !self.spec.source.pool.always_ping && !self.is_retired();
        is_fit.then(|| self.connections.manager().heirs.next())?
    }

    /// Takes the idle connections for which `is_unwanted` holds out of the pool.
    pub(crate) fn take_idle(&self, mut is_unwanted: impl FnMut(&Pooled) -> bool) -> Vec<Pooled> {
        self.connections.retain(|pooled, _| !is_unwanted(pooled)).removed
    }

    /// Closes connections that are too old or idle for too long, and opens up to the minimum.
    pub(crate) fn maintain(self: &Arc<Self>) {
        let (settings, now) = (&self.spec.source.pool, Moment::now());
        let (mut open, min) = (self.usage().0, settings.min as usize);
        let expired = self.take_idle(|pooled| {
            let is_idle = open > min
                && !settings.idle_timeout.is_zero()
                && now.since(pooled.last_answered) > settings.idle_timeout;
            let is_expired = is_idle || pooled.has_outlived(settings.max_lifetime, now);
            open = open.saturating_sub(usize::from(is_expired));
            is_expired
        });
        for mut pooled in expired {
            tokio::spawn(async move { pooled.close().await });
        }
        let is_in_use = !self.spec.source.lazy || self.last_used.get() != Moment::NEVER;
        let is_own = self.spec.source.adopted.is_none() && self.connections.manager().budget.is_none();
        if open < min && is_in_use && is_own && self.in_flight() == 0 {
            let pool = Arc::clone(self);
            tokio::spawn(async move {
                // Held all at once, so that the pool has to open the missing ones.
                let leases = (0..min).filter_map(|_| pool.enter()).map(|pass| pool.lease(pass));
                futures_util::future::join_all(leases).await;
            });
        }
    }

    /// Stops new queries at once. The future ends when the old ones have and all is closed, or
    /// after `limit`. Connections that are still held then are closed when they come back.
    pub(crate) fn retire(self: &Arc<Self>, limit: Duration) -> impl Future<Output = ()> + use<> {
        self.gate.set_shut(true);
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

/// The driver does not say which file it could not read.
fn unreadable_tls_file(address: &Address, error: &sqlx::Error) -> Option<sqlx::Error> {
    let sqlx::Error::Io(error) = error else { return None };
    let is_cause = |file: &&str| std::fs::read(file).is_err_and(|cause| cause.kind() == error.kind());
    let file =
        ["ssl-ca", "ssl-cert", "ssl-key"].into_iter().filter_map(|name| address.parameter(name)).find(is_cause)?;
    Some(sqlx::Error::Configuration(format!("{file} cannot be read: {error}").into()))
}

/// Why a source gave no connection.
#[derive(Debug)]
pub(crate) struct Unreachable {
    pub(crate) error: RouteError,
    /// Absent if it was only busy.
    pub(crate) failure: Option<Failure>,
}
