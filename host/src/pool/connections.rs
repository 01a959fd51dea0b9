//! The pool itself.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use tokio::sync::Semaphore;

use super::budget::{Budget, Evict};
use super::connect::{Connect, Remote};
use super::gate::{Gate, Pass};
use super::handoff::Handoff;
use super::loans::Loans;
use super::pooled::Pooled;
use super::unreachable::Unreachable;
use crate::clock::{AtomicMoment, Moment};
use crate::config::Spec;
use crate::dialect::Dialect;
use crate::engine::{CLEAN_UP_TIMEOUT, Connection, Engine, Residue};
use crate::error::{RouteError, quoted};
use crate::sync::lock;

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
    pub(crate) connector: Arc<dyn Connect>,
    max: usize,
    /// One for each connection that a caller may hold. Callers get them in turn.
    pub(super) slots: Semaphore,
    /// The one used last is at the end.
    pub(super) idle: Mutex<Vec<Pooled>>,
    pub(super) open: Arc<AtomicUsize>,
    pub(super) waiting: AtomicUsize,
    pub(super) budget: Option<Arc<Budget>>,
    /// The callers who wait for room in the budget, and can be given an open connection instead.
    pub(super) handoff: Handoff<Pooled>,
    /// When a statement last ran to its end.
    pub(crate) last_answered: AtomicMoment,
    /// When a connection was last found dead. Those that have not answered since are pinged.
    pub(super) last_loss: AtomicMoment,
    /// When a ping or a statement was last given up for having no answer.
    pub(super) last_silence: AtomicMoment,
    /// When a new connection last reached a server that did not suit its caller.
    pub(super) last_miss: AtomicMoment,
}

pub(crate) struct Usage {
    pub(crate) open: usize,
    pub(crate) idle: usize,
    /// The callers that wait for a connection.
    pub(crate) waiting: usize,
}

impl Pool {
    /// Connects to nothing yet.
    pub(crate) fn new(
        key: Arc<str>,
        spec: Arc<Spec>,
        connector: Arc<dyn Connect>,
        budget: Option<Arc<Budget>>,
    ) -> Arc<Self> {
        let max = (spec.source.pool.max as usize).min(budget.as_ref().map_or(usize::MAX, |budget| budget.size));
        Arc::new(Self {
            key,
            spec,
            gate: Arc::default(),
            last_used: AtomicMoment::default(),
            prepared: tokio::sync::OnceCell::new(),
            queries: AtomicU64::new(0),
            loans: Loans::default(),
            connector,
            max,
            slots: Semaphore::new(max),
            idle: Mutex::default(),
            open: Arc::default(),
            waiting: AtomicUsize::new(0),
            budget,
            handoff: Handoff::new(),
            last_answered: AtomicMoment::default(),
            last_loss: AtomicMoment::default(),
            last_silence: AtomicMoment::default(),
            last_miss: AtomicMoment::default(),
        })
    }

    pub(crate) fn dialect(&self) -> Dialect {
        self.spec.address.dialect
    }

    pub(crate) fn engine(&self) -> &dyn Engine {
        self.connector.engine()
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
        Usage { open: self.open.load(Relaxed), idle: lock(&self.idle).len(), waiting: self.waiting.load(Relaxed) }
    }

    /// How many connections are open, and how many of them are idle. An adopted pool counts its own.
    pub(crate) fn size_and_idle(&self) -> (usize, usize) {
        match &self.spec.source.adopted {
            Some(adopted) => adopted.size_and_idle(),
            None => (self.open.load(Relaxed), lock(&self.idle).len()),
        }
    }

    /// Notes that a connection was found dead, so that the others are pinged before use.
    pub(crate) fn note_loss(&self) {
        self.last_loss.touch();
    }

    /// Notes that a connection was given up for having no answer. Those that are idle are then not used.
    pub(crate) fn note_silence(&self) {
        self.last_silence.touch();
    }

    /// Whether that has happened since a statement was last answered.
    pub(crate) fn has_met_silence(&self) -> bool {
        self.last_silence.get() > self.last_answered.get()
    }

    pub(crate) fn unreachable(&self, error: &sqlx::Error) -> Unreachable {
        Unreachable::new(&self.key, &self.spec, self.engine(), error)
    }

    /// Whether all the connections that it may open are held, so that callers have to wait for one.
    pub(crate) fn is_exhausted(&self) -> bool {
        self.slots.available_permits() == 0 && self.budget.is_none()
    }

    pub(super) fn busy(&self) -> Unreachable {
        let open = self.open.load(Relaxed);
        let is_budget_spent = self.budget.is_some() && open < self.max;
        let message = format!(
            "source {} gave no connection within {}; {} are open{}",
            quoted(&self.key),
            humantime::format_duration(self.spec.source.pool.acquire_timeout),
            open,
            if is_budget_spent { ", and the catalog's `max_connections` may be spent" } else { "" }
        );
        RouteError::pool_timeout(message).into()
    }

    /// Takes the idle connections for which `is_unwanted` holds out of the pool.
    pub(super) fn take_idle(&self, mut is_unwanted: impl FnMut(&Pooled) -> bool) -> Vec<Pooled> {
        lock(&self.idle).extract_if(.., |pooled| is_unwanted(pooled)).collect()
    }

    /// An adopted pool has other users, so its connections go straight back to it.
    pub(super) fn put_idle(&self, pooled: Pooled) {
        if !self.is_adopted() {
            lock(&self.idle).push(pooled);
        }
    }

    /// Gives away an idle connection to a server that no new one would reach.
    pub(crate) async fn give_away(&self, is_wanted: impl Fn(&dyn Remote) -> bool) -> Option<Box<dyn Connection>> {
        let mut connection = {
            let mut idle = lock(&self.idle);
            let index = idle.iter().rposition(|pooled| is_wanted(&*pooled.remote))?;
            idle.remove(index).connection.take()?
        };
        if !connection.is_set_for(None) {
            tokio::time::timeout(CLEAN_UP_TIMEOUT, connection.switch(None, Residue::OfWrites)).await.ok()?.ok()?;
        }
        Some(connection)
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
