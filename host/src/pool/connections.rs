//! The pool itself: deadpool, with what the host keeps beside it.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};

use deadpool::managed::{self, Object, PoolError, QueueMode};
use tokio::time::timeout;

use super::budget::{Budget, Evict};
use super::gate::{Gate, Pass};
use super::handoff::Handoff;
use super::loans::Loans;
use super::manager::{Manager, Pooled};
use super::unreachable::Unreachable;
use crate::clock::{AtomicMoment, Moment};
use crate::config::Spec;
use crate::dialect::Dialect;
use crate::engine::{self, Engine};
use crate::error::{RouteErrorKind, quoted};

pub(crate) struct Pool {
    pub(crate) key: Arc<str>,
    pub(crate) spec: Arc<Spec>,
    /// Shut for good when the source leaves the table.
    pub(super) gate: Arc<Gate>,
    pub(crate) last_used: AtomicMoment,
    /// Set once the service's `on_open` has run for this source.
    pub(crate) prepared: tokio::sync::OnceCell<()>,
    pub(crate) queries: AtomicU64,
    pub(super) loans: Loans,
    connections: managed::Pool<Manager>,
}

pub(crate) struct Usage {
    pub(crate) open: usize,
    pub(crate) idle: usize,
    /// The callers that wait for a connection.
    pub(crate) waiting: usize,
}

impl Pool {
    /// Connects to nothing yet.
    pub(crate) fn new(key: Arc<str>, spec: Arc<Spec>, budget: Option<Arc<Budget>>) -> Result<Arc<Self>, String> {
        let engine = engine::for_source(&spec)?;
        let max = (spec.source.pool.max as usize).min(budget.as_ref().map_or(usize::MAX, |budget| budget.size));
        Ok(Arc::new_cyclic(|pool: &Weak<Self>| {
            let manager = Manager {
                engine,
                spec: Arc::clone(&spec),
                budget,
                handoff: Handoff::new(),
                pool: pool.clone(),
                last_loss: AtomicMoment::default(),
            };
            // The connection used last is the likeliest to need no ping, and the rest can time out.
            let connections = managed::Pool::builder(manager).max_size(max).queue_mode(QueueMode::Lifo).build();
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
        &*self.manager().engine
    }

    /// Whether it draws on a sqlx pool of the service's.
    pub(crate) fn is_adopted(&self) -> bool {
        self.spec.source.adopted.is_some()
    }

    /// Counts a query in, unless the source has left the table.
    pub(crate) fn enter(&self) -> Option<Pass> {
        self.gate.enter()
    }

    /// The same for the host's own queries, which a source that has just been replaced can still answer.
    pub(crate) fn enter_anyway(&self) -> Pass {
        self.gate.enter_anyway()
    }

    pub(crate) fn is_retired(&self) -> bool {
        self.gate.is_shut()
    }

    pub(crate) fn in_flight(&self) -> usize {
        self.gate.inside()
    }

    pub(crate) fn usage(&self) -> Usage {
        let status = self.connections.status();
        Usage { open: status.size, idle: status.available, waiting: status.waiting }
    }

    /// Notes that a connection was found dead, so that the others are pinged before use.
    pub(crate) fn note_loss(&self) {
        self.manager().last_loss.touch();
    }

    pub(crate) fn unreachable(&self, error: &sqlx::Error) -> Unreachable {
        Unreachable::new(&self.key, &self.spec, self.engine(), error)
    }

    pub(super) fn manager(&self) -> &Manager {
        self.connections.manager()
    }

    /// Waits for a connection, in turn, for at most `acquire_timeout`.
    pub(super) async fn get(&self) -> Result<Object<Manager>, Unreachable> {
        let mut get = std::pin::pin!(self.connections.get());
        // Most callers get one at once, and need no timer.
        let outcome = match futures_util::future::poll_immediate(&mut get).await {
            Some(outcome) => Ok(outcome),
            None => Box::pin(timeout(self.spec.source.pool.acquire_timeout, get)).await,
        };
        match outcome {
            Ok(Ok(object)) => Ok(object),
            Ok(Err(PoolError::Backend(error))) => Err(self.unreachable(&error)),
            Ok(Err(_)) => Err(self.unreachable(&sqlx::Error::PoolClosed)),
            Err(_) => Err(self.busy()),
        }
    }

    fn busy(&self) -> Unreachable {
        let status = self.connections.status();
        let is_budget_spent = self.manager().budget.is_some() && status.size < status.max_size;
        let message = format!(
            "source {} gave no connection within {}; {} are open{}",
            quoted(&self.key),
            humantime::format_duration(self.spec.source.pool.acquire_timeout),
            status.size,
            if is_budget_spent { ", and the catalog's `max_connections` may be spent" } else { "" }
        );
        Unreachable { error: RouteErrorKind::Unavailable.because(message), failure: None }
    }

    /// Takes the idle connections for which `is_unwanted` holds out of the pool.
    pub(super) fn take_idle(&self, mut is_unwanted: impl FnMut(&Pooled) -> bool) -> Vec<Pooled> {
        self.connections.retain(|pooled, _| !is_unwanted(pooled)).removed
    }
}

impl Evict for Pool {
    fn last_used(&self) -> Moment {
        self.last_used.get()
    }

    fn evict_one(&self) -> bool {
        let mut is_first = true;
        let Some(mut evicted) = self.take_idle(|_| std::mem::take(&mut is_first)).pop() else { return false };
        tokio::spawn(async move { evicted.close().await });
        true
    }
}
