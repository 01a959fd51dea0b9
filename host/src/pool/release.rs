//! Puts a connection back into its pool once it is clean, or closes it.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::timeout;

use super::cancel::{drain, stop};
use super::checkout::Slot;
use super::claims::Claims;
use super::connect::{Remote, Stop};
use super::connections::Pool;
use super::pooled::{Pooled, close};
use crate::clock::Moment;
use crate::engine::{CLEAN_UP_TIMEOUT, Connection, Residue, WRITE_TIMEOUT};
use crate::error::quoted;
use crate::statement::Access;
use crate::sync::spawn_if_running;

/// How long a pool may keep a connection while others wait for the budget. Opening one costs as
/// much as dozens of queries, so closing it after each would only lengthen the wait.
const BUDGET_TURN: Duration = Duration::from_millis(100);
/// How often a connection that is slow to come back is checked for having lost its server.
const LOSS_POLL: Duration = Duration::from_millis(250);
/// How long a read may run on after its caller has gone. Most end by then, and cost no cancel.
const GRACE: Duration = Duration::from_millis(200);
/// A connection whose statement has not stopped by then leaves the pool.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the server then has to end its session. The request can queue behind others, and on
/// MariaDB one `KILL` can take two seconds.
const END_SESSION_TIMEOUT: Duration = Duration::from_secs(10);

/// What a connection needs before anyone else may use it. One that is lent says so itself, and is
/// waited for instead.
#[derive(Clone, Copy, Default)]
pub(super) struct Cleanup {
    /// The access of a statement that failed or was dropped, and so may be running still.
    pub(super) unfinished: Option<Access>,
    pub(super) has_transaction: bool,
    pub(super) condition: Condition,
}

/// From best to worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Condition {
    /// Nothing was sent on it.
    #[default]
    Unused,
    /// Its statements leave no state.
    Clean,
    HasState,
    /// It may have state that a reset would neither remove nor find.
    HasHiddenState,
    Dead,
}

impl Cleanup {
    pub(super) fn is_nothing(self) -> bool {
        self.unfinished.is_none() && !self.has_transaction && self.condition <= Condition::Clean
    }

    /// False if the connection cannot be made clean.
    async fn run(self, connection: &mut dyn Connection, pool: &Pool) -> bool {
        self.condition != Condition::Dead
            && (self.unfinished.is_none() || drain(connection, pool, self.has_transaction).await)
            && (!self.has_transaction || connection.rollback().await.is_ok())
            && (self.condition < Condition::HasState || connection.reset().await)
            && self.condition != Condition::HasHiddenState
    }
}

/// A connection that is out of its pool. The fields drop in this order, so that the connection is
/// back before anything is told that it is.
pub(super) struct CheckedOut {
    pub(super) pooled: Pooled,
    pub(super) slot: Slot,
    pub(super) claims: Claims,
}

impl CheckedOut {
    /// Puts it back at once if it needs nothing, and otherwise on a task of its own.
    pub(super) fn release(mut self, cleanup: Cleanup) {
        if cleanup.is_nothing() && self.is_wanted_back() && !self.is_lent() {
            self.put_back(cleanup.condition);
            return;
        }
        // If the task never runs, the connection must not be taken for a clean one.
        let connection = self.pooled.connection.take();
        spawn_if_running(async move {
            self.pooled.connection = connection;
            if cleanup.unfinished != Some(Access::Read) || cleanup.condition == Condition::Dead || self.is_lent() {
                return self.clean_and_release(cleanup).await;
            }
            let (stopped, cancelled) = oneshot::channel();
            Box::pin(self.cancel(GRACE, cleanup.has_transaction, stopped)).await;
            if let Ok(checked_out) = cancelled.await {
                checked_out.clean_and_release(Cleanup { unfinished: None, ..cleanup }).await;
            }
        });
    }

    /// Stops its statement if that is still running after `grace`. `stopped` gets the connection if it can be
    /// used again, and is dropped as soon as it is known that it cannot.
    pub(super) async fn cancel(mut self, grace: Duration, has_transaction: bool, stopped: oneshot::Sender<Self>) {
        let Some(mut connection) = self.pooled.connection.take() else { return };
        let (pool, remote) = (self.slot.pool.clone(), self.pooled.remote.clone());
        let mut stopping = Box::pin(stop(&mut *connection, &pool, &remote, grace, has_transaction));
        let Ok(is_usable) = timeout(grace + CANCEL_TIMEOUT, &mut stopping).await else {
            let source = quoted(&pool.key);
            tracing::warn!("a statement on source {source} could not be cancelled, so its connection is closed");
            drop((stopped, self.pooled, self.slot));
            // Until a write has ended it can commit, and so its claims stay.
            let patience = if self.claims.write.is_some() { WRITE_TIMEOUT } else { Duration::ZERO };
            let _ = tokio::join!(timeout(END_SESSION_TIMEOUT, remote.stop(Stop::Session)), timeout(patience, stopping));
            return close(connection).await;
        };
        drop(stopping);
        self.pooled.connection = Some(connection);
        if !is_usable {
            drop(stopped);
            self.pooled.close().await;
        } else if let Err(mut unwanted) = stopped.send(self) {
            unwanted.pooled.close().await;
        }
    }

    pub(super) async fn clean_and_release(mut self, cleanup: Cleanup) {
        let Some(mut connection) = self.pooled.connection.take() else { return };
        let (pool, remote) = (Arc::clone(&self.slot.pool), Arc::clone(&self.pooled.remote));
        if let Some(adopted) = pool.spec.source.adopted.as_ref().filter(|_| connection.is_lent()) {
            drop((self.pooled, self.slot));
            return pool.loans.watch(self.claims, adopted).await;
        }
        let limit = if self.claims.write.is_some() { WRITE_TIMEOUT } else { CLEAN_UP_TIMEOUT };
        let is_clean = {
            let (claims, given_back) = (&self.claims, connection.given_back());
            let mut clean = pin!(async {
                match connection.is_lent() {
                    true => connection.reclaim(&|| claims.is_awaited()).await,
                    false => timeout(limit, cleanup.run(&mut *connection, &pool)).await == Ok(true),
                }
            });
            tokio::select! {
                biased;
                is_clean = &mut clean => is_clean,
                () = until_stuck(&*remote, given_back) => {
                    remote.stop(Stop::Session).await;
                    clean.await;
                    false
                }
                // Its place goes to another. Its claims stay, since a write on it could still commit.
                () = until_lost(&*remote) => {
                    pool.note_silence();
                    drop((self.pooled, self.slot));
                    clean.await;
                    return;
                }
            }
        };
        if connection.has_seen_demotion() {
            remote.note_demotion();
        }
        if cleanup.condition == Condition::HasState {
            remote.note_reset();
            self.pooled.residue = Residue::None;
        }
        self.pooled.connection = Some(connection);
        if is_clean && (self.is_wanted_back() || pool.is_adopted()) {
            self.put_back(cleanup.condition);
            return;
        }
        pool.last_used.touch();
        match is_clean.then(|| self.next_waiter()).flatten() {
            Some(waiter) => drop(waiter.send(self.pooled)),
            // Closed before its place is given up, so that the server never sees one too many.
            None => self.pooled.close().await,
        }
    }

    pub(super) fn put_back(mut self, condition: Condition) -> Claims {
        let (pool, now) = (&self.slot.pool, Moment::now());
        pool.last_used.set(now);
        if condition != Condition::Unused {
            pool.last_answered.set(now);
            self.pooled.last_answered = now;
        }
        pool.put_idle(self.pooled);
        self.claims
    }

    pub(super) fn pool(&self) -> &Pool {
        &self.slot.pool
    }

    pub(super) fn is_lent(&self) -> bool {
        self.pooled.connection.as_ref().is_some_and(|connection| connection.is_lent())
    }

    fn is_wanted_back(&self) -> bool {
        !self.pool().is_retired() && !self.pool().budget.as_ref().is_some_and(|budget| budget.has_waiters())
    }

    /// One of the pool's own callers who waits for room in the budget, and may have this connection instead.
    fn next_waiter(&self) -> Option<oneshot::Sender<Pooled>> {
        let pool = self.pool();
        let is_fit =
            self.pooled.opened.elapsed() < BUDGET_TURN && !pool.spec.source.pool.always_ping && !pool.is_retired();
        is_fit.then(|| pool.handoff.next_waiter())?
    }
}

async fn until_lost(remote: &dyn Remote) {
    loop {
        tokio::time::sleep(LOSS_POLL).await;
        if remote.is_lost() {
            return;
        }
    }
}

/// Ends once the server has twice in a row had nothing to answer, while the driver kept waiting for it.
async fn until_stuck(remote: &dyn Remote, given_back: Option<Arc<AtomicBool>>) {
    let mut idle_looks = 0;
    while idle_looks < 2 {
        tokio::time::sleep(LOSS_POLL).await;
        let is_ours = given_back.as_ref().is_none_or(|given_back| given_back.load(SeqCst));
        idle_looks = if is_ours && Box::pin(remote.is_idle()).await { idle_looks + 1 } else { 0 };
    }
}
